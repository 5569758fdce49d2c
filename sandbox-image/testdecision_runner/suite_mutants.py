"""Finds the mutants that the project's own tests kill, with one collection and a fork for each."""

from __future__ import annotations

import gc
import os
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import pytest

from . import Message
from .focus import Focus
from .forking import Pulse, in_a_fork, in_forks
from .guards import has_effect
from .pytest_run import read_job, run_pytest

# A test that takes this many times as long as it did without the mutant is taken to hang.
HANG_FACTOR = 10
MIN_HANG_SECONDS = 1.0
LOOP_ROUNDS = 1_000_000


class MutantRunner:
    def __init__(self, job: Message, emit: Callable[[Message], None]) -> None:
        self._job = job
        self._emit = emit
        self._items: dict[str, pytest.Item] = {}
        self._has_failed = False

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtestloop(self, session: pytest.Session) -> bool:
        self._items = {item.nodeid: item for item in session.items}
        deadline = time.monotonic() + self._job["budget"]
        targets = self._job["targets"]
        for index, target in enumerate(targets):
            share = (deadline - time.monotonic()) / (len(targets) - index)
            # Mutants that get no verdict are left out of the figures.
            with suppress(Exception):
                self._run_target(target, time.monotonic() + share)
        return True

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_makereport(self, call: pytest.CallInfo[None]) -> None:
        if call.excinfo is not None:
            self._has_failed = True
            # Describing a failure takes pytest far longer than running the test.
            call.excinfo = None

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        # A `unittest.TestCase` catches its own failures, so they show only here.
        self._has_failed |= report.failed

    def _run_target(self, target: Message, deadline: float) -> None:
        gc.unfreeze()
        focus, mutants = Focus(target["focus"]), target["mutants"]
        # Spares each fork from copying the pages that a collection would touch.
        gc.freeze()
        tests = [test for test in target["tests"] if test["id"] in self._items]
        limit = max([MIN_HANG_SECONDS, *(HANG_FACTOR * test["seconds"] for test in tests)])

        def control(pulse: Pulse) -> Message:
            effects: set[bool] = set()
            sys.addaudithook(lambda *event: effects.add(has_effect(*event)))
            verdict = self._first_failure(focus, tests, (deadline - time.monotonic()) / 4, pulse)
            return {**verdict, "is_contained": verdict.get("is_complete") and not any(effects)}

        def attempt(done: int, pulse: Pulse) -> Message:
            mutant, line = mutants[done]
            focus.use(focus.mutant(mutant))
            reaching = [test for test in tests if line in test["lines"]]
            # Most mutants die at once, which leaves each survivor several fair shares of time.
            seconds = (deadline - time.monotonic()) * min(1, 8 / (len(mutants) - done))
            return self._first_failure(focus, reaching, seconds, pulse)

        # A test that fails in a fork even without a mutant would seem to kill them all.
        while "failed" in (unmutated := in_a_fork(control, limit, _on_loss)):
            if unmutated["failed"] is None or time.monotonic() > deadline:
                return
            tests[:] = [test for test in tests if test["id"] != unmutated["failed"]]

        for index, result in in_forks(
            [partial(attempt, done) for done in range(len(mutants))],
            limit,
            _on_loss,
            forks=len(mutants),
            # Tests that met in a file or on a port would fail, and that would pass for a kill.
            side_by_side=unmutated["is_contained"],
            deadline=deadline,
        ):
            tests.sort(key=lambda test: test["id"] != result.get("failed"))
            if "failed" in result or result["is_complete"]:
                verdict = {"mutant": mutants[index][0], "is_killed": "failed" in result}
                self._emit({"focus": focus.id, **verdict})

    def _first_failure(
        self, focus: Focus, tests: list[Message], seconds: float, pulse: Pulse
    ) -> Message:
        deadline = time.monotonic() + seconds
        items = [self._items[test["id"]] for test in tests]
        for item, following in zip(items, [*items[1:], None]):
            if time.monotonic() > deadline:
                return {"is_complete": False}
            pulse.beat()
            focus.refresh(LOOP_ROUNDS)
            try:
                item.ihook.pytest_runtest_protocol(item=item, nextitem=following)
            except BaseException:
                self._has_failed = True
            if self._has_failed:
                return {"failed": item.nodeid}
        return {"is_complete": True}


def _on_loss(_note: int) -> Message:
    return {"failed": None}


if __name__ == "__main__":
    mutant_job, emit_event = read_job()
    files = [os.path.join(".", path) for path in mutant_job["paths"]]
    os._exit(run_pytest(["--tb=no", *files], [MutantRunner(mutant_job, emit_event)]))
