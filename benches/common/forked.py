"""Runs a suite against many versions of its module, in forks of one warm pytest."""

import contextlib
import enum
import functools
import gc
import importlib
import io
import os
import signal
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import pytest

from common.outcomes import PLUGIN_FOLDER, plugin_environment
from common.process import limit_memory
from common.runs import MODULE

PYTEST_OPTIONS = ["-x", "--tb=no", "--assert=plain", "--disable-plugin-autoload"]
SLOW_IMPORTS = ("numpy", "pandas", "sortedcontainers")
# Counted in CPU time, so that a busy machine cannot turn a survivor into a timeout.
SPARE_CPU_SECONDS = 0.5
SLOWDOWN = 5
WALL_SECONDS = 60


class Verdict(enum.Enum):
    PASSED = enum.auto()
    FAILED = enum.auto()
    BROKEN = enum.auto()
    """The tests could not run, as when the module does not import."""
    TIMED_OUT = enum.auto()


class ForkedSuite:
    def __init__(self, project: Path, files: list[Path], leave_out: Sequence[str]) -> None:
        """The suite must pass as it stands, apart from the tests in `leave_out`."""
        self._project = project
        self._arguments = [*PYTEST_OPTIONS, *map(str, files)]
        self._leave_out = leave_out
        texts = [(project / file).read_text(encoding="utf-8") for file in [Path(MODULE), *files]]
        _warm_up_pytest()
        for library in SLOW_IMPORTS:
            if any(library in text for text in texts):
                importlib.import_module(library)
        verdict, cpu_seconds = self._fork(WALL_SECONDS)
        if verdict is not Verdict.PASSED:
            raise RuntimeError(f"the tests do not pass on the unchanged module: {verdict.name}")
        self._cpu_limit = SPARE_CPU_SECONDS + SLOWDOWN * cpu_seconds

    def run_against(self, module: str) -> Verdict:
        (self._project / MODULE).write_text(module, encoding="utf-8")
        return self._fork(self._cpu_limit)[0]

    def _fork(self, cpu_limit: float) -> tuple[Verdict, float]:
        # Or the child's collector would walk, and so copy, all of the parent's memory.
        gc.freeze()
        child = os.fork()
        if child == 0:
            self._run_and_exit(cpu_limit)
        gc.unfreeze()
        _, status, usage = os.wait4(child, 0)
        verdicts: dict[int, Verdict] = {
            pytest.ExitCode.OK: Verdict.PASSED,
            pytest.ExitCode.TESTS_FAILED: Verdict.FAILED,
            -signal.SIGPROF: Verdict.TIMED_OUT,
            -signal.SIGALRM: Verdict.TIMED_OUT,
        }
        verdict = verdicts.get(os.waitstatus_to_exitcode(status), Verdict.BROKEN)
        return verdict, usage.ru_utime + usage.ru_stime

    def _run_and_exit(self, cpu_limit: float) -> None:
        exit_code: int = pytest.ExitCode.INTERNAL_ERROR
        try:
            limit_memory()
            signal.setitimer(signal.ITIMER_PROF, cpu_limit)
            signal.alarm(WALL_SECONDS)
            nowhere = os.open(os.devnull, os.O_RDWR)
            for stream in range(3):
                os.dup2(nowhere, stream)
            os.chdir(self._project)
            os.environ.update(plugin_environment(self._leave_out))
            sys.path[:0] = [str(self._project), str(PLUGIN_FOLDER)]
            # Two mutants can share a size and a second, which is all that a cached file checks.
            sys.dont_write_bytecode = True
            exit_code = pytest.main(self._arguments)
        finally:
            os._exit(exit_code)


@functools.cache
def _warm_up_pytest() -> None:
    with tempfile.TemporaryDirectory() as empty, contextlib.redirect_stdout(io.StringIO()):
        pytest.main([*PYTEST_OPTIONS, empty])
