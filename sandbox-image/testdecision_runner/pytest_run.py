"""Starts pytest under the project's own configuration."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Callable, Generator, Sequence
from pathlib import Path
from typing import Any

import pytest

from . import places

# These options keep plugins from measuring, distributing or reordering a run that we must control.
NEUTRAL_OPTIONS = {
    "no_cov": True,
    "numprocesses": 0,
    "randomly_reorganize": False,
    "randomly_reset_seed": False,
}


class _Options:
    """Sets options directly, since pytest refuses the flag of a plugin that it has not loaded."""

    def __init__(self, options: dict[str, object]) -> None:
        self._options = options

    @pytest.hookimpl(hookwrapper=True)
    def pytest_load_initial_conftests(self, early_config: Any) -> Generator[None, None, None]:
        """pytest-cov starts as early as this."""
        self._set(early_config.known_args_namespace)
        yield

    @pytest.hookimpl(hookwrapper=True)
    def pytest_cmdline_main(self, config: Any) -> Generator[None, None, None]:
        self._set(config.known_args_namespace)
        self._set(config.option)
        yield

    def _set(self, parsed: object) -> None:
        for name in self._options.keys() & vars(parsed).keys():
            setattr(parsed, name, self._options[name])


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


def run_pytest(
    arguments: Sequence[str], plugins: Sequence[object] = (), **plugin_options: object
) -> int:
    options = [
        "--quiet",
        "--maxfail=0",
        "--continue-on-collection-errors",
        f"--rootdir={os.getcwd()}",
        f"--override-ini=cache_dir={places.TEMP / 'pytest-cache'}",
    ]
    neutral = _Options({**NEUTRAL_OPTIONS, **plugin_options})
    return int(pytest.main([*options, *arguments], [neutral, _ExitOnImport(), *plugins]))


def read_job() -> tuple[Any, Callable[[object], None]]:
    """The supervisor's job, and a function that sends it an event."""
    job_file, events_file = map(Path, sys.argv[1:3])

    def emit(event: object) -> None:
        with events_file.open("a") as events:
            print(json.dumps(event), file=events)

    return json.loads(job_file.read_text()), emit


def file_of(node_id: str) -> str:
    return node_id.split("::")[0]
