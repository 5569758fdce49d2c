"""Tries tests on a module that comes with the request, so that one worker serves any number."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Callable
from contextlib import suppress

import coverage
from coverage.python import PythonFileReporter

from . import forking, places, trees
from .protocol import CaseRun

# Importing one takes longer than a hundred tests, so the worker keeps it once it is needed.
SLOW_IMPORTS = ("numpy", "pandas")
IMPORT_SECONDS = 20

Attempt = Callable[[], list[CaseRun]]


def statements(module: str) -> list[int]:
    """The lines that Coverage.py counts."""
    reporter = PythonFileReporter(_write(module), coverage.Coverage(data_file=None))
    return sorted(reporter.lines())


def run(module: str, prepare: Callable[[], Attempt], seconds: float) -> list[CaseRun]:
    """`prepare` imports the module, in a fork that takes all of its effects along when it ends."""
    _write(module)
    for name in SLOW_IMPORTS:
        if name in module:
            with suppress(ImportError):
                importlib.import_module(name)

    def in_fork(heartbeat: forking.Heartbeat) -> list[CaseRun] | str:
        sys.dont_write_bytecode = True
        try:
            attempt = prepare()
        except BaseException as error:
            return f"{type(error).__name__}: {error}"[:1000]
        heartbeat.beat(0, patience=seconds)
        return attempt()

    def on_loss(note: int) -> list[CaseRun] | str:
        return "its import hangs or ends Python" if note < 0 else "its process was lost"

    result = forking.in_a_fork(in_fork, IMPORT_SECONDS, on_loss)
    if isinstance(result, str):
        raise ImportError(f"the module cannot be run: {result}")
    return result


def _write(module: str) -> str:
    path = places.START / "mod.py"
    trees.write(path, module)
    return str(path)
