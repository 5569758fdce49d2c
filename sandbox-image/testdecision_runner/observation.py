"""What a candidate's call did, reduced to the part that is the same every time."""

from __future__ import annotations

import dis
import re
import sys
import warnings
from dataclasses import dataclass, field
from types import TracebackType
from typing import Any

import pytest

from . import places
from .checks import Check, Describer, holds
from .execution import Candidate, Run
from .guards import Guards
from .literals import UnwritableError, Writer, is_portable
from .protocol import Observed, RaisedError

MAX_MESSAGE = 60
MAX_CHECKS = 8
CLAUSE = re.compile(r".{12,}?(?= [(<]|[,:;.] )")
RAISE = dis.opmap["RAISE_VARARGS"]
# Subjects that stand for something other than an expression.
MESSAGE, PRINTED = "<message>", "<printed>"


@dataclass
class Observation:
    writer: Writer = field(default_factory=Writer)
    checks: list[Check] = field(default_factory=list)
    error: type[BaseException] | None = None
    message: str = ""
    printed: str = ""
    warning: type[Warning] | None = None
    expected: list[Any] = field(default_factory=list)

    def facts(self) -> dict[str, Any]:
        """By subject, so that two observations can be compared."""
        facts = {
            f"type({check.subject})"
            if check.relation == "instance"
            else check.subject: check.expected
            for check in self.checks
        }
        return {**facts, MESSAGE: self.message, PRINTED: self.printed}

    def is_met_by(self, run: Run, guards: Guards) -> bool:
        if self.error is not None:
            is_raised = run.has_reached_call and isinstance(run.error, self.error)
            return is_raised and self.message in str(run.error)
        if run.error is not None or (self.printed and guards.stdout.getvalue() != self.printed):
            return False
        return all(holds(c, value, run.namespace) for c, value in zip(self.checks, self.expected))

    def to_message(self, candidate: Candidate, unstable: set[str]) -> Observed:
        return {
            "raises": self.writer.name(self.error) if self.error else None,
            "warns": self.writer.name(self.warning) if self.warning else None,
            "checks": [
                {"subject": check.subject, "relation": check.relation, "expected": check.expected}
                for check in self.checks
            ],
            "message": self.message,
            "printed": self.printed,
            "imports": [[_public_home(kind), name] for name, kind in self.writer.imports.items()],
            "consumption": candidate.consumption,
            "needs_scratch": candidate.needs_scratch,
            "needs_loop": candidate.needs_loop,
            "unstable": sorted(unstable),
        }


def observe(
    candidate: Candidate, watch: list[str], unstable: set[str], guards: Guards
) -> Observation:
    """Raises UnwritableError when no test could state what happened."""
    seen = Observation()
    earlier: list[Check] = []

    def describe(run: Run, subjects: list[str]) -> list[Check]:
        describer = Describer(run.namespace, unstable, seen.writer)
        return [check for subject in subjects for check in describer.describe(subject)]

    def record(run: Run) -> None:
        printed = guards.stdout.take()
        if run.error is not None:
            seen.error = type(run.error)
            seen.message = "" if MESSAGE in unstable else _start_of(str(run.error))
            return
        seen.printed = printed if PRINTED not in unstable and is_portable(printed) else ""
        result = run.namespace["result"]
        state = describe(run, [s for s in watch if run.namespace.get(s, seen) is not result])
        changed = [check for check in state if check not in earlier]
        if result is None and (changed or seen.printed or caught):
            checks = changed
        elif result is None and not candidate.returns_value:
            # For a procedure, the news is that nothing changed.
            checks = [c for c in state if c.relation != "instance"][:3] or describe(run, ["result"])
        else:
            checks = describe(run, ["result"]) + changed
        names = {"pytest": pytest, **seen.writer.imports}
        for check in checks[:MAX_CHECKS]:
            value = eval(check.expected, names)
            if holds(check, value, run.namespace):
                seen.checks.append(check)
                seen.expected.append(value)

    if watch:
        # A run of its own, because reading a property can change an object.
        candidate.run(lambda run: earlier.extend(describe(run, watch)), skip_call=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        candidate.run(record)
    for warning in caught:
        if not issubclass(warning.category, (UserWarning, DeprecationWarning, FutureWarning)):
            # Such as NumPy's overflow: a sign of an input that makes no sense.
            raise UnwritableError
        seen.warning = warning.category
    return seen


def describe_error(error: BaseException, file: str) -> RaisedError:
    lines = [frame.tb_lineno for frame in _frames(error) if _file_of(frame) == file]
    return {
        "kind": type(error).__name__,
        "message": _start_of(_text_of(error), 120),
        "line": lines[-1] if lines else None,
    }


def is_in_project(error: BaseException) -> bool:
    return any(places.is_in_repository(_file_of(frame)) for frame in _frames(error))


def is_deliberate(error: BaseException) -> bool:
    """Whether it comes from a `raise` or an exit in the project's own code."""
    last = _frames(error)[-1]
    is_raise = last.tb_frame.f_code.co_code[last.tb_lasti] == RAISE
    is_exit = isinstance(error, SystemExit) and is_in_project(error)
    return is_exit or (is_raise and places.is_in_repository(_file_of(last)))


def _frames(error: BaseException) -> list[TracebackType]:
    frames = []
    traceback = error.__traceback__
    while traceback is not None:
        frames.append(traceback)
        traceback = traceback.tb_next
    return frames


def _file_of(frame: TracebackType) -> str:
    return frame.tb_frame.f_code.co_filename


def _text_of(error: BaseException) -> str:
    try:
        return str(error)
    except Exception:
        return ""


def _start_of(message: str, limit: int = MAX_MESSAGE) -> str:
    """The first line, up to the last clause or word that is within the limit and portable."""
    whole = message.strip().partition("\n")[0]
    line = whole[: limit + 1]
    while line and (len(line) > limit or not is_portable(line)):
        line = line.rpartition(" ")[0]
    if line != whole and (clause := CLAUSE.match(line)):
        line = clause.group()
    return line.strip()


def _public_home(kind: type) -> str:
    """The shortest module path under which the class can be imported."""
    parts = kind.__module__.split(".")
    homes = (".".join(parts[: count + 1]) for count in range(len(parts)))
    return next(home for home in homes if getattr(sys.modules.get(home), kind.__name__, 0) is kind)
