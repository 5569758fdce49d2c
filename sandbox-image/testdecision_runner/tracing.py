"""The fast path's view of one run: the target's lines and branches, and what it compared."""

from __future__ import annotations

import builtins
from itertools import islice
from types import CodeType
from typing import Any

import coverage
from coverage.python import PythonFileReporter

from . import stepping
from .focus import Focus, nested

MAX_OPERAND_LENGTH = 60
MAX_OPERAND_NUMBER = 1e15
COLLECTIONS = (list, tuple, set, frozenset, dict)


class Tracer:
    def __init__(self, focus: Focus, instrumented: CodeType | None) -> None:
        self._focus = focus
        versions = filter(None, [focus.original, instrumented])
        self._stepper = stepping.fastest([code for each in versions for code in nested(each)])
        self._setup_arcs: set[stepping.Arc] = set()
        self._reporter = PythonFileReporter(focus.file, coverage.Coverage(data_file=None))
        # Parsing the file once here spares every fork from doing it.
        self._reporter.arcs()
        self._lines = {line: index for index, line in enumerate(focus.spec["lines"])}
        self._branches = {tuple(arc): index for index, arc in enumerate(focus.spec["branches"])}
        # Code that a test compiles can claim the target's file and lines.
        self._genuine = {id(code) for code in nested(focus.original)} if focus.original else None
        self._translated: dict[frozenset[stepping.Arc], tuple[list[int], list[int]]] = {}

    @property
    def steps(self) -> int:
        return self._stepper.steps

    def start(self, max_steps: int, is_wary: bool) -> None:
        genuine = self._genuine if is_wary else None
        file, holds = self._focus.file, self._focus.holds

        def is_followed(code: CodeType) -> bool:
            return code.co_filename == file and holds(code) and (not genuine or id(code) in genuine)

        self._setup_arcs = set()
        self._stepper.start(is_followed, max_steps)

    def set_aside(self) -> None:
        """A test is about its call, so its setup counts only if the call reaches nothing."""
        self._setup_arcs = set(self._stepper.arcs)
        self._stepper.arcs.clear()

    def stop(self) -> None:
        self._stepper.stop()

    def reached(self) -> tuple[list[int], list[int]]:
        """Indexes into the focus's lines and branches, by Coverage.py's own rules."""
        raw = frozenset(self._stepper.arcs or self._setup_arcs)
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
