"""Runs some of the project's tests, and writes down the calls through which they reach a target."""

from __future__ import annotations

import inspect
import os
import sys
import time
from collections.abc import Callable, Generator
from contextlib import suppress
from types import CodeType, FrameType
from typing import Any

import pytest

from . import places
from .protocol import RecordedCall, RecordingJob
from .pytest_run import read_job, run_pytest
from .transcript import Call, Transcript

CALLS_FROM_A_TEST = 3
# Each resumption of these looks like a call, by when their arguments may have changed.
RESUMABLE = inspect.CO_GENERATOR | inspect.CO_COROUTINE | inspect.CO_ASYNC_GENERATOR


class Recorder:
    def __init__(self, job: RecordingJob, emit: Callable[[RecordedCall], None]) -> None:
        self._job = job
        self._emit = emit
        self._deadline = time.monotonic() + job["budget"]
        self._sources = {str(places.START / path) for path in job["sources"]}
        self._spans = [(str(places.START / s["path"]), s["first"], s["last"]) for s in job["spans"]]
        self._targets: dict[CodeType, int | None] = {}
        self._transcript = Transcript(self._sources)
        self._open: tuple[FrameType, Call] | None = None
        self._reached: set[int] = set()
        self._counts: dict[int, int] = {}

    @pytest.hookimpl(trylast=True)
    def pytest_collection_modifyitems(self, items: list[pytest.Item]) -> None:
        by_id = {item.nodeid: item for item in items}
        items[:] = [by_id[test] for test in self._job["tests"] if test in by_id]
        self._transcript.learn_names()

    @pytest.hookimpl(hookwrapper=True)
    def pytest_runtest_protocol(self) -> Generator[None, None, None]:
        if time.monotonic() > self._deadline:
            pytest.exit("out of time")
        self._transcript.clear()
        self._open, self._counts = None, {}
        sys.setprofile(self._on_event)
        yield
        sys.setprofile(None)

    def _on_event(self, frame: FrameType, event: str, result: Any) -> None:
        if event == "call" and frame.f_code.co_filename in self._sources:
            target = self._target_of(frame.f_code)
            if self._open is None and not frame.f_code.co_flags & RESUMABLE:
                # A call that cannot be written down is looked through, to those that it makes.
                with suppress(Exception):
                    self._open = frame, self._transcript.describe(frame, target is not None)
                    self._reached = set()
            if target is not None:
                self._reached.add(target)
        elif event == "return" and self._open is not None and self._open[0] is frame:
            call, self._open = self._open[1], None
            with suppress(Exception):
                self._report(call)
                self._transcript.add(call, result)

    def _report(self, call: Call) -> None:
        for target in sorted(self._reached):
            self._counts[target] = self._counts.get(target, 0) + 1
            if self._counts[target] <= CALLS_FROM_A_TEST:
                self._emit({"target": target, "source": self._transcript.leading_to(call)})

    def _target_of(self, code: CodeType) -> int | None:
        if code not in self._targets:
            matches = (
                index
                for index, (file, first, last) in enumerate(self._spans)
                if file == code.co_filename and first <= code.co_firstlineno <= last
            )
            self._targets[code] = next(matches, None)
        return self._targets[code]


if __name__ == "__main__":
    recording_job, emit_event = read_job()
    files = [os.path.join(".", path) for path in recording_job["paths"]]
    os._exit(run_pytest(["--tb=no", *files], [Recorder(recording_job, emit_event)]))
