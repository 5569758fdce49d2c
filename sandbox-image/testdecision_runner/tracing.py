"""The fast path's view of one run: the target's lines and branches, and what it compared."""

from __future__ import annotations

import builtins
import sys
import threading
from itertools import islice
from types import FrameType
from typing import Any

import coverage
from coverage.python import PythonFileReporter

from .focus import Focus, nested
from .guards import Stopped

MAX_OPERAND_LENGTH = 60
MAX_OPERAND_NUMBER = 1e15
COLLECTIONS = (list, tuple, set, frozenset, dict)


class Tracer:
    def __init__(self, focus: Focus) -> None:
        self.steps = 0
        self._focus = focus
        self._arcs: set[tuple[int, int]] = set()
        self._setup_arcs: set[tuple[int, int]] = set()
        self._reporter = PythonFileReporter(focus.file, coverage.Coverage(data_file=None))
        # Parsing the file once here spares every fork from doing it.
        self._reporter.arcs()
        self._lines = {line: index for index, line in enumerate(focus.spec["lines"])}
        self._branches = {tuple(arc): index for index, arc in enumerate(focus.spec["branches"])}
        # Code that a test compiles can claim the target's file and lines.
        self._genuine = {id(code) for code in nested(focus.original)} if focus.original else None
        self._translated: dict[frozenset[tuple[int, int]], tuple[list[int], list[int]]] = {}

    def start(self, max_steps: int, is_wary: bool) -> None:
        genuine = self._genuine if is_wary else None
        file = self._focus.file
        first, last = self._focus.spec["first_line"], self._focus.spec["last_line"]
        self._arcs, self._setup_arcs = set(), set()
        self.steps = 0
        record = self._arcs.add

        def on_call(frame: FrameType, _event: str, _argument: Any) -> Any:
            code = frame.f_code
            if code.co_filename != file or not first <= code.co_firstlineno <= last:
                return None
            if genuine and id(code) not in genuine:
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

    def set_aside(self) -> None:
        """A test is about its call, so its setup counts only if the call reaches nothing."""
        self._setup_arcs = set(self._arcs)
        self._arcs.clear()

    def stop(self) -> None:
        sys.settrace(None)
        threading.settrace(None)

    def reached(self) -> tuple[list[int], list[int]]:
        """Indexes into the focus's lines and branches, by Coverage.py's own rules."""
        raw = frozenset(self._arcs or self._setup_arcs)
        if raw not in self._translated:
            lines = self._reporter.translate_lines({line for _, line in raw if line > 0})
            arcs = self._reporter.translate_arcs(raw)
            self._translated[raw] = (
                [self._lines[line] for line in lines if line in self._lines],
                [self._branches[arc] for arc in arcs if arc in self._branches],
            )
        return self._translated[raw]


class Comparisons:
    """The operands of each comparison at the moment when they were nearest to equal."""

    def __init__(self) -> None:
        self._left: dict[int, Any] = {}
        self._nearest: dict[int, tuple[float, Any, Any]] = {}
        vars(builtins)["__testdecision_left__"] = self._see_left
        vars(builtins)["__testdecision_right__"] = self._see_right

    def take(self) -> list[list[Any]]:
        seen = [[index, *nearest] for index, nearest in self._nearest.items()]
        self._nearest = {}
        return seen

    def _see_left(self, index: int, value: Any) -> Any:
        self._left[index] = value
        return value

    def _see_right(self, index: int, value: Any) -> Any:
        # In a chain, this operand is also the left one of the next comparison.
        left, self._left[index + 1] = self._left.get(index), value
        nearest = self._nearest.get(index)
        if nearest is None or nearest[0] > 0:
            for right in islice(value, 8) if type(value) in COLLECTIONS else (value,):
                distance = _distance(left, right)
                if distance is not None and (nearest is None or distance < nearest[0]):
                    nearest = self._nearest[index] = (distance, left, right)
        return value


def _distance(left: Any, right: Any) -> float | None:
    if type(left) in (int, float) and type(right) in (int, float):
        if abs(left) < MAX_OPERAND_NUMBER and abs(right) < MAX_OPERAND_NUMBER:
            return float(abs(left - right))
    elif type(left) is type(right) is str and _is_plain(left) and _is_plain(right):
        return abs(len(left) - len(right)) + sum(map(str.__ne__, left, right))
    return None


def _is_plain(text: str) -> bool:
    return len(text) <= MAX_OPERAND_LENGTH and text.isascii()
