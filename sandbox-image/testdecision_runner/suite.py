"""One run of real pytest, under Coverage.py when asked. The report's figures come from here."""

from __future__ import annotations

import atexit
import gc
import os
import random
import signal
import sys
import time
from collections.abc import Callable, Generator
from typing import TYPE_CHECKING, Literal

import pytest

from .lingering import Lingering
from .protocol import SuiteEvent, SuiteTask, TestRun
from .pytest_run import file_of, read_job, run_pytest

if TYPE_CHECKING:
    from .measurement import Measurement

NEW_TEST_SECONDS = 20
# A run is given up once its forecast is beyond its time by this factor, divided by the share of
# that time which has passed. An early forecast is a rough one.
FORECAST_MARGIN = 0.2
LEAST_MARGIN = 1.2
FORECAST_SHARE = 0.05
# A run that is meant to be cut short ends itself, since an event loop can swallow an interrupt.
STOPPING_SECONDS = 2
STOPPING_SHARE = 0.1
MAX_CAUSE = 200
# The host knows these two texts.
HOLDS_UP_EXIT = "it keeps pytest from exiting"
NOTE = "Note from TestDecision: "
NOT_PASSED: tuple[Literal["failed", "skipped"], ...] = ("failed", "skipped")


class Recorder:
    def __init__(
        self, job: SuiteTask, emit: Callable[[SuiteEvent], None], measurement: Measurement | None
    ) -> None:
        self.new_ids: list[str] = []
        self.unfinished: set[str] = set()
        self._job = job
        self._new_files = {file["path"] for file in job["new_files"]}
        self._old_tests = set(job["old_tests"])
        margin = max(STOPPING_SECONDS, STOPPING_SHARE * job["seconds"])
        self._deadline = time.monotonic() + job["seconds"] - margin
        self._emit = emit
        self._measurement = measurement
        self._reports: list[pytest.TestReport] = []
        self._started = time.monotonic()
        self._done = 0
        self._slowest = 0.0
        self._is_overdue = False

    @pytest.hookimpl(trylast=True)
    def pytest_collection_modifyitems(self, items: list[pytest.Item]) -> None:
        """New tests go first, so that any state that they leak reaches the project's tests."""
        new = [item for item in items if self._is_new(item)]
        random.Random(self._job["hash_seed"]).shuffle(new)
        self.new_ids = [item.nodeid for item in new]
        left_out = {*self.new_ids, *self._job["left_out"]}
        items[:] = new + [item for item in items if item.nodeid not in left_out]
        self._emit({"collected": [item.nodeid for item in items]})
        self._started = time.monotonic()

    def pytest_collectreport(self, report: pytest.CollectReport) -> None:
        if report.failed:
            file, cause = report.nodeid, _cause(report.longreprtext)
            self._emit(
                {"test": {"id": file, "result": "uncollected", "seconds": 0, "cause": cause}}
            )

    @pytest.hookimpl(hookwrapper=True)
    def pytest_runtest_protocol(self, item: pytest.Item) -> Generator[None, None, None]:
        is_late = self._job["seconds_each"] and time.monotonic() > self._deadline
        if is_late or self._is_hopeless(len(item.session.items)):
            # An interrupt during pytest's teardown would lose what has been measured.
            signal.signal(signal.SIGINT, signal.SIG_IGN)
            pytest.exit("the suite is too slow")
        if self._measurement:
            self._measurement.credit(item.nodeid)
        limit = NEW_TEST_SECONDS if self._is_new(item) else self._job["seconds_each"]
        self._reports, self._is_overdue = [], False
        self.unfinished.add(item.nodeid)
        if limit:
            signal.signal(signal.SIGALRM, self._stop_test)
            signal.setitimer(signal.ITIMER_REAL, limit)
        started = time.monotonic()
        yield
        self._slowest = max(self._slowest, time.monotonic() - started)
        if limit:
            signal.setitimer(signal.ITIMER_REAL, 0)
        self._done += 1
        was_torn_down = any(report.when == "teardown" for report in self._reports)
        if was_torn_down and not self._is_overdue:
            self.unfinished.remove(item.nodeid)
            self._emit({"test": self._outcome(item.nodeid)})

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        self._reports.append(report)

    def has_run_only_new_tests(self) -> bool:
        return 0 < len(self.new_ids) == self._done

    def blame(self, node_ids: list[str]) -> None:
        """Fails the new tests that have these ids, or whose files have them."""
        for test in self.new_ids:
            if test in node_ids or file_of(test) in node_ids:
                run: TestRun = {
                    "id": test,
                    "result": "failed",
                    "seconds": 0,
                    "cause": HOLDS_UP_EXIT,
                }
                self._emit({"test": run})

    def _is_new(self, item: pytest.Item) -> bool:
        return file_of(item.nodeid) in self._new_files and item.nodeid not in self._old_tests

    def _outcome(self, test_id: str) -> TestRun:
        outcomes = {report.outcome for report in self._reports}
        failures = (report.longreprtext for report in self._reports if report.failed)
        return {
            "id": test_id,
            "result": next((name for name in NOT_PASSED if name in outcomes), "passed"),
            "seconds": sum(report.duration for report in self._reports),
            "cause": _cause(next(failures, "")),
        }

    def _stop_test(self, *_: object) -> None:
        self._is_overdue = True
        pytest.fail("too slow")

    def _is_hopeless(self, count: int) -> bool:
        now, seconds = time.monotonic(), self._job["seconds"]
        # The slowest test may have set up the session's fixtures, which no later one has to.
        usual = now - self._started - self._slowest
        if not self._job["may_give_up"] or usual < FORECAST_SHARE * seconds:
            return False
        forecast = now - self._started + (count - self._done) * usual / max(self._done - 1, 1)
        return forecast > seconds * max(LEAST_MARGIN, FORECAST_MARGIN * seconds / usual)


def _cause(failure: str) -> str:
    """The line that names the error: the first of the last run of lines that pytest marks."""
    cause, was_marked = "", False
    for line in failure.splitlines():
        is_marked = line.startswith("E  ")
        if is_marked and not was_marked:
            cause = line[1:].strip()
        was_marked = is_marked
    return cause[:MAX_CAUSE]


def main() -> None:
    job: SuiteTask
    job, emit = read_job()
    code = 1

    # Registered first, it runs last, and spares the run the interpreter's slow clean-up.
    @atexit.register
    def leave() -> None:
        sys.stdout.flush()
        os._exit(code)

    # A parent that ignores the signal would keep the supervisor from ending the run in good order.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    # pytest ends by collecting garbage, and would look through all its own modules.
    gc.freeze()
    measurement = None
    if job["measure"]:
        # Most runs measure nothing, and importing Coverage.py takes a good part of a short one.
        from .measurement import Measurement

        measurement = Measurement(job["measure"])
    recorder = Recorder(job, emit, measurement)
    lingering = Lingering({file["path"] for file in job["new_files"]})
    paths = [os.path.join(".", path) for path in job["paths"]]
    code = run_pytest(["--tb=short", *paths], [recorder, lingering])
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if measurement:
        emit({"coverage": measurement.finish(recorder.new_ids, recorder.unfinished)})
        for note in measurement.notes:
            print(NOTE + note)
    if not recorder.has_run_only_new_tests():
        # A thread that one of the project's tests has left running would hold up a normal exit.
        leave()
    lingering.watch_exit(recorder.blame)


if __name__ == "__main__":
    main()
