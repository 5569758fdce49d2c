"""The function under test, whose code can be swapped in memory."""

from __future__ import annotations

import builtins
import gc
import importlib
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import chain, repeat
from types import CodeType, FunctionType
from typing import cast

from . import places
from .guards import Stopped
from .protocol import FocusSpec


class Focus:
    def __init__(self, spec: FocusSpec) -> None:
        self.id = spec["id"]
        self.spec = spec
        self.module = importlib.import_module(spec["module"])
        self.file = self.module.__file__ or ""
        if not os.path.samefile(self.file, places.START / spec["path"]):
            raise ImportError(f"`{spec['module']}` names another file: {self.file}")
        self._functions = [
            function
            for function in gc.get_objects()
            if type(function) is FunctionType and self._is_target(function.__code__)
        ]
        self.original = self._functions[0].__code__ if self._functions else None
        self._mutants: dict[int, CodeType | None] = {}
        self._cache_clearers = list(self._find_cache_clearers())

    def compile(self, source: str) -> CodeType | None:
        """The target's code object in `source`, if it can stand in for the original."""
        with warnings.catch_warnings(), suppress(SyntaxError, ValueError):
            warnings.simplefilter("ignore")
            for code in nested(compile(source, self.file, "exec", dont_inherit=True)):
                if self.original and self._is_target(code):
                    return code if code.co_freevars == self.original.co_freevars else None
        return None

    def mutant(self, index: int) -> CodeType | None:
        if index not in self._mutants:
            start, end, replacement = cast("tuple[int, int, str]", self.spec["mutants"][index])
            source = self.spec["source"].encode()
            self._mutants[index] = self.compile(
                source[:start].decode() + replacement + source[end:].decode()
            )
        return self._mutants[index]

    def use(self, code: CodeType | None) -> None:
        if code is not None:
            for function in self._functions:
                function.__code__ = code

    def refresh(self, loop_rounds: int) -> None:
        """Forgets cached results, and sets how often a mutant's `while` loops may go round."""
        for clear in self._cache_clearers:
            clear()
        fuel = chain(repeat(True, loop_rounds), iter(_run_dry, None))
        vars(builtins)["__testdecision_fuel__"] = fuel.__next__

    def holds(self, code: CodeType) -> bool:
        """Whether it claims to be the target's code, or to be defined within that."""
        first, last = self.spec["first_line"], self.spec["last_line"]
        return code.co_filename == self.file and first <= code.co_firstlineno <= last

    def _is_target(self, code: CodeType) -> bool:
        return bool(
            code.co_name == self.spec["name"]
            and code.co_filename == self.file
            and self.spec["first_line"] <= code.co_firstlineno <= self.spec["def_line"]
        )

    def _find_cache_clearers(self) -> Iterator[Callable[[], None]]:
        members = list(vars(self.module).values())
        for member in members.copy():
            if issubclass(type(member), type) and member.__module__ == self.module.__name__:
                members += vars(member).values()
        for member in members:
            if type(member).__name__ == "_lru_cache_wrapper":
                yield member.cache_clear


def _run_dry() -> bool:
    raise Stopped


def nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested(constant)
