"""Follows a program through the watched functions."""

from __future__ import annotations

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import CodeType, FrameType
from typing import Any
from zlib import crc32

from .. import places
from .messages import Watched

PLAIN = (str, bytes, int, float, bool, type(None))
MAX_KEPT = 200


def _entrance(frame: FrameType) -> int:
    """A number for the project's function that has called, and for the flags that it has passed."""
    code, names = frame.f_back.f_code if frame.f_back else None, frame.f_locals
    caller = code.co_name if code and places.is_in_a_tree(code.co_filename) else ""
    parameters = frame.f_code.co_varnames[
        : frame.f_code.co_argcount + frame.f_code.co_kwonlyargcount
    ]
    return crc32(" ".join([caller, *(n for n in parameters if names.get(n) is True)]).encode())


class Follower:
    def __init__(self, functions: list[Watched]) -> None:
        self.functions = functions
        self._by_file: dict[str, list[Watched]] = {}
        for function in functions:
            self._by_file.setdefault(str(places.START / function["path"]), []).append(function)
        self._by_line: dict[tuple[str, int], Watched | None] = {}
        self.arcs: set[tuple[int, int, int]] = set()
        self.results: dict[str, int] = {}
        self.returned: list[object] = []
        self.arguments: set[str] = set()

    def function_of(self, code: CodeType) -> Watched | None:
        key = code.co_filename, code.co_firstlineno
        if key not in self._by_line:
            own = self._by_file.get(key[0], ())
            self._by_line[key] = next((n for n in own if n["first"] <= key[1] <= n["last"]), None)
        return self._by_line[key]

    @contextmanager
    def following(self, keeps_values: bool) -> Iterator[None]:
        self.arcs, self.results, self.returned, self.arguments = set(), {}, [], set()
        self._keeps_values = keeps_values
        # A test client may run the application in a thread.
        threading.settrace(self._enter)
        sys.settrace(self._enter)
        try:
            yield
        finally:
            sys.settrace(None)

    def _note_strings(self, arguments: dict[str, Any]) -> None:
        """A parser often holds its text, and is not given it again."""
        values = list(arguments.values())
        with suppress(Exception):
            values += object.__getattribute__(arguments["self"], "__dict__").values()
        self.arguments.update(each for each in values if type(each) is str)

    def _enter(self, frame: FrameType, *_: object) -> Any:
        code = frame.f_code
        if code.co_filename not in self._by_file or not (function := self.function_of(code)):
            return None
        file, name, arcs, last = function["file"], function["name"], self.arcs, -_entrance(frame)
        is_itself = code.co_firstlineno == function["first"]
        if self._keeps_values and len(self.arguments) < MAX_KEPT:
            self._note_strings(frame.f_locals)

        def step(frame: FrameType, event: str, value: object) -> Any:
            nonlocal last
            if event == "line":
                arcs.add((file, last, frame.f_lineno))
                last = frame.f_lineno
            elif event == "return" and is_itself:
                if type(value) in PLAIN:
                    self.results[name] = crc32(ascii(value).encode(), self.results.get(name, 0))
                elif self._keeps_values and len(self.returned) < MAX_KEPT:
                    self.returned.append(value)
            return step

        return step
