"""What a user can see of a value, as expressions with the text that each gives."""

from __future__ import annotations

import re
from collections.abc import Mapping
from contextlib import suppress
from enum import Enum
from itertools import islice
from types import ModuleType
from typing import Any

from .. import places

SUBJECT = "\0"
"""Stands for the value in an expression."""
MODULE = "testdecision_program"
"""A program runs as this module, and its reproducer as a script."""
TYPE = f"type({SUBJECT}).__name__"
MAX_VIEWS = 40
MAX_ITEMS = 200
MAX_TEXT = 4000
DEPTH = 3
VALUE_MODULES = ("datetime", "decimal", "fractions", "pathlib", "uuid", "ipaddress")
CONVERSIONS = ("to_dict", "tolist")
PICKLE = re.compile(rb"\x80[\x02-\x05].*\.$", re.DOTALL)
INCIDENTAL = re.compile(
    rf"0x[0-9a-f]{{6,}}|id='\d+'|{re.escape(str(places.TEMP))}[\w/.-]*"
    rf"|{re.escape(str(places.HEAD))}|{re.escape(str(places.BASE))}"
)
LONG_NUMBER = re.compile(r"\b\d{14,15}\b")
# Where a 64-bit system puts objects, as `id` tells it.
ADDRESSES = range(0x5500_0000_0000, 1 << 48, 8)


class _NotPlainError(Exception):
    pass


def _plain(value: Any, depth: int = 8) -> str:
    """Like `repr`, but the same for sets and floats that differ only by chance."""
    kind = type(value)
    if kind is float:
        return repr(float(f"{value:.12g}"))
    if kind is bytes and PICKLE.match(value):
        # It holds the object's private state.
        raise _NotPlainError
    if value is None or kind in (bool, int, str, bytes, complex, range, bytearray):
        return repr(value)
    if isinstance(value, Enum) or kind.__module__ in VALUE_MODULES:
        return repr(value)
    if not depth or kind not in (list, tuple, set, frozenset, dict):
        raise _NotPlainError
    if kind is dict:
        pairs = islice(value.items(), MAX_ITEMS)
        items = [f"{_plain(key, depth - 1)}: {_plain(item, depth - 1)}" for key, item in pairs]
        return f"{{{', '.join(items)}}}"
    items = [_plain(item, depth - 1) for item in islice(value, MAX_ITEMS)]
    if kind in (list, tuple):
        return f"[{', '.join(items)}]" if kind is list else f"({', '.join(items)})"
    return f"{{{', '.join(sorted(items))}}}" if items else "set()"


def views(value: object) -> dict[str, str]:
    """The most telling first."""
    found: dict[str, str] = {}
    with suppress(Exception):
        _add(value, SUBJECT, DEPTH, found)
    return {view: steady(text) for view, text in found.items()}


def steady(text: str) -> str:
    text = INCIDENTAL.sub("…", text[:MAX_TEXT]).replace(MODULE, "__main__")
    return LONG_NUMBER.sub(lambda number: "…" if int(number[0]) in ADDRESSES else number[0], text)


def _add(value: Any, view: str, depth: int, found: dict[str, str]) -> None:
    kind = type(value)
    if len(found) >= MAX_VIEWS:
        return
    try:
        found[view] = _plain(value)
    except _NotPlainError:
        if kind.__module__ == "unittest.mock":
            if isinstance(value, list):
                found[view] = repr([_with_sorted_keywords(call) for call in value])
            return
        if depth and not isinstance(value, (type, ModuleType)):
            _add_parts(value, view, depth - 1, found)
    if not kind.__name__.startswith("_"):
        found[TYPE.replace(SUBJECT, view)] = repr(kind.__name__)


def _with_sorted_keywords(call: Any) -> object:
    """Their order means nothing to the function that a mock stands for."""
    *rest, keywords = call
    return type(call)((*rest, dict(sorted(keywords.items()))))


def _add_parts(value: Any, view: str, depth: int, found: dict[str, str]) -> None:
    kind = type(value)
    if isinstance(value, Mapping):
        with suppress(_NotPlainError):
            found[f"list({view})"] = _plain(list(value))
            for key in islice(value, 10):
                _add(value[key], f"{view}[{key!r}]", depth, found)
    elif isinstance(value, (list, tuple)):
        found[f"len({view})"] = str(len(value))
        for index in range(min(len(value), 6)):
            _add(value[index], f"{view}[{index}]", depth, found)
    elif conversion := next((name for name in CONVERSIONS if hasattr(kind, name)), None):
        _add(getattr(value, conversion)(), f"{view}.{conversion}()", depth, found)
    elif not isinstance(value, (BaseException, bytes)):
        if any("__str__" in vars(each) for each in kind.__mro__[:-1]):
            found[f"str({view})"] = repr(str(value))
        for name, part in sorted(getattr(value, "__dict__", {}).items()):
            if not name.startswith("_") and name.isidentifier():
                _add(part, f"{view}.{name}", min(depth, 1) - 1 if depth else 0, found)
