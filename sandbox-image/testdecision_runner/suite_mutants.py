"""Finds the mutants that the project's own tests kill, with one collection and a fork for each."""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import pytest

from . import Message
from .focus import Focus
from .forking import Pulse, in_forks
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
        focus = Focus(target["focus"])
        tests = [test for test in target["tests"] if test["id"] in self._items]
        limit = max([MIN_HANG_SECONDS, *(HANG_FACTOR * test["seconds"] for test in tests)])

        def run(mutant: int | None, tests: list[Message], seconds: float) -> Message:
            task = partial(self._first_failure, focus, mutant, tests, time.monotonic() + seconds)
            return in_forks([task], limit, on_loss=lambda _: {"failed": None})[0]

        # A test that fails in a fork even without a mutant would seem to kill them all.
        while "failed" in (control := run(None, tests, (deadline - time.monotonic()) / 4)):
            if control["failed"] is None or time.monotonic() > deadline:
                return
            del tests[control["failed"]]

        for done, (mutant, line) in enumerate(target["mutants"]):
            left = deadline - time.monotonic()
            if left <= 0:
                return
            reaching = [test for test in tests if line in test["lines"]]
            # Most mutants die at once, which leaves each survivor several fair shares of time.
            result = run(mutant, reaching, min(left, 8 * left / (len(target["mutants"]) - done)))
            if result.get("failed") is not None:
                killer = reaching[result["failed"]]
                tests.sort(key=lambda test: test is not killer)
            if "failed" in result or result["is_complete"]:
                self._emit({"focus": focus.id, "mutant": mutant, "is_killed": "failed" in result})

    def _first_failure(
        self, focus: Focus, mutant: int | None, tests: list[Message], deadline: float, pulse: Pulse
    ) -> Message:
        focus.use(focus.original if mutant is None else focus.mutant(mutant))
        items = [self._items[test["id"]] for test in tests]
        for index, (item, following) in enumerate(zip(items, [*items[1:], None])):
            if time.monotonic() > deadline:
                return {"is_complete": False}
            pulse.beat()
            focus.refresh(LOOP_ROUNDS)
            try:
                item.ihook.pytest_runtest_protocol(item=item, nextitem=following)
            except BaseException:
                self._has_failed = True
            if self._has_failed:
                return {"failed": index}
        return {"is_complete": True}


if __name__ == "__main__":
    mutant_job, emit_event = read_job()
    files = [os.path.join(".", path) for path in mutant_job["paths"]]
    os._exit(run_pytest(["--tb=no", *files], [MutantRunner(mutant_job, emit_event)]))
