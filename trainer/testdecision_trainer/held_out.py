"""Tries a model on the held-out functions of real projects, with `extend` itself."""

from __future__ import annotations

import json
from collections import defaultdict
from pathlib import Path

from . import TrainerError, program
from .data import Row, read_lines
from .recipe import Settings


def results(dataset: Path, roots: dict[str, str], flags: Settings, out: Path) -> list[Row]:
    """In the form of `eval`'s results, where a line counts only if the project's tests miss it."""
    targets = defaultdict(list)
    for row in read_lines(dataset / "test.jsonl"):
        targets[row["state"]["project"]].append(f"--target={row['state']['target']}")
    if not targets:
        hint = "give more projects, or one with uncovered lines in several files"
        raise TrainerError("no function is held out", hint, is_misuse=True)
    out.mkdir(parents=True, exist_ok=True)
    rows = []
    for project, own in targets.items():
        report = out / f"{project}.json"
        if not report.exists():
            arguments = [roots[project], "--no-search", "--dry-run", *own]
            program.run("extend", arguments, {**flags, "report": report})
        rows += [_result(project, each) for each in json.loads(report.read_bytes())["targets"]]
    return rows


def _result(project: str, target: Row) -> Row:
    counts, lines = target["model_candidates"], target["lines"]
    gap = max(lines["total"] - lines["before"], 1)
    first = max((test["gain"]["lines"] for test in target["tests"]), default=0)
    return {
        "task_id": f"{project}/{target['path']}:{target['line']}",
        "execution": 100 * counts["passed"] / max(counts["proposed"], 1),
        "line_at_k": [100 * gain / gap for gain in (first, lines["after"] - lines["before"])],
    }
