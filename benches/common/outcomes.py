"""Runs a pytest command and tells which tests passed."""

import json
import tempfile
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from common.process import Finished, run_limited

PLUGIN_FOLDER = Path(__file__).resolve().parent.parent / "plugin"


@dataclass(frozen=True)
class Outcomes:
    passed: list[str]
    failed: list[str]
    """With the tests that were skipped or expected to fail, and files that did not import."""
    unfinished: list[str]
    """The test that hung or ended the interpreter."""
    process: Finished


def plugin_environment(leave_out: Sequence[str] = ()) -> dict[str, str]:
    return {
        "PYTHONPATH": str(PLUGIN_FOLDER),
        "PYTEST_PLUGINS": "record_outcomes",
        "BENCH_LEAVE_OUT": json.dumps(leave_out),
    }


def run_pytest(
    command: Sequence[str | Path],
    folder: Path,
    seconds: float,
    environment: Mapping[str, str] | None = None,
    leave_out: Sequence[str] = (),
) -> Outcomes:
    events: dict[str, set[str]] = defaultdict(set)
    with tempfile.NamedTemporaryFile() as log:
        variables = {**plugin_environment(leave_out), "BENCH_OUTCOMES": log.name}
        process = run_limited(command, folder, seconds, {**variables, **(environment or {})})
        for test, event in map(json.loads, log):
            events[test].add(event)
    return Outcomes(
        passed=[test for test, seen in events.items() if seen == {"started", "finished"}],
        failed=[test for test, seen in events.items() if "failed" in seen],
        unfinished=[test for test, seen in events.items() if seen == {"started"}],
        process=process,
    )
