"""Measures a run's suite with pytest and Coverage.py alone."""

import re
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from coverage import Coverage

from common.functions import body_lines, find_function
from common.measure import Covered, covered_within, percent
from common.outcomes import run_pytest
from common.runs import MODULE, Run
from common.store import read_json, stored

SECONDS_FOR_A_TEST = 10
SECONDS_FOR_A_SUITE = 90
SMALL_SUITE = 5


@dataclass(frozen=True)
class Score:
    """The percentages count passing tests only, and are zero if there is none."""

    passed: list[str] = field(default_factory=list)
    failed: list[str] = field(default_factory=list)
    counts: dict[str, dict[str, int]] = field(default_factory=dict)
    """`total` and `after` for `lines` and `branches`, as in a report."""
    line: float = 0.0
    branch: float = 0.0
    line_of_best_five: float = 0.0
    branch_of_best_five: float = 0.0


def score(run: Run) -> Score:
    return stored(run.folder / "score.json", Score, lambda: _score(run))


def _score(run: Run) -> Score:
    if not run.test_files:
        return Score()
    with run.copy() as project:
        passed, failed = _run_suite(project, run.test_files)
        if not passed:
            return Score(failed=failed)
        measure = _measurer(project, body_lines(find_function(run.module, run.target)))
        whole = measure(passed)
        best = whole if len(passed) <= SMALL_SUITE else measure(_best_tests(passed, measure))
    return Score(
        passed=passed,
        failed=failed,
        counts={
            "lines": {"total": whole.total_lines, "after": len(whole.lines)},
            "branches": {"total": whole.total_branches, "after": len(whole.branches)},
        },
        line=percent(len(whole.lines), whole.total_lines),
        branch=percent(len(whole.branches), whole.total_branches),
        line_of_best_five=percent(len(best.lines), best.total_lines),
        branch_of_best_five=percent(len(best.branches), best.total_branches),
    )


def _run_suite(project: Path, files: list[Path]) -> tuple[list[str], list[str]]:
    """The tests that pass and those that do not. One that takes pytest down costs only itself."""
    command: list[str | Path] = [
        *(sys.executable, "-m", "coverage", "run", "--branch", f"--include={MODULE}"),
        *("-m", "pytest", f"--timeout={SECONDS_FOR_A_TEST}", "--continue-on-collection-errors"),
        *files,
    ]
    fatal: list[str] = []
    while True:
        outcomes = run_pytest(command, project, SECONDS_FOR_A_SUITE, leave_out=fatal)
        if not outcomes.unfinished:
            break
        fatal += outcomes.unfinished
    if not (outcomes.passed or outcomes.failed or fatal):
        return [], [str(file) for file in files]
    return outcomes.passed, outcomes.failed + fatal


def _measurer(project: Path, body: range) -> Callable[[list[str]], Covered]:
    """A function that gives what a list of tests covered."""
    coverage = Coverage(data_file=project / ".coverage", config_file=False)
    coverage.load()
    report = project / "coverage.json"

    def measure(tests: list[str]) -> Covered:
        # The empty context is the import, which any one test needs.
        contexts = [f"^{re.escape(test)}$" for test in ["", *tests]]
        coverage.json_report([str(project / MODULE)], outfile=str(report), contexts=contexts)
        (file_report,) = read_json(report)["files"].values()
        return covered_within(file_report, body)

    return measure


def _best_tests(tests: list[str], measure: Callable[[list[str]], Covered]) -> list[str]:
    """Greedily, by lines plus branches."""
    gains: dict[str, set[object]] = {}
    for test in tests:
        covered = measure([test])
        gains[test] = {*covered.lines, *covered.branches}
    chosen = []
    for _ in range(SMALL_SUITE):
        best = max(gains, key=lambda test: len(gains[test]))
        chosen.append(best)
        gained = gains.pop(best)
        gains = {test: gain - gained for test, gain in gains.items()}
    return chosen
