"""Writes a collected test as a program, with the helpers and fixtures that it needs.

Their values can then be edited too, and the program runs without the project's test code.
"""

from __future__ import annotations

import ast
import inspect
import os
import sys
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from .. import places
from .assertions import Unasserted
from .programs import (
    FUNCTIONS,
    IMPORTS,
    Program,
    binds,
    expression,
    is_future,
    parse,
    reads,
    unparse,
    walk,
    without_unused,
)

SET_UP_METHODS = ("setUpClass", "setup_class", "setUp", "setup_method")
KEPT_MARKS = ("django_db", "urls", "freeze_time")
STAND_INS = {
    "tmp_path": "import pathlib\nimport tempfile\ntmp_path = pathlib.Path(tempfile.mkdtemp())",
    "self": "import types\nself = types.SimpleNamespace()",
}


class UnfitError(Exception):
    """The test uses something that a program cannot hold."""


@cache
def _statements(file: str) -> list[ast.stmt]:
    return ast.parse(Path(file).read_bytes()).body


@cache
def _definitions(file: str) -> dict[int, ast.stmt]:
    """By their first lines."""
    found = (each for each in walk(_statements(file)) if isinstance(each, FUNCTIONS))
    return {min(n.lineno for n in (each, *each.decorator_list)): each for each in found}


@cache
def _binders(file: str) -> dict[str, ast.stmt]:
    return {name: each for each in _statements(file) for name in binds(each)}


@cache
def _text(node: ast.AST) -> str:
    return ast.unparse(node)


def _copy(node: ast.stmt) -> Any:
    return parse(_text(node))[0]


def _definition(function: Any) -> tuple[Any, ModuleType]:
    function = inspect.unwrap(getattr(function, "__func__", function))
    code = function.__code__
    node = _definitions(code.co_filename)[code.co_firstlineno]
    return _copy(node), sys.modules[function.__module__]


def _literal(value: object) -> str | None:
    try:
        return repr(value) if ast.literal_eval(repr(value)) == value else None
    except (ValueError, SyntaxError):
        return None


class _Dissolved(ast.NodeTransformer):
    """Gives plain names to the members of the test's class and of other test modules."""

    def __init__(self, script: Script, module: ModuleType, owners: tuple[str, ...]) -> None:
        self._script, self._module, self._owners = script, module, owners

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        owner = getattr(node.value, "id", "")
        if owner in self._owners:
            if name := self._script.member(node.attr):
                return ast.Name(name, node.ctx)
            return ast.Attribute(ast.Name("self", ast.Load()), node.attr, node.ctx)
        other = vars(self._module).get(owner)
        if isinstance(other, ModuleType) and self._script.is_test_code(other):
            self._script.require(node.attr, other)
            return ast.Name(node.attr, node.ctx)
        return self.generic_visit(node)

    def visit_ClassDef(self, node: ast.ClassDef) -> ast.AST:
        return _Dissolved(self._script, self._module, ()).generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id == "__file__":
            return ast.Constant(os.path.relpath(str(self._module.__file__), places.START))
        return node


class Script:
    def __init__(self, item: Any, test_files: set[str]) -> None:
        self._item, self._test_files = item, test_files
        self._support: list[ast.stmt] = []
        self._body: list[ast.stmt] = []
        self._known: set[str] = set()
        self._fixtures: list[str] = []
        self._classes = [each for each in getattr(item.cls, "__mro__", ()) if self._is_own(each)]
        self._members = {name for each in self._classes for name in vars(each)}

    def program(self) -> Program:
        item = self._item
        for name in SET_UP_METHODS:
            if name in self._members and callable(getattr(item.cls, name)):
                self._inline(getattr(item.cls, name))
        self._inline(item.function)
        marks = [
            f"{mark.name}(*{mark.args!r}, **{mark.kwargs!r})".replace("(*(), **{})", "")
            for mark in item.iter_markers()
            if mark.name in KEPT_MARKS
        ]
        if hasattr(item.cls, "client_class"):
            # Django's test classes open the database and bring a client.
            marks.append("django_db")
            self._fixtures.append("client")
            self._body[:0] = parse("self.client = client")
        body = [*self._support, *self._body]
        if "self" in reads(*body):
            body[:0] = parse(STAND_INS["self"])
        body[:0] = filter(is_future, _statements(item.module.__file__))
        source = unparse(without_unused(body))
        compile(source, "", "exec", dont_inherit=True)
        return Program(source, item.nodeid, tuple(self._fixtures), tuple(marks))

    def is_test_code(self, module: ModuleType | None) -> bool:
        return getattr(module, "__file__", None) in self._test_files

    def _is_own(self, thing: object) -> bool:
        return self.is_test_code(sys.modules.get(thing.__module__))

    def _adopt(self, body: list[ast.stmt], module: ModuleType, is_top: bool) -> list[ast.stmt]:
        """Makes code of the test's class or module independent of both."""
        body = Unasserted(self._members, is_top).block(body)
        body = [each for each in body if "super" not in reads(each) or not is_top]
        return [_Dissolved(self, module, ("self", "cls")).visit(each) for each in body]

    def _require_all(self, body: list[ast.stmt], module: ModuleType) -> None:
        for name in sorted(reads(*body)):
            self.require(name, module)

    def require(self, name: str, module: ModuleType) -> None:
        if name in self._known or name not in vars(module) or name.startswith("__"):
            return
        self._known.add(name)
        value, statement = vars(module)[name], _binders(str(module.__file__)).get(name)
        if statement is None or isinstance(statement, IMPORTS):
            self._import(name, value, statement, module)
            return
        copy = _copy(statement)
        if isinstance(copy, FUNCTIONS):
            if any("fixture" in ast.unparse(each) for each in copy.decorator_list):
                self._known.remove(name)
                return
            copy.body = Unasserted(set(), False).block(copy.body) or [ast.Pass()]
        copy = _Dissolved(self, module, ()).visit(copy)
        self._known |= binds(copy)
        self._require_all([copy], module)
        self._support.append(copy)

    def _import(self, name: str, value: Any, statement: Any, module: ModuleType) -> None:
        if isinstance(statement, ast.Import):
            aliases = [each for each in statement.names if name in binds(ast.Import([each]))]
            self._support.append(ast.Import(aliases))
            return
        statements = [statement] if statement else _statements(str(module.__file__))
        for each in (each for each in statements if isinstance(each, ast.ImportFrom)):
            package = (module.__package__ or "").rsplit(".", max(each.level - 1, 0))[0]
            source = ".".join(filter(None, [package if each.level else "", each.module]))
            own = next((n.name for n in each.names if (n.asname or n.name) == name), name)
            if getattr(sys.modules.get(source), own, self) is not value:
                continue
            if self.is_test_code(sys.modules[source]) and not isinstance(value, ModuleType):
                self._known.remove(name)
                self.require(own, sys.modules[source])
                self._support += parse(f"{name} = {own}" if own != name else "")
            else:
                alias = ast.alias(own, name if own != name else None)
                self._support.append(ast.ImportFrom(source, [alias], 0))
            return

    def member(self, name: str) -> str | None:
        """The plain name of a method or an attribute that the test's class defines."""
        if name not in self._members:
            return None
        plain = f"_{name}"
        if plain in self._known:
            return plain
        self._known.add(plain)
        owner = next(each for each in self._classes if name in vars(each))
        module, value = sys.modules[owner.__module__], vars(owner)[name]
        if inspect.isfunction(getattr(value, "__func__", value)):
            node, module = _definition(value)
            node.args.args = node.args.args[not isinstance(value, staticmethod) :]
            node.name = plain
            node.decorator_list = [n for n in node.decorator_list if "context" in ast.unparse(n)]
            node.body = self._adopt(node.body, module, False) or [ast.Pass()]
            added = [node]
        else:
            home = _binders(str(module.__file__)).get(owner.__name__)
            found = [_copy(each) for each in getattr(home, "body", ()) if name in binds(each)]
            added = self._adopt(found[-1:], module, False) + parse(f"{plain} = {name}")
            if len(added) == 2 and isinstance(added[0], ast.Assign):
                added = [ast.Assign([ast.Name(plain, ast.Store())], added[0].value)]
        self._require_all(added, module)
        self._support += added
        return plain

    def _inline(self, function: Any, result: str | None = None) -> None:
        """Adds a function's body. With `result`, that name gets what it returns or yields."""
        node, module = _definition(function)
        parameters = node.args.args[: len(node.args.args) - len(node.args.defaults)]
        ignored = {"self", "cls", "method"} | ({"request"} - reads(*node.body))
        for name in (each.arg for each in parameters if each.arg not in ignored):
            self._supply(name, module, result)
        body = self._adopt(node.body, module, True)
        self._require_all(body, module)
        own = list(_own_nodes(body))
        exits = [each for each in own if isinstance(each, (ast.Return, ast.Yield))]
        at = next((n for n, each in enumerate(body) if exits in ([each], [_value(each)])), None)
        is_async = isinstance(node, ast.AsyncFunctionDef)
        if is_async and result:
            raise UnfitError
        if not is_async and (not exits or at is not None):
            self._body += body[:at]
            value = ast.unparse(exits[0].value) if exits and exits[0].value else "None"
            self._body += parse(f"{result} = {value}" if result and value != result else "")
            return
        name = f"_{node.name}"
        wrapper: Any = parse(f"{'async ' * is_async}def {name}(): pass")[0]
        shared = sorted(binds(*body) & {each.arg for each in parameters})
        wrapper.body = [ast.Global(shared)] * bool(shared) + body
        if is_async:
            use = f"import asyncio\nasyncio.run({name}())"
        elif any(isinstance(each, ast.Yield) for each in exits):
            use = f"{name} = {name}()\n{result} = next({name})"
        else:
            use = f"{result} = {name}()" if result else f"{name}()"
        self._body += [wrapper, *parse(use)]

    def _supply(self, name: str, module: ModuleType, asker: str | None) -> None:
        """Binds one parameter of a test or a fixture."""
        parameters = getattr(getattr(self._item, "callspec", None), "params", {})
        definitions = self._item._fixtureinfo.name2fixturedefs.get(name, ())
        own = [each for each in definitions if self._is_own(each.func)]
        if name == "request" and asker in parameters:
            value = self._parameter(str(asker), parameters[asker], module)
            self._body += parse(f"import types\nrequest = types.SimpleNamespace(param={value})")
        elif name == asker and len(own) > 1:
            self._inline(own[-2].func, name)
        elif f"fixture {name}" in self._known:
            return
        elif own and own[-1] is definitions[-1]:
            self._known.add(f"fixture {name}")
            self._inline(own[-1].func, name)
        elif name in parameters:
            self._known.add(f"fixture {name}")
            self._body += parse(f"{name} = {self._parameter(name, parameters[name], module)}")
        elif name in STAND_INS:
            self._known.add(f"fixture {name}")
            self._body += parse(STAND_INS[name])
        elif not definitions:
            raise UnfitError
        elif name not in self._fixtures:
            self._fixtures.append(name)

    def _parameter(self, name: str, value: Any, module: ModuleType) -> str:
        if literal := _literal(value):
            return literal
        for decorator in _definition(self._item.function)[0].decorator_list:
            if cell := self._cell(decorator, name, value):
                self._require_all([ast.Expr(cell)], module)
                return ast.unparse(cell)
        if inspect.isclass(value) and self._is_own(value):
            self.require(value.__name__, sys.modules[value.__module__])
        elif inspect.isclass(value) or inspect.isfunction(value):
            self._support += parse(f"from {value.__module__} import {value.__name__}")
        else:
            raise UnfitError
        return ast.unparse(expression(value.__name__))

    def _cell(self, decorator: Any, name: str, value: object) -> ast.expr | None:
        """How a `parametrize` decorator spells the value."""
        for mark in self._item.iter_markers("parametrize"):
            given: list[Any] = [*mark.args, "", ()]
            names, rows = given[:2]
            written: list[Any] = [*vars(decorator).get("args", ()), None, None]
            if _literal(names) != (written[0] and ast.unparse(written[0])):
                continue
            names = names.replace(",", " ").split() if isinstance(names, str) else list(names)
            for row, node in zip(rows, getattr(written[1], "elts", ()) if name in names else ()):
                if hasattr(row, "marks"):
                    row, cells = row.values, node.args
                elif len(names) > 1:
                    cells = getattr(node, "elts", ())
                else:
                    row, cells = [row], [node]
                if cells and row[names.index(name)] is value:
                    cell: ast.expr = cells[names.index(name)]
                    return cell
        return None


def _value(statement: ast.stmt) -> ast.expr | None:
    return statement.value if isinstance(statement, ast.Expr) else None


def _own_nodes(nodes: Any) -> Any:
    for node in nodes:
        yield node
        if not isinstance(node, (*FUNCTIONS, ast.Lambda)):
            yield from _own_nodes(ast.iter_child_nodes(node))
