"""The recording calls that the host edits into a temporary copy of a test."""

from __future__ import annotations

import builtins
import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from itertools import islice
from typing import Any

from .effects import Effects
from .guards import Output
from .literals import UnwritableError, Writer
from .protocol import Consumption, Recorded

MAX_YIELDS = 64
FIRST_YIELDS = 5

Names = dict[str, Any]


class CallSkippedError(Exception):
    pass


class Probe:
    """A test reaches it as `__testdecision__`."""

    def __init__(self, stdout: Output, before_call: Callable[[], None]) -> None:
        self.consumption: Consumption = "plain"
        self.has_reached_call = False
        self.warnings: list[warnings.WarningMessage] = []
        self.effects = Effects()
        self.module_names: Names = {}
        self.instead_of_call: Callable[[Names], None] | None = None
        self.after_call: Callable[[Names], None] | None = None
        """It sees the test's names and `result`, while the fixtures are still in place."""
        self._stdout = stdout
        self._before_call = before_call
        self._local_names: Names = {}
        self._sites: dict[int, list[Recorded | None]] = {}
        vars(builtins)["__testdecision__"] = self

    @contextmanager
    def calling(self, names: Names) -> Iterator[None]:
        """Marks the end of the set-up."""
        self.has_reached_call, self._local_names = True, dict(names)
        self._before_call()
        if self.instead_of_call:
            self.instead_of_call({**self.module_names, **names})
            raise CallSkippedError
        self._stdout.take()
        watching = self.effects.watching() if self.after_call else nullcontext()
        with warnings.catch_warnings(record=True) as self.warnings, watching:
            warnings.simplefilter("always")
            yield

    def leaves(self, names: Names) -> None:
        """In the place of `gives`, after a statement."""
        self._local_names = dict(names)
        self._finish(None)

    def gives(self, value: Any) -> None:
        if inspect.iscoroutine(value) or inspect.isasyncgen(value):
            # Most projects never need asyncio, which is slow to import.
            import asyncio

            return asyncio.run(self.gives_in_loop(value))
        with ExitStack() as entered:
            return self._finish(self._consume(value, entered))

    async def gives_in_loop(self, value: Any) -> None:
        if inspect.iscoroutine(value):
            self.consumption = "await"
            self._finish(await value)
        elif inspect.isasyncgen(value):
            self.consumption = "async_list"
            self._finish([item async for item in value])
        else:
            self.gives(value)

    def compare(self, site: int, value: Any, *expected: Any) -> None:
        """In the place of an assertion. Without `expected`, the test has none there yet."""
        seen: Recorded | None = None
        if not (expected and value == expected[0]):
            writer = Writer()
            try:
                text = writer.write(value)
                seen = {"site": site, "value": text, "imports": writer.import_names()}
            except UnwritableError:
                seen = {"site": site, "value": None, "imports": []}
        self._sites.setdefault(site, []).append(seen)

    def recorded(self) -> list[Recorded]:
        """For each site that saw another value than it expected: that value, if it was only one."""
        return [
            first if all(each == first for each in seen) else {**first, "value": None}
            for seen in self._sites.values()
            if (first := next(filter(None, seen), None))
        ]

    def _finish(self, result: Any) -> None:
        if self.after_call:
            self.after_call({**self.module_names, **self._local_names, "result": result})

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
