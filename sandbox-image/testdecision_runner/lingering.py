"""Finds the tests that leave something behind which keeps Python from exiting."""

from __future__ import annotations

import atexit
import os
import sys
import threading
from collections.abc import Callable, Collection, Generator, Iterator
from contextlib import contextmanager
from typing import Any

import pytest

from .pytest_run import file_of

EXIT_SECONDS = 5


class Lingering:
    """A pytest plugin. It notes which test, or which file's import, has started what."""

    def __init__(self, files: Collection[str]) -> None:
        self._files = files
        self._starters: dict[Any, str] = {}
        self._with_exit_handlers: list[str] = []

    @pytest.hookimpl(hookwrapper=True)
    def pytest_make_collect_report(self, collector: Any) -> Generator[None, None, None]:
        with self._watching(collector.nodeid):
            yield

    @pytest.hookimpl(hookwrapper=True)
    def pytest_runtest_protocol(self, item: pytest.Item) -> Generator[None, None, None]:
        with self._watching(item.nodeid):
            yield

    def watch_exit(self, blame: Callable[[list[str]], None]) -> None:
        """Only a real exit shows what holds it up: the threads of a pool, for one, end with it."""

        def give_up() -> None:
            running = [self._starters[each] for each in _running() if each in self._starters]
            blame(running or self._with_exit_handlers)
            os._exit(1)

        timer = threading.Timer(EXIT_SECONDS, give_up)
        timer.daemon = True
        timer.start()

    @contextmanager
    def _watching(self, node_id: str) -> Iterator[None]:
        if file_of(node_id) not in self._files:
            yield
            return
        before, handlers = _running(), atexit._ncallbacks()
        yield
        for each in _running() - before:
            self._starters.setdefault(each, node_id)
        if atexit._ncallbacks() > handlers:
            self._with_exit_handlers.append(node_id)


def _running() -> set[Any]:
    """The threads and processes for which an exit waits."""
    processes = sys.modules.get("multiprocessing")
    started = [*threading.enumerate(), *(processes.active_children() if processes else ())]
    return {each for each in started if not each.daemon}
