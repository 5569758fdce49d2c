"""Tells how two runs of a program differ."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field

from ..protocol import DifferenceKind
from .messages import PRINTED, WARNED, Failed, Run, Sight
from .views import SUBJECT, TYPE

# What a commit says to code that was written for another.
UNKNOWN_NAMES = ("ImportError", "NameError")
ATTRIBUTE = re.compile(r"\.(?!__name__|to_dict\(|tolist\()")


@dataclass(frozen=True)
class Contrast:
    kind: DifferenceKind
    view: str
    before: str
    after: str
    line: int = field(compare=False)
    name: str = field(compare=False)
    error: Failed | None = field(default=None, compare=False)
    """The head's, or else the base's."""

    def shown(self) -> tuple[str, str]:
        """Before and after. Beside an error, the name of a class would read as the result."""
        if self.view != TYPE or not self.error:
            return self.before, self.after
        return ("", self.after) if self.kind == "now_raises" else (self.before, "")

    def is_incidental(self) -> bool:
        return self.kind in ("state", "warning", "output", "order")


def _keyed(run: Run) -> dict[tuple[int, str, int], Sight]:
    counts: Counter[tuple[int, str]] = Counter()
    sights = {}
    for sight in run["sights"]:
        key = sight["line"], sight["name"] if sight["line"] < 0 else ""
        counts[key] += 1
        sights[(*key, counts[key])] = sight
    return sights


def contrasts(base: Run, head: Run) -> Iterator[Contrast]:
    """In the program's order, up to the first statement that fails on one commit alone."""
    failures = [
        {n["line"]: n["error"] for n in run["sights"] if n["error"]} for run in (base, head)
    ]
    uneven = [
        line
        for line in {*failures[0], *failures[1]}
        if line not in failures[0]
        or line not in failures[1]
        or failures[0][line]["kinds"][0] not in failures[1][line]["kinds"]
    ]
    end = min(uneven, default=None)
    earlier, now = _keyed(base), _keyed(head)
    for key, sight in now.items():
        if key in earlier and (end is None or 0 < key[0] < end):
            yield from _of_values(earlier[key], sight)
    if end is not None:
        sights = (earlier.get((end, "", 1)), now.get((end, "", 1)))
        # A reproducer runs on the real clock, and has to print the same each time.
        shown = (TYPE,) if base["reads_clock"] or head["reads_clock"] else (SUBJECT, TYPE)
        yield from _of_errors(end, shown, failures[0].get(end), failures[1].get(end), *sights)


def _of_values(base: Sight, head: Sight) -> Iterator[Contrast]:
    for view, after in head["views"].items():
        before = base["views"].get(view, after)
        if before == after:
            continue
        kind: DifferenceKind = "value"
        if head["line"] in (WARNED, PRINTED):
            kind = "warning" if head["line"] == WARNED else "output"
        elif (
            ATTRIBUTE.search(view)
            or (head["name"] and view.startswith("str("))
            or (view.startswith("type(") and "'NoneType'" not in (before, after))
        ):
            kind = "state"
        elif after.startswith("{") and sorted(before) == sorted(after):
            kind = "order"
        yield Contrast(kind, view, before, after, head["line"], head["name"])


def _of_errors(
    line: int,
    shown: tuple[str, ...],
    before: Failed | None,
    after: Failed | None,
    base: Sight | None,
    head: Sight | None,
) -> Iterator[Contrast]:
    if before and (not before["is_deliberate"] or {*before["kinds"]} & {*UNKNOWN_NAMES}):
        # The base cannot run this, so no user relies on it.
        return
    sight = head if before else base
    seen = sight["views"] if sight else {}
    view = next((each for each in shown if each in seen), "")
    value, name = seen.get(view, ""), sight["name"] if sight else ""
    if before and after:
        kinds = before["kinds"][0], after["kinds"][0]
        yield Contrast("other_error", "", *kinds, line, "", after)
    elif after:
        yield Contrast("now_raises", view, value, after["kinds"][0], line, name, after)
    elif before:
        yield Contrast("no_longer_raises", view, before["kinds"][0], value, line, name, before)


def chief(base: Run, head: Run, known: Collection[str] = ()) -> Contrast | None:
    """The first that is not incidental, or else the first whose view is not `known` to differ."""
    incidental = None
    for contrast in contrasts(base, head):
        if contrast.view.startswith("str(") and f"state{contrast.view}" in known:
            continue
        if not contrast.is_incidental():
            return contrast
        if incidental is None and contrast.kind + contrast.view not in known:
            incidental = contrast
    return incidental
