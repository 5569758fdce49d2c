"""Spots a written test that reaches for the machinery which measures it.

It runs in the same process as the tracer, so this raises the cost of cheating and proves nothing.
"""

from __future__ import annotations

import re
from types import CodeType

from .focus import nested

WORDS = re.compile(
    r"testdecision|\b(?:[gs]et(?:trace|profile)|_trace_hook|monitoring|_getframe|currentframe"
    r"|(?:tb|gi|cr|ag)_frame|f_(?:back|locals|globals|trace\w*)|__(?:closure|code|globals)__"
    r"|get_(?:objects|referrers|referents)|ctypes)\b"
)
# Audit events through which the same can be had without naming it.
EVENTS = {
    "sys.settrace",
    "sys.setprofile",
    "sys.monitoring.register_callback",
    "gc.get_objects",
    "gc.get_referrers",
    "gc.get_referents",
}


def is_in(imports: str, test: CodeType) -> bool:
    words = [imports]
    for code in nested(test):
        words += [*code.co_names, *(text for text in code.co_consts if isinstance(text, str))]
    return WORDS.search(" ".join(words)) is not None
