"""Learns from a program's live objects which edits would make sense."""

from __future__ import annotations

import ast
import inspect
import re
import sys
from contextlib import suppress
from functools import cache, partial
from typing import Any

from .. import places
from .following import Follower
from .messages import Survey
from .views import SUBJECT

NOTE = "__testdecision_note__"
CALLBACK = "\1"
"""Stands for a function that counts its calls."""
BORROWED = "\2"
"""Stands for the arguments that another program gives to the method."""
PROTOCOLS = {
    "__iter__": "list",
    "__next__": "list",
    "__len__": "len",
    "__str__": "str",
    "__repr__": "repr",
    "__bool__": "bool",
    "__int__": "int",
    "__float__": "float",
    "__reversed__": "reversed",
}
COPIES = ("copy.copy({})", "copy.deepcopy({})", "pickle.loads(pickle.dumps({}))")
COPYING = ("__copy__", "__deepcopy__", "__getstate__", "__reduce__", "__reduce_ex__")
TAKES_CALLBACK = re.compile(r"Callable|^(fns?|funcs?|function|callbacks?|handler|listener|hook)\b")


class Surveyor(ast.NodeTransformer):
    """Rewrites a program so that it reports each of its objects."""

    def __init__(self, follower: Follower) -> None:
        self._follower = follower
        self._methods: dict[str, list[str]] = {}
        for function in follower.functions:
            owner, _, name = function["name"].rpartition(".")
            self._methods.setdefault(owner.rpartition(".")[2], []).append(name)
        self._functions = frozenset(self._methods.get("", ()))
        self._seen: dict[str, object] = {}

    def visit(self, node: ast.AST) -> Any:
        if isinstance(node, (ast.arguments, ast.JoinedStr)) or "Match" in type(node).__name__:
            return node
        is_read = isinstance(getattr(node, "ctx", ast.Load()), ast.Load)
        if not is_read or not isinstance(node, (ast.Name, ast.Attribute, ast.Call, ast.Subscript)):
            return self.generic_visit(node)
        source = ast.Constant(ast.unparse(node))
        self.generic_visit(node)
        return ast.copy_location(ast.Call(ast.Name(NOTE, ast.Load()), [source, node], []), node)

    def note(self, source: str, value: object) -> object:
        self._seen.setdefault(source, value)
        return value

    def result(self) -> Survey:
        arguments = sorted(each for each in self._follower.arguments if len(each) < 2000)
        survey: Survey = {"parameters": {}, "uses": {}, "arguments": arguments}
        for source, value in self._seen.items():
            with suppress(Exception):
                if uses := self._uses(value):
                    survey["uses"][source] = uses
                if callable(value) and _is_projects(value):
                    survey["parameters"][source] = _parameters(value)
        return survey

    def _uses(self, value: object) -> list[str]:
        kind: Any = type(value)
        methods = [name for each in kind.__mro__ for name in self._methods.get(each.__name__, ())]
        if not _is_projects(kind):
            return []
        methods += _callers(kind, self._functions)
        is_result = any(value is each for each in self._follower.returned)
        return _uses_of(kind, tuple(methods)) if methods or is_result else []


@cache
def _callers(kind: Any, functions: frozenset[str]) -> list[str]:
    """Its methods that name one of the functions."""
    members = ((name, inspect.getattr_static(kind, name)) for name in dir(kind))
    return [
        name
        for name, member in members
        if inspect.isfunction(member) and not functions.isdisjoint(member.__code__.co_names)
    ]


@cache
def _uses_of(kind: Any, methods: tuple[str, ...]) -> list[str]:
    """`methods` are those of its methods that are watched, or that call a watched function."""
    # Nobody copies an object whose class has made no provision for it.
    classes = filter(_is_projects, kind.__mro__)
    is_copied = any(name in vars(each) for each in classes for name in COPYING)
    uses = [form.format(SUBJECT) for form in COPIES if is_copied]
    uses += [f"{PROTOCOLS[name]}({SUBJECT})" for name in methods if name in PROTOCOLS]
    for name in (name for name in dir(kind) if not name.startswith("_")):
        member = inspect.getattr_static(kind, name)
        if isinstance(member, property) and name in methods:
            uses.append(f"{SUBJECT}.{name}")
        if not inspect.isfunction(member) or not _is_projects(member):
            continue
        own = list(inspect.signature(member).parameters.values())[1:]
        needed = [n for n in own if n.default is n.empty and n.kind is not n.VAR_KEYWORD]
        if name in methods:
            uses.append(f"{SUBJECT}.{name}({BORROWED if needed else ''})")
        elif len(needed) == 1 and TAKES_CALLBACK.search(str(needed[0]).lstrip("*")):
            uses.append(f"{SUBJECT}.{name}({CALLBACK})")
    return uses


def _is_projects(thing: Any) -> bool:
    while isinstance(thing, partial):
        thing = thing.func
    file = getattr(sys.modules.get(thing.__module__), "__file__", None)
    return places.is_in_repository(file or "")


def _parameters(function: Any) -> list[list[str]]:
    return [
        [
            each.name,
            "" if each.default is each.empty else repr(each.default),
            "" if each.annotation is each.empty else str(each.annotation),
        ]
        for each in inspect.signature(function).parameters.values()
        if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)
    ]
