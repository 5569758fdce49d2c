"""What one run reaches: the target's lines and branches, what it compared, and other targets."""

from __future__ import annotations

import builtins
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from types import CodeType
from typing import Any
from zlib import crc32

import coverage
from coverage.python import PythonFileReporter

from . import places, stepping
from .focus import Focus, nested
from .protocol import Span

MAX_OPERAND_LENGTH = 60
MAX_OPERAND_NUMBER = 1e15
COLLECTIONS = (list, tuple, set, frozenset, dict)


class Tracer:
    def __init__(self, focus: Focus) -> None:
        self._focus = focus
        self.instrumented = focus.compile(focus.spec["instrumented"])
        versions = filter(None, [focus.original, self.instrumented])
        codes = [code for each in versions for code in nested(each)]
        self._stepper = stepping.fastest(codes)
        self.steps = self._max_steps = 0
        self._is_following = False
        self._arcs: set[stepping.Arc] = set()
        self._setup_arcs: set[stepping.Arc] = set()
        self._reporter = PythonFileReporter(focus.file, coverage.Coverage(data_file=None))
        # Parsing the file once here spares every fork from doing it.
        self._reporter.arcs()
        self._lines = {line: index for index, line in enumerate(focus.spec["lines"])}
        self._branches = {tuple(arc): index for index, arc in enumerate(focus.spec["branches"])}
        # Code that a test compiles can claim the target's file and lines.
        self._genuine = {id(code) for code in codes}
        self._translated: dict[frozenset[stepping.Arc], tuple[list[int], list[int]]] = {}

    def reset(self, max_steps: int) -> None:
        self.steps, self._max_steps, self._arcs, self._setup_arcs = 0, max_steps, set(), set()

    @contextmanager
    def following(self) -> Iterator[None]:
        """Only for a test's own parts, since `sys.settrace` would slow all of pytest."""
        if self._is_following:
            yield
            return
        self._is_following = True
        self._stepper.start(self._is_followed, self._max_steps - self.steps)
        try:
            yield
        finally:
            self._stepper.stop()
            self._is_following = False
            self._arcs |= self._stepper.arcs
            self.steps += self._stepper.steps

    def set_aside(self) -> None:
        """Search's test is about its call, so the set-up counts only if that reaches nothing."""
        if self._is_following:
            self._setup_arcs, self._arcs = self._arcs | self._stepper.arcs, set()
            self._stepper.arcs.clear()

    def _is_followed(self, code: CodeType) -> bool:
        return id(code) in self._genuine if self._genuine else self._focus.holds(code)

    def reached(self, only_call: bool) -> tuple[list[int], list[int]]:
        """Indexes into the focus's lines and branches, by Coverage.py's own rules."""
        raw = frozenset(self._arcs if only_call else self._arcs or self._setup_arcs)
        if raw not in self._translated:
            lines = self._reporter.translate_lines({line for _, line in raw if line > 0})
            arcs = self._reporter.translate_arcs(raw)
            self._translated[raw] = (
                [self._lines[line] for line in lines if line in self._lines],
                [self._branches[arc] for arc in arcs if arc in self._branches],
            )
        return self._translated[raw]


class Calls:
    """Finds the targets that a run enters, and the way that it takes through each."""

    def __init__(self, spans: list[Span]) -> None:
        self.spans = spans
        self._by_file: dict[str, list[int]] = {}
        for index, span in enumerate(spans):
            self._by_file.setdefault(str(places.START / span["path"]), []).append(index)
        self._entered: set[int] = set()
        self._steppers: list[stepping.Stepper] = []

    @contextmanager
    def following(self) -> Iterator[None]:
        stepper, outer = stepping.Stepper(), sys.gettrace()
        self._steppers.append(stepper)
        stepper.start(self._note, sys.maxsize)
        try:
            yield
        finally:
            if outer is None:
                stepper.stop()

    def reached(self) -> list[list[int]]:
        """Indexes into the spans, each with a checksum of the arcs within it."""
        arcs = sorted({arc for stepper in self._steppers for arc in stepper.arcs})
        return [
            [index, crc32(repr([arc for arc in arcs if self._holds(index, arc[0])]).encode())]
            for index in sorted(self._entered)
        ]

    def _note(self, code: CodeType) -> bool:
        for index in self._by_file.get(code.co_filename, ()):
            if self._holds(index, code.co_firstlineno):
                self._entered.add(index)
                return True
        return False

    def _holds(self, index: int, line: int) -> bool:
        return self.spans[index]["first"] <= line <= self.spans[index]["last"]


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
