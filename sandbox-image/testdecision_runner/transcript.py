"""The calls that a test makes into the project, as statements that would make them again."""

from __future__ import annotations

import builtins
import datetime
import enum
import inspect
import keyword
import math
import re
import sys
from collections.abc import Collection
from dataclasses import dataclass, field
from decimal import Decimal
from types import FrameType
from typing import Any

from .literals import MAX_ITEMS, MAX_LENGTH, UnwritableError, is_portable

MAX_STEPS = 6
SCALARS = (type(None), bool, int, float, str, bytes)
CONTAINERS: dict[type, str] = {list: "[{}]", tuple: "({},)", set: "{{{}}}"}
MOMENTS = (datetime.date, datetime.datetime, datetime.time, datetime.timedelta)
SYNTAX = {
    "__add__": "{} + {}",
    "__sub__": "{} - {}",
    "__mul__": "{} * {}",
    "__truediv__": "{} / {}",
    "__rmul__": "{1} * {0}",
    "__eq__": "{} == {}",
    "__lt__": "{} < {}",
    "__getitem__": "{}[{}]",
    "__setitem__": "{}[{}] = {}",
    "__delitem__": "del {}[{}]",
    "__contains__": "{1} in {0}",
    "__len__": "len({})",
    "__repr__": "repr({})",
    "__str__": "str({})",
}


@dataclass
class Call:
    text: str = ""
    reads: set[str] = field(default_factory=set)
    imports: set[str] = field(default_factory=set)
    built: Any = None
    """The object that a constructor fills in."""
    binds: str | None = None


class Transcript:
    def __init__(self, sources: Collection[str]) -> None:
        self._sources = sources
        self._public: dict[int, tuple[str, str]] = {}
        self._calls: list[Call] = []
        # By identity. Holding each object keeps its id from being given to another.
        self._variables: dict[int, tuple[str, Any]] = {}

    def learn_names(self) -> None:
        """Notes the shortest import for each thing that the project's modules offer."""
        for module_name in sorted(sys.modules, key=lambda name: (-name.count("."), name)):
            members = getattr(sys.modules[module_name], "__dict__", {})
            if members.get("__file__") in self._sources:
                for name, value in sorted(members.items(), key=lambda item: len(item[0])):
                    is_plain = type(value) in (*SCALARS, *CONTAINERS, dict)
                    if not (name.startswith("_") or is_plain or inspect.ismodule(value)):
                        self._public[id(value)] = (module_name, name)

    def clear(self) -> None:
        self._calls, self._variables = [], {}

    def describe(self, frame: FrameType, is_target: bool) -> Call:
        """Raises UnwritableError if a test could not make this call."""
        code, call = frame.f_code, Call()
        name = code.co_name
        if name.startswith("_") and not name.endswith("__") and not is_target:
            raise UnwritableError
        if _runs(function := frame.f_globals.get(name), frame):
            if id(function) not in self._public:
                self._public[id(function)] = (frame.f_globals["__name__"], name)
            callee = self._write(function, call)
            call.text = f"{callee}({', '.join(self._arguments(function, frame, 0, call))})"
            return call
        receiver = frame.f_locals[code.co_varnames[0]]
        member = inspect.getattr_static(receiver, name)
        function = getattr(member, "fget", None) or getattr(member, "__func__", member)
        if not _runs(function, frame):
            raise UnwritableError
        arguments = self._arguments(function, frame, 1, call)
        if name == "__init__":
            call.built, receiver = receiver, type(receiver)
        subject = self._write(receiver, call)
        if name in ("__init__", "__new__", "__call__"):
            call.text = f"{subject}({', '.join(arguments)})"
        elif name.endswith("__"):
            call.text = SYNTAX[name].format(subject, *arguments)
        elif isinstance(member, property):
            call.text = f"{subject}.{name}"
        else:
            call.text = f"{subject}.{name}({', '.join(arguments)})"
        return call

    def add(self, call: Call, result: Any) -> None:
        value = result if call.built is None else call.built
        if type(value) not in (*SCALARS, *CONTAINERS, dict) and id(value) not in self._variables:
            call.binds = self._unused_name(type(value).__name__)
            self._variables[id(value)] = (call.binds, value)
        self._calls.append(call)

    def leading_to(self, last: Call) -> str:
        """A module that ends in `last`, after the calls that made or may have changed its input."""
        needed, kept = set(last.reads), [last]
        for call in reversed(self._calls):
            may_change = not call.binds and call.reads & needed and len(kept) < MAX_STEPS
            if call.binds in needed or may_change:
                needed |= call.reads
                kept.insert(0, call)
        imports = sorted({line for call in kept for line in call.imports})
        steps = [f"{call.binds} = {call.text}" if call.binds else call.text for call in kept]
        return "\n".join(imports + steps)

    def _arguments(self, function: Any, frame: FrameType, skip: int, call: Call) -> list[str]:
        written = []
        parameters = list(inspect.signature(function).parameters.values())[skip:]
        has_rest = any(p.kind is p.VAR_POSITIONAL and frame.f_locals[p.name] for p in parameters)
        for parameter in parameters:
            value, kind = frame.f_locals[parameter.name], parameter.kind
            is_required = parameter.default is parameter.empty
            if kind is parameter.VAR_POSITIONAL:
                written += [self._write(item, call) for item in value]
            elif kind is parameter.VAR_KEYWORD:
                written += [f"{key}={self._write(item, call)}" for key, item in value.items()]
            elif kind is not parameter.KEYWORD_ONLY and (is_required or has_rest):
                written.append(self._write(value, call))
            elif value is not parameter.default:
                written.append(f"{parameter.name}={self._write(value, call)}")
        return written

    def _write(self, value: Any, call: Call) -> str:
        text = self._spell(value, call)
        if len(text) > MAX_LENGTH:
            raise UnwritableError
        return text

    def _spell(self, value: Any, call: Call) -> str:
        kind = type(value)
        if kind in SCALARS:
            if kind is str and not is_portable(value):
                raise UnwritableError
            return (
                f'float("{value}")' if kind is float and not math.isfinite(value) else repr(value)
            )
        if isinstance(value, enum.Enum):
            return f"{self._write(kind, call)}.{value.name}"
        if id(value) in self._public:
            module, name = self._public[id(value)]
            call.imports.add(f"from {module} import {name}")
            return name
        if id(value) in self._variables:
            call.reads.add(name := self._variables[id(value)][0])
            return name
        if kind is dict and len(value) <= MAX_ITEMS:
            pairs = (f"{self._write(k, call)}: {self._write(v, call)}" for k, v in value.items())
            return "{" + ", ".join(pairs) + "}"
        if kind in CONTAINERS and len(value) <= MAX_ITEMS:
            items = ", ".join(self._write(item, call) for item in value)
            return CONTAINERS[kind].format(items) if value else repr(value)
        if kind is Decimal or (kind in MOMENTS and getattr(value, "tzinfo", None) is None):
            call.imports.add(f"from {kind.__module__} import {kind.__name__}")
            return repr(value).removeprefix("datetime.")
        if kind is type and value.__module__ == "builtins":
            return str(value.__name__)
        raise UnwritableError

    def _unused_name(self, class_name: str) -> str:
        name = re.sub(r"(?<=\w)(?=[A-Z][a-z])", "_", class_name).lower().strip("_")
        taken = {name for name, _ in self._variables.values()} | {"result", "request"}
        taken |= {name for _, name in self._public.values()}
        for candidate in (name, f"given_{name}", f"other_{name}", f"third_{name}"):
            if not (
                candidate in taken or keyword.iskeyword(candidate) or candidate in vars(builtins)
            ):
                return candidate
        raise UnwritableError


def _runs(function: Any, frame: FrameType) -> bool:
    return getattr(inspect.unwrap(function), "__code__", None) is frame.f_code
