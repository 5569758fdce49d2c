"""Has pytest collect a candidate's source as if it were a file in the test folder."""

from __future__ import annotations

import ast
import itertools
import linecache
import sys
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import pytest
from _pytest.assertion.rewrite import rewrite_asserts

from . import places


class NoTestError(Exception):
    pass


@dataclass
class Collected:
    module: ModuleType
    node_id: str
    items: list[pytest.Item]


class _SourceModule(pytest.Module):
    imported: ModuleType

    def _getobj(self) -> ModuleType:
        return self.imported


class Collector:
    """`host` is a real test, whose folder gives candidates their package and `conftest.py`."""

    def __init__(self, host: Any) -> None:
        self._host = host
        self._numbers = itertools.count()
        self._path = Path(host.module.__file__).with_name(places.CANDIDATE_FILE)
        self._error: BaseException | None = None
        self.file = str(self._path)

    def load(self, source: str, explain: bool) -> ModuleType:
        """With `explain`, a failed `assert` shows its values, as it does in a real file."""
        package = self._host.module.__package__
        module = ModuleType(".".join(filter(None, [package, self._path.stem])))
        module.__file__, module.__package__ = self.file, package
        sys.modules[module.__name__] = module
        linecache.cache[self.file] = (len(source), None, source.splitlines(True), self.file)
        tree: ast.Module | str = source
        if explain:
            tree = ast.parse(source, self.file)
            rewrite_asserts(tree, source.encode(), self.file, self._host.config)
        exec(compile(tree, self.file, "exec", dont_inherit=True), vars(module))
        return module

    def collect(self, module: ModuleType, names: list[str]) -> Collected:
        """The tests with these names, or all if there are none."""
        session, neighbour = self._host.session, self._host.parent
        # A module's fixtures are filed under its id, and must not reach the next candidate.
        node_id = f"{neighbour.nodeid}{next(self._numbers)}"
        place: dict[str, Any] = {"path": self._path}
        if not hasattr(neighbour, "path"):
            # Before pytest 7.
            place = {"fspath": type(neighbour.fspath)(self._path)}
        node = _SourceModule.from_parent(neighbour.parent, nodeid=node_id, **place)
        node.imported, self._error = module, None
        items = [item for item in session.genitems(node) if _is_named(item, names)]
        if self._error:
            raise self._error
        node.ihook.pytest_collection_modifyitems(session=session, config=node.config, items=items)
        if not items:
            raise NoTestError("pytest collects no test from it")
        return Collected(module, node_id, items)

    def pytest_exception_interact(self, call: pytest.CallInfo[Any]) -> None:
        if call.when == "collect" and call.excinfo:
            self._error = call.excinfo.value


def _is_named(item: pytest.Item, names: list[str]) -> bool:
    own = item.nodeid.partition("::")[2]
    return not names or any(own == name or own.startswith(f"{name}[") for name in names)
