"""A pytest plugin that records each test's outcome, and files its coverage under its name.

It has a folder of its own, so that putting it on the path shadows nothing in a project.
"""

import json
import os
import sys
from pathlib import Path

import pytest


def _record(test: str, event: str) -> None:
    # Written at once, so that a hang or a crash can be blamed on the test that had started.
    if path := os.environ.get("BENCH_OUTCOMES"):
        with Path(path).open("a", encoding="utf-8") as log:
            log.write(json.dumps([test, event]) + "\n")


def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    # `--deselect` matches prefixes, so leaving out test_1 would lose test_10.
    left_out = json.loads(os.environ.get("BENCH_LEAVE_OUT", "[]"))
    items[:] = [item for item in items if item.nodeid not in left_out]


def pytest_collectreport(report: pytest.CollectReport) -> None:
    if not report.passed:
        _record(report.nodeid, "failed")


def pytest_runtest_logstart(nodeid: str) -> None:
    _record(nodeid, "started")
    coverage = sys.modules.get("coverage")
    if coverage and (measurement := coverage.Coverage.current()):
        measurement.switch_context(nodeid)


def pytest_runtest_logreport(report: pytest.TestReport) -> None:
    if not report.passed or hasattr(report, "wasxfail"):
        _record(report.nodeid, "failed")


def pytest_runtest_logfinish(nodeid: str) -> None:
    _record(nodeid, "finished")
