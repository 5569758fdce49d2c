"""The project's fixtures, made anew for each run as they are for each real test.

pytest has no public way to end a fixture early, so this reaches into its request object.
"""

from __future__ import annotations

import inspect
import time
from contextlib import suppress
from typing import Any

import pytest

from . import places

# Search makes thousands of runs, so autouse fixtures that take longer are set up once for all.
MAX_RENEWAL_SECONDS = 0.02


class Fixtures:
    def __init__(self, request: pytest.FixtureRequest) -> None:
        self._request: Any = request
        self._standing = set(self._active())
        self._autouse = [
            name
            for name, definition in self._active().items()
            if definition.scope == "function" and _is_the_projects(definition.func)
        ]
        self._is_used = False

    def has_autouse(self) -> bool:
        return bool(self._autouse)

    def get(self, name: str) -> Any:
        return self._request.getfixturevalue(name)

    def begin(self) -> None:
        if self._is_used and self._autouse:
            started, names, self._autouse = time.perf_counter(), self._autouse, []
            # One that cannot be set up twice is not tried again.
            with suppress(Exception):
                self._finish(names)
                for name in names:
                    self.get(name)
                if time.perf_counter() - started <= MAX_RENEWAL_SECONDS:
                    self._autouse = names
        self._is_used = True

    def end(self) -> None:
        self._finish([name for name in self._active() if name not in self._standing])

    def _active(self) -> dict[str, Any]:
        definitions: dict[str, Any] = self._request._fixture_defs
        return definitions

    def _finish(self, names: list[str]) -> None:
        for name in reversed(names):
            if name in self._active() and self._active()[name].scope == "function":
                self._active().pop(name).finish(self._request)
                # Before pytest 8.1, a name that was looked up once means the fixture it overrides.
                getattr(self._request, "_arg2index", {}).pop(name, None)


def _is_the_projects(function: Any) -> bool:
    code = getattr(inspect.unwrap(function), "__code__", None)
    return code is not None and places.is_in_repository(code.co_filename)
