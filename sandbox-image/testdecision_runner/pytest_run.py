"""Starts pytest under the project's own configuration."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pytest

from . import places

# These plugins would measure, distribute, reorder or interrupt a run that we must control.
NEUTRALISERS = {
    "pytest_cov": ["--no-cov"],
    "pytest_randomly": ["-p", "no:randomly"],
    "xdist": ["-n0"],
}


class _ExitOnImport:
    """A script that is named like a test may exit when it is imported, which would end pytest."""

    @pytest.hookimpl(tryfirst=True)
    def pytest_collectstart(self, collector: Any) -> None:
        if type(collector) is not pytest.Module:
            return
        load: Callable[[], Any] = collector._getobj

        def load_or_fail() -> Any:
            try:
                return load()
            except SystemExit as error:
                raise ImportError(f"it calls sys.exit({error.code!r}) when imported") from error

        vars(collector)["_getobj"] = load_or_fail


def run_pytest(arguments: Sequence[str], plugins: Sequence[object] = ()) -> int:
    options = [
        "--quiet",
        "--maxfail=0",
        "--continue-on-collection-errors",
        f"--rootdir={os.getcwd()}",
        f"--override-ini=cache_dir={places.TEMP / 'pytest-cache'}",
    ]
    for module, flags in NEUTRALISERS.items():
        if find_spec(module):
            options += flags
    return int(pytest.main([*options, *arguments], [_ExitOnImport(), *plugins]))


def read_job() -> tuple[Any, Callable[[object], None]]:
    """The supervisor's job, and a function that sends it an event."""
    job_file, events_file = map(Path, sys.argv[1:3])

    def emit(event: object) -> None:
        with events_file.open("a") as events:
            print(json.dumps(event), file=events)

    return json.loads(job_file.read_text()), emit


def file_of(node_id: str) -> str:
    return node_id.split("::")[0]
