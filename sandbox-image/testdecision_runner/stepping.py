"""Two ways to follow one function from line to line, which give the same arcs."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from types import CodeType, FrameType
from typing import Any

from .guards import Stopped

Arc = tuple[int, int]
# No kind of tool has a claim to this id.
TOOL = 4
monitoring: Any = getattr(sys, "monitoring", None)


class Stepper:
    """With `sys.settrace`, which hears of every call in the process."""

    def __init__(self) -> None:
        self.arcs: set[Arc] = set()
        self.steps = 0

    def start(self, is_followed: Callable[[CodeType], bool], max_steps: int) -> None:
        self.arcs, self.steps = set(), 0
        record = self.arcs.add

        def on_call(frame: FrameType, _event: str, _argument: Any) -> Any:
            code = frame.f_code
            if not is_followed(code):
                return None
            previous = frame.f_lineno

            def on_step(frame: FrameType, event: str, _argument: Any) -> Any:
                nonlocal previous
                if event == "line":
                    line = frame.f_lineno
                    record((previous, line))
                    previous = line
                    self.steps += 1
                    if self.steps > max_steps:
                        raise Stopped
                elif event == "return":
                    record((previous, -code.co_firstlineno))
                return on_step

            return on_step

        threading.settrace(on_call)
        sys.settrace(on_call)

    def stop(self) -> None:
        sys.settrace(None)
        threading.settrace(None)


class Monitor(Stepper):
    """With `sys.monitoring`, which leaves all but the given code at full speed."""

    def __init__(self, codes: Sequence[CodeType]) -> None:
        super().__init__()
        self._codes = codes
        self._lines_at = {id(code): _lines_at(code) for code in codes}
        self._max_steps = 0
        self._previous: dict[int, int] = {}
        """The last line of each frame, by its id."""
        events = monitoring.events
        self._events = 0
        for event, callback in [
            (events.PY_START, self._on_start),
            (events.LINE, self._on_line),
            (events.JUMP, self._on_jump),
            (events.PY_YIELD, self._on_exit),
            (events.PY_RETURN, self._on_exit),
        ]:
            monitoring.register_callback(TOOL, event, callback)
            self._events |= event
        # This event cannot be had for some code alone, and to switch it is costly.
        monitoring.set_events(TOOL, events.PY_UNWIND)

    def start(self, is_followed: Callable[[CodeType], bool], max_steps: int) -> None:
        self.arcs, self.steps, self._previous, self._max_steps = set(), 0, {}, max_steps
        monitoring.register_callback(TOOL, monitoring.events.PY_UNWIND, self._on_exit)
        for code in filter(is_followed, self._codes):
            monitoring.set_local_events(TOOL, code, self._events)

    def stop(self) -> None:
        monitoring.register_callback(TOOL, monitoring.events.PY_UNWIND, None)
        for code in self._codes:
            monitoring.set_local_events(TOOL, code, 0)

    def _on_start(self, code: CodeType, _offset: int) -> None:
        self._previous[id(sys._getframe(1))] = code.co_firstlineno

    def _on_line(self, code: CodeType, line: int, depth: int = 1) -> None:
        frame = id(sys._getframe(depth))
        self.arcs.add((self._previous.get(frame, code.co_firstlineno), line))
        self._previous[frame] = line
        self.steps += 1
        if self.steps > self._max_steps:
            raise Stopped

    def _on_jump(self, code: CodeType, source: int, destination: int) -> Any:
        """A loop within one line has no other event."""
        lines = self._lines_at[id(code)]
        if destination > source or not lines[source] or lines[source] != lines[destination]:
            return monitoring.DISABLE
        return self._on_line(code, lines[source], depth=2)

    def _on_exit(self, code: CodeType, _offset: int, _value: object) -> None:
        if id(code) in self._lines_at and (line := self._previous.get(id(sys._getframe(1)))):
            self.arcs.add((line, -code.co_firstlineno))


def fastest(codes: Sequence[CodeType]) -> Stepper:
    """`codes` are all that it will be asked to follow, or none if they are not known."""
    if monitoring and codes:
        with suppress(ValueError):
            monitoring.use_tool_id(TOOL, __package__)
        if monitoring.get_tool(TOOL) == __package__:
            return Monitor(codes)
    return Stepper()


def _lines_at(code: Any) -> dict[int, int]:
    return {at: line or 0 for start, end, line in code.co_lines() for at in range(start, end, 2)}
