"""Sorts witnesses by the changed line that is to blame, and says what speaks for each."""

from __future__ import annotations

import ast
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from functools import cache
from typing import Any

from ..protocol import Explanation
from .assertions import called_name
from .changes import Changes, Hunk, Place
from .programs import FUNCTIONS, Program, binds, definition_of, parse, walk, words
from .search import Search, Witness
from .survey import CALLBACK

COSTS = {"value": 1, "argument": 1, "use": 1, "missing": 1.5, "text": 2, "extreme": 5}
MAX_NATURAL_COST = 4
THREAD_STARTERS = ("Thread", "ThreadPoolExecutor", "run_in_executor", "to_thread")
MAX_CASES = 3
ERROR = re.compile(r"'\w+(Error|Exception)'")

Case = list[tuple[Witness, Place]]
"""Witnesses that show the same thing, each with the line that is to blame."""


@dataclass
class Cause:
    hunk: Hunk
    line: int
    explanation: Explanation | None
    witnesses: list[Witness]
    """The most convincing first."""


def cost(program: Program) -> float:
    return sum(COSTS[edit] for edit in program.edits)


def is_natural(witness: Witness) -> bool:
    """Whether its input is close to one that the project shows, and goes through public names."""
    program, contrast = witness.program, witness.contrast
    # Most garbled input is refused, and it matters little how.
    is_garbled = witness.is_refused and (
        contrast.kind != "no_longer_raises" or bool({"text", "missing"} & {*program.edits})
    )
    # Where the program itself catches the errors, they look like values.
    is_garbled |= bool(program.edits) and all(map(ERROR.fullmatch, contrast.shown()))
    return cost(program) <= MAX_NATURAL_COST and not is_garbled and not may_race(program)


def may_race(program: Program) -> bool:
    """A test orders the work of its threads, and an edit can undo that."""
    # Every witness is ranked by this, and few are worth parsing.
    if not program.edits or not any(name in program.source for name in THREAD_STARTERS):
        return False
    return any(called_name(each) in THREAD_STARTERS for each in walk(parse(program.source)))


def is_private(program: Program) -> bool:
    body = parse(program.source)
    own = {each.name for each in walk(body) if isinstance(each, FUNCTIONS)}
    own |= binds(*(each for each in body if isinstance(each, ast.Assign)))
    names = {called_name(each) for each in walk(body)} - own
    return any(name.startswith("_") and not name.endswith("__") for name in names)


class Blame:
    def __init__(self, search: Search, changes: Changes) -> None:
        self.shown: dict[tuple[Hunk, str], Explanation] = {}
        """The sorts of difference that a test shows at each hunk."""
        self._changes, self._agreeing = changes, search.agreeing
        self._differing: dict[str, Counter[Place]] = {}
        for witness in search.witnesses:
            self._differing.setdefault(_way(witness), Counter()).update(witness.places)
        self._new_cases: dict[Place, bool] = {}
        self._resemblance = cache(changes.resemblance)

    def place(self, witness: Witness) -> Place:
        """Where its error comes from, or the line that goes most closely with such differences."""
        error = witness.contrast.error if witness.contrast.kind != "no_longer_raises" else None
        if error and error["place"] and (*error["place"],) in witness.places:
            return error["place"][0], error["place"][1]
        differing, edited = self._differing[_way(witness)], words(witness.program.about)

        # A function that runs no changed line and returns something else was given something else.
        changed = {self._changes.hunks[place].function for place in witness.places}
        misled = {name.rpartition(".")[2] for name in witness.other_results if name not in changed}

        def suspicion(place: Place) -> tuple[Any, ...]:
            hunk, count = self._changes.hunks[place], differing[place]
            text = hunk.added.get(place[1], "")
            is_new = bool(text) and self._changes.is_new_code(text)
            share = count / (count + self._agreeing[place]) ** 0.5
            is_named = bool(edited & words(" ".join([text, *hunk.removed])))
            return (
                bool(misled & words(text)),
                place in witness.novel,
                is_named,
                share,
                is_new,
                self._resemblance(text),
                place,
            )

        return max(witness.places, key=suspicion)

    def cause(self, witnesses: list[Witness], place: Place) -> Cause:
        hunk = self._changes.hunks[place]
        explanation = self.shown.get((hunk, _way(witnesses[0])))
        if not explanation and self._is_spelt_out(witnesses[0], place):
            explanation = "code"
        line = place[1] if place[1] in hunk.added and place[0] == hunk.file else hunk.line
        return Cause(hunk, line, explanation, witnesses)

    def cleared(self, cause: Cause, shrunk: Witness) -> Cause:
        """Another cause, if the shrunk witness shows the difference without the blamed lines."""
        hunks = {self._changes.hunks[place] for place in shrunk.places}
        return cause if cause.hunk in hunks else self.cause([shrunk], self.place(shrunk))

    def _is_spelt_out(self, witness: Witness, place: Place) -> bool:
        """Whether the new code names this very case or result."""
        hunk, contrast = self._changes.hunks[place], witness.contrast
        text = hunk.added.get(place[1], "")
        if contrast.kind == "warning" or (
            text.startswith("raise ") and self._changes.is_new_code(text)
        ):
            return True
        if contrast.kind == "now_raises" and contrast.error:
            return False
        if place not in self._new_cases:
            self._new_cases[place] = self._changes.is_new_case(place)
        return self._new_cases[place] or self._changes.spells(hunk, contrast.before, contrast.after)


def _way(witness: Witness) -> str:
    """What sort of difference it is. Each error, and each way that a boolean flips, is one."""
    contrast = witness.contrast
    if witness.program.edits[-1:] == ("use",) and contrast.kind == "value":
        # No test has looked at this, so none explains it.
        if CALLBACK in witness.program.about:
            return "callback"
        if words(witness.program.about) & {"copy", "pickle"}:
            return "copy"
    if contrast.kind in ("now_raises", "other_error"):
        return f"raises {contrast.after}"
    return contrast.kind + contrast.after * (contrast.after in ("True", "False", "None"))


def causes(
    search: Search,
    changes: Changes,
    blame: Blame,
    edited: Collection[str],
    failing: Collection[str],
) -> list[Cause]:
    """The most worrying first. `edited` are the tests that the change adds, edits or removes."""
    groups: dict[tuple[Hunk, str], Case] = {}
    by_error: dict[tuple[str, str], Place] = {}
    for witness in sorted(search.witnesses, key=_rank):
        place, error = blame.place(witness), witness.contrast.error
        if error and witness.contrast.kind != "no_longer_raises":
            # One error has one cause, which its plainest witness shows best.
            known = by_error.setdefault((_way(witness), error["message"]), place)
            place = known if known in witness.places else place
        groups.setdefault((changes.hunks[place], _way(witness)), []).append((witness, place))

    shown_paths = set()
    for witness in (
        each for each in search.witnesses if each.is_inherited or not each.program.edits
    ):
        origin = witness.program.origin
        if origin in failing or definition_of(origin) in edited:
            hunk = changes.hunks[blame.place(witness)]
            blame.shown[hunk, _way(witness)] = "failing_test" if origin in failing else "test"
            if not witness.is_inherited:
                shown_paths.add((witness.path, witness.entrances))

    found = []
    for (hunk, way), members in groups.items():
        explanation = blame.shown.get((hunk, way))
        # The author has seen what the change's own tests show. Another path or caller is
        # another case.
        cases: dict[tuple[bool, object], Case] = {}
        for witness, place in members:
            is_seen = explanation is None or (witness.path, witness.entrances) in shown_paths
            key = explanation and (witness.entrances, None if is_seen else witness.path)
            cases.setdefault((is_seen, key), []).append((witness, place))
        unseen = [case for (is_seen, _), case in cases.items() if not is_seen]
        seen = [case for (is_seen, _), case in cases.items() if is_seen]
        for case in _varied(unseen + seen)[:MAX_CASES]:
            found.append(blame.cause([witness for witness, _ in case], case[0][1]))
    return sorted(found, key=_urgency)


def _varied(cases: list[Case]) -> list[Case]:
    """Those that come from a further caller, or with further flags, go before the rest."""
    known: set[int] = set()
    first, rest = [], []
    for case in cases:
        if case[0][0].entrances <= known:
            rest.append(case)
        else:
            first.append(case)
        known |= case[0][0].entrances
    return first + rest


def _urgency(cause: Cause) -> tuple[object, ...]:
    """An accidental error is seldom meant, so it goes before a changed value."""
    witness = cause.witnesses[0]
    error = witness.contrast.error
    is_accident = error is not None and not error["is_deliberate"]
    return _rank(witness)[:2], bool(cause.explanation), not is_accident, _rank(witness)


def _rank(witness: Witness) -> tuple[bool, bool, float, int]:
    program = witness.program
    is_minor = witness.contrast.is_incidental()
    # Of two that are about as long, the earlier stays first: it came from a likelier edit.
    size = len(program.source) // 50 + 20 * (witness.contrast.kind == "other_error")
    return is_minor, not is_natural(witness), cost(program), size
