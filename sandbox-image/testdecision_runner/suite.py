"""One run of real pytest, under Coverage.py when asked. The report's figures come from here."""

from __future__ import annotations

import os
import random
import signal
import sys
import time
from collections.abc import Callable, Generator
from typing import TYPE_CHECKING

import pytest

from . import Message
from .pytest_run import file_of, read_job, run_pytest

if TYPE_CHECKING:
    from .measurement import Measurement

NEW_TEST_SECONDS = 20
# Left at the end of the job's time for writing the coverage report.
REPORTING_SHARE = 0.1


class Recorder:
    def __init__(
        self, job: Message, emit: Callable[[Message], None], measurement: Measurement | None
    ) -> None:
        self.new_ids: list[str] = []
        self._new_files = {file["path"] for file in job["new_files"]}
        self._shuffler = random.Random(job["hash_seed"])
        self._deadline = time.monotonic() + job["seconds"] * (1 - REPORTING_SHARE)
        self._emit = emit
        self._measurement = measurement
        self._reports: list[pytest.TestReport] = []

    @pytest.hookimpl(trylast=True)
    def pytest_collection_modifyitems(self, items: list[pytest.Item]) -> None:
        """New tests go first, so that any state that they leak reaches the project's tests."""
        new = [item for item in items if file_of(item.nodeid) in self._new_files]
        self._shuffler.shuffle(new)
        self.new_ids = [item.nodeid for item in new]
        items[:] = new + [item for item in items if file_of(item.nodeid) not in self._new_files]

    def pytest_collectreport(self, report: pytest.CollectReport) -> None:
        if report.failed:
            self._emit({"test": {"id": report.nodeid, "result": "uncollected", "seconds": 0}})

    @pytest.hookimpl(hookwrapper=True)
    def pytest_runtest_protocol(self, item: pytest.Item) -> Generator[None, None, None]:
        if time.monotonic() > self._deadline:
            pytest.exit("out of time")
        if self._measurement:
            self._measurement.credit(item.nodeid)
        is_new = file_of(item.nodeid) in self._new_files
        if is_new:
            signal.signal(signal.SIGALRM, lambda *_: pytest.fail("too slow"))
            signal.alarm(NEW_TEST_SECONDS)
        self._reports = []
        yield
        if is_new:
            signal.alarm(0)
        outcomes = {report.outcome for report in self._reports}
        result = next((name for name in ("failed", "skipped") if name in outcomes), "passed")
        seconds = sum(report.duration for report in self._reports)
        self._emit({"test": {"id": item.nodeid, "result": result, "seconds": seconds}})

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        self._reports.append(report)


def main() -> int:
    job, emit = read_job()
    measurement = None
    if job["measure"]:
        # Most runs measure nothing, and importing Coverage.py takes a good part of a short one.
        from .measurement import Measurement

        measurement = Measurement(job["measure"])
    recorder = Recorder(job, emit, measurement)
    paths = [os.path.join(".", path) for path in job["paths"]]
    code = run_pytest(["--tb=short", *paths], [recorder])
    if measurement:
        emit({"coverage": measurement.finish(recorder.new_ids)})
    return code


if __name__ == "__main__":
    exit_code = main()
    sys.stdout.flush()
    # A thread that a test left running would hold up a normal exit.
    os._exit(exit_code)
