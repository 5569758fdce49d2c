"""The before-and-after table, and the reward curve."""

from __future__ import annotations

import random
from collections import defaultdict
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from statistics import fmean

from . import TrainerError
from .data import Row, read_lines

RESAMPLES = 2000
SMOOTHING_STEPS = 10
METRICS: dict[str, Callable[[Row], float]] = {
    "Execution rate": lambda result: float(result["execution"] or 0),
    "Line coverage, k = 1": lambda result: float(result["line_at_k"][0]),
    "Line coverage, all tests": lambda result: float(result["line_at_k"][-1]),
}


def interval(values: list[float]) -> tuple[float, float, float]:
    """The mean, and the ends of its 95% bootstrap interval."""
    dice = random.Random(0)
    means = sorted(fmean(dice.choices(values, k=len(values))) for _ in range(RESAMPLES))
    tail = RESAMPLES // 40
    return fmean(values), means[tail], means[-1 - tail]


def table(runs: dict[str, list[Row]], compared: list[tuple[str, str]] | None = None) -> str:
    """Tasks are what is resampled, since the seeds of one task are not independent.

    Without `compared`, each run is set against the one before it, and the last against the first.
    """
    scores = {name: [_by_task(rows, m) for m in METRICS.values()] for name, rows in runs.items()}
    titles = list(METRICS)
    lines = [_line("Model", titles), _line("---", ["---"] * len(titles))]
    for name, columns in scores.items():
        lines.append(_line(name, [_cell(list(column.values()), "") for column in columns]))
    names = list(scores)
    for old, new in compared or dict.fromkeys([*pairwise(names), (names[0], names[-1])]):
        pairs = zip(scores[old], scores[new], strict=True)
        gains = [[after[task] - before[task] for task in before] for before, after in pairs]
        lines.append(_line(f"{new} over {old}", [_cell(gain, "+") for gain in gains]))
    return "".join(lines)


def side_by_side(own: dict[str, list[Row]], other: dict[str, list[Row]], name: str) -> str:
    """Sets each model against the one of its stage in the run `name`."""
    shared = [stage for stage in own if stage in other]
    runs: dict[str, list[Row]] = {}
    for stage in shared:
        if {row["task_id"] for row in own[stage]} != {row["task_id"] for row in other[stage]}:
            hint = "give both runs the same tasks, `seed` and `eval`"
            raise TrainerError(f"{name} was evaluated on other tasks", hint, is_misuse=True)
        runs |= {stage: own[stage], f"{stage} of {name}": other[stage]}
    return table(runs, [(f"{stage} of {name}", stage) for stage in shared])


def plot_rewards(metrics: Path, picture: Path) -> None:
    from matplotlib.figure import Figure

    logged = [entry for entry in read_lines(metrics) if "reward" in entry]
    steps, rewards = [entry["step"] for entry in logged], [entry["reward"] for entry in logged]
    ends = range(1, len(rewards) + 1)
    smooth = [fmean(rewards[max(0, end - SMOOTHING_STEPS) : end]) for end in ends]
    figure = Figure(figsize=(7, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.plot(steps, rewards, ".", color="silver", label="One step")
    axes.plot(steps, smooth, label=f"Mean of {SMOOTHING_STEPS} steps")
    axes.set(xlabel="GRPO step", ylabel="Mean reward")
    axes.legend()
    figure.savefig(picture)


def _by_task(results: list[Row], metric: Callable[[Row], float]) -> dict[str, float]:
    by_task = defaultdict(list)
    for result in results:
        by_task[result["task_id"]].append(metric(result))
    return {task: fmean(values) for task, values in by_task.items()}


def _cell(values: list[float], sign: str) -> str:
    mean, low, high = interval(values)
    return f"{mean:{sign}.1f} ({low:.1f} to {high:.1f})"


def _line(first: str, cells: list[str]) -> str:
    return f"| {' | '.join([first, *cells])} |\n"
