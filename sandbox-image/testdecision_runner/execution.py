"""One run of a candidate: its fixtures, its setup and its call."""

from __future__ import annotations

import ast
import functools
import inspect
import os
import shutil
import tempfile
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from itertools import islice, product
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import pytest

from .fixtures import Fixtures
from .guards import Guards, Stopped
from .protocol import Consumption, Probe

MAX_YIELDS = 64
FIRST_YIELDS = 5
STAND_INS = {"capsys", "monkeypatch", "tmp_path"}


@dataclass
class Run:
    namespace: dict[str, Any]
    error: BaseException | None = None
    has_reached_call: bool = False


class Candidate:
    def __init__(self, probe: Probe, guards: Guards, fixtures: Fixtures) -> None:
        self.is_written = probe["written"] is not None
        self.consumption: Consumption = "plain"
        self.returns_value: bool = probe["returns_value"]
        self.needs_scratch = False
        self._probe = probe
        self._guards = guards
        self._fixtures = fixtures
        self.setup = compile(probe["setup"], "<candidate>", "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT)
        self._call = None if self.is_written else compile(probe["call"], "<candidate>", "eval")
        self.needs_loop = bool(self.setup.co_flags & inspect.CO_COROUTINE)
        """All of it runs inside one event loop, and not only a coroutine that the call gives."""

    def run(
        self,
        then: Callable[[Run], Any] | None = None,
        *,
        skip_call: bool = False,
        before_call: Callable[[], None] | None = None,
    ) -> Run:
        """`then` sees the run while its fixtures are still in place."""
        run = Run({})
        with ExitStack() as cleanup:
            if self.is_written or self._probe["fixtures"] or self._fixtures.has_autouse():
                cleanup.callback(self._unguarded, self._fixtures.end)
                self._unguarded(self._fixtures.begin)
            steps = self._steps(run, cleanup, then, skip_call, before_call)
            if self.needs_loop:
                _wait_for(steps)
            else:
                # Without a loop it never suspends, so one step takes it to its end.
                with suppress(StopIteration):
                    steps.send(None)
        return run

    async def _steps(
        self,
        run: Run,
        cleanup: ExitStack,
        then: Callable[[Run], Any] | None,
        skip_call: bool,
        before_call: Callable[[], None] | None,
    ) -> None:
        with ExitStack() as entered:
            try:
                run.namespace = namespace = dict(_imported(self._probe["imports"]))
                if self.needs_scratch:
                    self._fixture("monkeypatch", cleanup).chdir(self._fixture("tmp_path", cleanup))
                for name in self._probe["fixtures"]:
                    namespace[name] = self._fixture(name, cleanup)
                if (awaiting := eval(self.setup, namespace)) is not None:
                    await awaiting
                run.has_reached_call = True
                if before_call:
                    before_call()
                if self._call is None:
                    self._run_written(namespace, cleanup)
                elif not skip_call:
                    self._guards.stdout.take()
                    value = eval(self._call, namespace)
                    if (pending := self._pending(value)) is None:
                        namespace["result"] = self._consume(value, entered)
                    else:
                        namespace["result"] = (
                            await pending if self.needs_loop else _wait_for(pending)
                        )
            except BaseException as error:
                run.error = error
            if then and not isinstance(run.error, Stopped):
                then(run)

    def _unguarded(self, work: Callable[[], Any]) -> Any:
        with self._guards.paused():
            return work()

    def _fixture(self, name: str, cleanup: ExitStack) -> Any:
        """The common fixtures have stand-ins, which cost far less than pytest's own."""
        if name == "tmp_path":
            folder = tempfile.mkdtemp()
            # It removes files by relative names, which the guards would take for the project's.
            remove = functools.partial(shutil.rmtree, os.path.abspath(folder), ignore_errors=True)
            cleanup.callback(self._unguarded, remove)
            return Path(folder)
        if name == "monkeypatch":
            return cleanup.enter_context(pytest.MonkeyPatch.context())
        if name == "capsys":
            stdout, stderr = self._guards.stdout, self._guards.stderr
            return SimpleNamespace(
                readouterr=lambda: SimpleNamespace(out=stdout.take(), err=stderr.take())
            )
        return self._unguarded(lambda: self._fixtures.get(name))

    def _run_written(self, namespace: dict[str, Any], cleanup: ExitStack) -> None:
        written = self._probe["written"]
        assert written is not None
        test = namespace[written["function"]]
        cases = _cases(test)
        for given in cases if written["case"] is None else [cases[written["case"]]]:
            fixtures = {
                name: self._fixture(name, cleanup)
                for name in _fixture_names(test)
                if name not in given
            }
            if inspect.isawaitable(value := test(**given, **fixtures)):
                _wait_for(value)

    def _pending(self, value: Any) -> Awaitable[Any] | None:
        if inspect.iscoroutine(value):
            self.consumption = "await"
            return value
        if inspect.isasyncgen(value):
            self.consumption = "async_list"
            return _collect(value)
        return None

    def _consume(self, value: Any, entered: ExitStack) -> Any:
        if type(value).__name__ == "_GeneratorContextManager":
            self.consumption = "enter"
            return entered.enter_context(value)
        if isinstance(value, Iterator) and not hasattr(value, "read"):
            if self.consumption == "first":
                return list(islice(value, FIRST_YIELDS))
            is_first_run, self.consumption = self.consumption == "plain", "list"
            items = list(islice(value, MAX_YIELDS + 1))
            if len(items) > MAX_YIELDS and is_first_run:
                self.consumption = "first"
                return items[:FIRST_YIELDS]
            return items
        return value


@functools.lru_cache(maxsize=64)
def _imported(imports: str) -> dict[str, Any]:
    namespace: dict[str, Any] = {"__name__": "test_candidate"}
    exec(imports, namespace)
    return namespace


def _fixture_names(test: Callable[..., Any]) -> list[str]:
    code = inspect.unwrap(test).__code__
    # `mock.patch` fills the first parameters itself.
    patched = sum(not p.attribute_name for p in getattr(test, "patchings", ()))
    return list(code.co_varnames[patched : code.co_argcount])


def _cases(test: Callable[..., Any]) -> list[dict[str, Any]]:
    axes = []
    for mark in getattr(test, "pytestmark", ()):
        if mark.name == "parametrize":
            names, rows = mark.args[:2]
            names = names.replace(",", " ").split() if isinstance(names, str) else names
            axes.append([dict(zip(names, _row_values(row, len(names)))) for row in rows])
    return [{k: v for part in parts for k, v in part.items()} for parts in product(*axes)]


def _row_values(row: Any, width: int) -> Any:
    if type(row).__name__ == "ParameterSet":
        return row.values
    return [row] if width == 1 else row


def _wait_for(awaitable: Awaitable[Any]) -> Any:
    # Most projects never need asyncio, which is slow to import.
    import asyncio

    async def wait() -> Any:
        return await awaitable

    return asyncio.run(wait())


async def _collect(items: AsyncIterator[Any]) -> list[Any]:
    return [item async for item in items]
