"""Tells whether a test has left behind a change that other tests would meet."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any

from . import places

CONTAINERS = (dict, list, set)
MAX_DEPTH = 2
ABSENT = object()


def watch(source: str, test_module: ModuleType, target_module: ModuleType) -> Callable[[], bool]:
    """Gives a function that tells whether the shared state is still as it is now.

    A cache that the project's own code fills is no leak, so of the project's data only what the
    test names is watched.
    """
    modules, environment, folder = dict(sys.modules), _environment(), os.getcwd()
    path, words = list(sys.path), set(re.findall(r"\w+", source))
    named = [modules[name] for name in words & modules.keys() if modules[name]]
    # A test that replaces a library's function for good would bring pytest down with it.
    bindings = [
        (vars(module), name, value)
        for module in [target_module, *named]
        for name, value in vars(module).items()
        if callable(value)
    ]
    owners = {id(target_module): target_module}
    owners.update((id(owner), owner) for owner in _projects_own(test_module, words, MAX_DEPTH))
    bindings += [
        (vars(owner), name, vars(owner).get(name, ABSENT))
        for owner in owners.values()
        for name in words
        if not name.startswith("__")
        # Importing a module binds it in its package.
        and (name in vars(owner) or not hasattr(owner, "__path__"))
    ]
    contents = [(value, value.copy()) for _, _, value in bindings if type(value) in CONTAINERS]

    def is_unchanged() -> bool:
        added = [sys.modules[name] for name in sys.modules.keys() - modules.keys()]
        return (
            all(sys.modules.get(name) is module for name, module in modules.items())
            and not any("Mock" in type(module).__name__ for module in added)
            and all(_is_same(names.get(name, ABSENT), value) for names, name, value in bindings)
            and all(now == earlier for now, earlier in contents)
            and (_environment(), os.getcwd(), sys.path) == (environment, folder, path)
        )

    return is_unchanged


def _environment() -> dict[str, str]:
    return {**os.environ, "PYTEST_CURRENT_TEST": ""}


def _is_same(now: Any, earlier: Any) -> bool:
    is_plain = type(now) is type(earlier) and type(now) in (*CONTAINERS, int, float, str, tuple)
    return now is earlier or (is_plain and bool(now == earlier))


def _projects_own(owner: Any, words: set[str], depth: int) -> Iterator[Any]:
    """The project's modules and classes that can be reached from `owner` by these words."""
    for value in [vars(owner)[name] for name in words & vars(owner).keys()]:
        home = sys.modules.get(value.__module__) if issubclass(type(value), type) else value
        if type(home) is ModuleType and places.is_in_repository(vars(home).get("__file__") or ""):
            yield value
            if depth:
                yield from _projects_own(value, words, depth - 1)
