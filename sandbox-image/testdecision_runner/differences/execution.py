"""Runs one program, and notes all that its user could see."""

from __future__ import annotations

import ast
import linecache
import random
import signal
import sys
import time
import traceback
import warnings
from collections.abc import Generator
from itertools import count, islice
from types import ModuleType
from typing import Any

from .. import places
from ..failures import is_in_project, unwrapped
from ..guards import Guards, Stopped
from .following import Follower
from .messages import PRINTED, RETURNED, WARNED, Failed, Run, Sight
from .programs import is_future
from .survey import NOTE, Surveyor
from .views import MAX_ITEMS, MODULE, SUBJECT, steady, views

SEE, FAIL = "__testdecision_see__", "__testdecision_fail__"
FILE = str(places.TEMP / f"{MODULE}.py")
MAX_SIGHTS = 80
WAITING = 6
"""How many times its own limit a program may take by the clock."""
TODAY = time.time() // 86400 * 86400


def _call(function: str, statement: ast.stmt, *arguments: ast.expr) -> ast.expr:
    line = ast.Constant(statement.lineno)
    return ast.Call(ast.Name(function, ast.Load()), [line, *arguments], [])


def _watched(body: list[ast.stmt]) -> list[ast.stmt]:
    """Each dropped or assigned value is reported, and so is the error of an outermost statement."""
    for node in ast.walk(ast.Module(body, [])):
        if isinstance(node, ast.Expr) and not isinstance(node.value, (ast.Constant, ast.Yield)):
            node.value = _call(SEE, node, node.value, ast.Constant(""))
    guarded: list[ast.stmt] = []
    for statement in body:
        is_assignment = isinstance(statement, ast.Assign)
        if isinstance(statement, ast.Assign) and isinstance(statement.targets[0], ast.Name):
            name = ast.Constant(statement.targets[0].id)
            statement.value = _call(SEE, statement, statement.value, name)
        report = ast.Expr(_call(FAIL, statement, ast.Constant(is_assignment)))
        attempt = ast.Try([statement], [ast.ExceptHandler(None, None, [report])], [], [])
        guarded.append(statement if is_future(statement) else ast.copy_location(attempt, statement))
    return guarded


class _EndedError(BaseException):
    pass


class Execution:
    def __init__(self, follower: Follower, guards: Guards, seconds: float) -> None:
        self._follower, self._guards, self._seconds = follower, guards, seconds
        self._sights: list[Sight] = []

    def run(self, source: str, fixtures: dict[str, object], is_surveyed: bool) -> Run | None:
        """None if it took too long, or did what a test should not."""
        surveyor, tree = Surveyor(self._follower), ast.parse(source)
        tree.body = _watched((surveyor.visit(tree) if is_surveyed else tree).body)
        code = compile(ast.fix_missing_locations(tree), FILE, "exec", dont_inherit=True)
        module = sys.modules[MODULE] = ModuleType(MODULE)
        names = vars(module)
        names.update(fixtures, __file__=FILE)
        names.update({SEE: self._see, FAIL: self._fail, NOTE: surveyor.note})
        linecache.cache[FILE] = (len(source), None, (source + "\n").splitlines(True), FILE)
        modules = set(sys.modules)
        random.seed(0)
        # Both commits see the same clock, which still moves for code that waits on it.
        clock = count(TODAY, 0.001)
        time.time = clock.__next__
        self._guards.clear()
        started = time.process_time()
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always")
            try:
                self._arm()
                with self._follower.following(is_surveyed):
                    exec(code, names)
                self._see_rest(names, [each.category for each in warned])
            except (Stopped, _EndedError):
                pass
            finally:
                signal.setitimer(signal.ITIMER_VIRTUAL, 0)
                self._guards.disarm()
            seconds = time.process_time() - started
            survey = surveyor.result() if is_surveyed else None
        if self._guards.objection:
            return None
        return {
            "sights": self._sights,
            "arcs": [list(arc) for arc in sorted(self._follower.arcs)],
            "results": self._follower.results,
            "reads_clock": next(clock) != TODAY,
            "seconds": seconds,
            "survey": survey,
            "imported": [name for name in sys.modules if name not in modules],
        }

    def _arm(self) -> None:
        """The limit is on the processor's time, so that a busy machine stops no program."""
        self._guards.arm(WAITING * self._seconds)
        signal.signal(signal.SIGVTALRM, lambda *_: signal.raise_signal(signal.SIGALRM))
        signal.setitimer(signal.ITIMER_VIRTUAL, self._seconds, 0.01)

    def _add(self, line: int, name: str, seen: dict[str, str], error: Failed | None = None) -> None:
        self._sights.append({"line": line, "name": name, "views": seen, "error": error})

    def _see(self, line: int, value: Any, name: str) -> Any:
        if len(self._sights) >= MAX_SIGHTS:
            return value
        caught = sys.exc_info()[1]
        if caught and not is_in_project(caught):
            # This commit lacks the name or the parameter, so no user relies on the error.
            seen = {}
        elif not name and isinstance(value, Generator):
            items = views(list(islice(value, MAX_ITEMS)))
            seen = {view.replace(SUBJECT, f"list({SUBJECT})"): text for view, text in items.items()}
        else:
            # Looking at a value is no part of the program's path.
            tracer = sys.gettrace()
            sys.settrace(None)
            seen = views(value)
            sys.settrace(tracer)
        self._add(line, name, seen)
        return value

    def _fail(self, line: int, is_fatal: bool) -> None:
        error = sys.exc_info()[1]
        if error is None or isinstance(error, Stopped):
            raise Stopped
        self._add(line, "", {}, self._describe(error))
        if is_fatal:
            raise _EndedError

    def _describe(self, error: BaseException) -> Failed:
        frames = list(traceback.walk_tb(unwrapped(error).__traceback__))
        watched = ((self._follower.function_of(frame.f_code), line) for frame, line in frames)
        passed = [[function["file"], line] for function, line in watched if function]
        file, line = frames[-1][0].f_code.co_filename, frames[-1][1]
        is_raise = linecache.getline(file, line).lstrip().startswith("raise")
        try:
            message = steady(str(error))[:200]
        except Exception:
            message = ""
        return {
            "kinds": [kind.__name__ for kind in type(error).__mro__],
            "message": message,
            "is_deliberate": is_raise and places.is_in_repository(file),
            "place": passed[-1] if passed else None,
        }

    def _see_rest(self, names: dict[str, Any], warned: list[type[Warning]]) -> None:
        """What calls have done to their arguments and to doubles, and what they have said."""
        for name, value in sorted(names.items()):
            if type(value) in (list, dict, set) and not name.startswith("__"):
                self._add(RETURNED, name, views(value))
            elif type(value).__module__ == "unittest.mock" and hasattr(value, "mock_calls"):
                self._add(RETURNED, f"{name}.mock_calls", views(value.mock_calls))
        kinds = sorted({each.__name__ for each in warned} - {"ResourceWarning"})
        self._add(WARNED, "", {SUBJECT: repr(kinds)})
        self._add(PRINTED, "", {SUBJECT: steady(repr(self._guards.stdout.take()))})
