"""Runs programs on both commits at once."""

from __future__ import annotations

import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Literal, Optional

from ..layout import Layout
from ..protocol import Role
from ..pytest_run import file_of
from ..worker_link import STARTUP_SECONDS, WorkerLink
from .changes import Changes, first_line
from .messages import Execute, Flatten, Run, Watch, Watched
from .programs import Program

BASE, HEAD = 0, 1
MAX_FILES = 40
HASTY_SECONDS = 1
PATIENT_SECONDS = 4
ROLES: tuple[Role, Role] = ("base", "main")
Care = Literal["quick", "survey", "first", "isolated"]
"""`first` is a survey with time for imports, and `isolated` gives each program its own fork."""
Runs = tuple[Optional[Run], Optional[Run]]


class Commits:
    def __init__(self, layout: Layout, folder: str, changes: Changes, tests: list[str]) -> None:
        self._threads = ThreadPoolExecutor(2)
        self._links: dict[int, WorkerLink] = {}
        self._layout, self._folder, self._changes, self._tests = layout, folder, changes, tests
        self.count = 0

    def start(self, tests: list[list[str]]) -> None:
        """With the tests of each commit that are to become programs."""
        self._wanted = tests
        list(self._threads.map(self._start, (BASE, HEAD)))

    def _start(self, side: int) -> None:
        files = list(dict.fromkeys(map(file_of, self._wanted[side])))[:MAX_FILES]
        self._links[side] = WorkerLink(
            ROLES[side], self._layout, self._folder, "differences.side", files
        )
        paths = [file["new"] if side else file["old"] for file in self._changes.files]
        functions: list[Watched] = [
            {
                "file": index,
                "path": paths[index] or "",
                "name": name,
                "first": first_line(node),
                "last": node.end_lineno or 0,
            }
            for index, name, node in self._changes.watched[side]
        ]
        watch: Watch = {"op": "watch", "functions": functions, "test_files": self._tests}
        self._links[side].exchange(watch, STARTUP_SECONDS)

    def close(self) -> None:
        for link in self._links.values():
            link.close()
        self._threads.shutdown()

    def _ask(self, side: int, request: Flatten | Execute) -> Any:
        return self._links[side].exchange(request, request["seconds"] + STARTUP_SECONDS)

    def flatten(self, neighbours: int, seconds: float) -> list[list[Program]]:
        """Each commit's own version of its tests."""

        def read(side: int) -> list[Program]:
            request: Flatten = {
                "op": "flatten",
                "tests": self._wanted[side],
                "neighbours": neighbours * side,
                "seconds": seconds,
            }
            return [
                Program(each["source"], each["origin"], (*each["fixtures"],), (*each["marks"],))
                for each in (self._ask(side, request) if self._wanted[side] else [])
            ]

        return list(self._threads.map(read, (BASE, HEAD)))

    def run(self, programs: list[Program], deadline: float, care: Care = "quick") -> list[Runs]:
        request: Execute = {
            "op": "execute",
            "programs": [
                {
                    "source": each.source,
                    "origin": each.origin,
                    "fixtures": list(each.fixtures),
                    "marks": list(each.marks),
                }
                for each in programs
            ],
            "survey": care in ("first", "survey"),
            "isolate": care == "isolated",
            "seconds_each": PATIENT_SECONDS if care in ("first", "isolated") else HASTY_SECONDS,
            "seconds": max(deadline - time.monotonic(), 0),
        }
        self.count += len(programs)
        base, head = self._threads.map(lambda side: self._ask(side, request), (BASE, HEAD))
        return list(zip(base, head))
