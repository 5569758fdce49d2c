"""Keeps candidates from doing what a unit test should not.

This is about the quality of tests, which will run on their maintainers' machines. The container,
not this module, is the security boundary.
"""

from __future__ import annotations

import io
import os
import signal
import sys
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

from . import places

MAX_OUTPUT = 1 << 16
WRITING = os.O_WRONLY | os.O_RDWR | os.O_CREAT | os.O_APPEND
OUTWARD_EVENTS = {
    "os.exec",
    "os.fork",
    "os.kill",
    "os.killpg",
    "os.posix_spawn",
    "os.system",
    "socket.connect",
    "socket.getaddrinfo",
    "socket.gethostbyname",
    "socket.sendto",
    "subprocess.Popen",
    "webbrowser.open",
}
# For each event, how many of its first arguments are paths that it changes.
FILE_EVENTS = {
    "os.chmod": 1,
    "os.chown": 1,
    "os.link": 2,
    "os.mkdir": 1,
    "os.remove": 1,
    "os.rename": 2,
    "os.rmdir": 1,
    "os.symlink": 2,
    "os.truncate": 1,
    "os.utime": 1,
    "shutil.rmtree": 1,
    "sqlite3.connect": 1,
}


def has_effect(event: str, arguments: tuple[Any, ...]) -> bool:
    """Whether another process could notice what this audit event tells of."""
    if event in FILE_EVENTS or (event == "open" and arguments[2] & WRITING):
        path = arguments[0]
        return not (isinstance(path, int) or path == os.devnull or "__pycache__" in str(path))
    return event in OUTWARD_EVENTS or event == "socket.bind"


class Stopped(BaseException):
    """Ends a candidate. `except Exception` in the code under test does not catch it."""


class Output(io.StringIO):
    def write(self, text: str) -> int:
        if self.tell() > MAX_OUTPUT:
            raise Stopped
        return super().write(text)

    def take(self) -> str:
        text = self.getvalue()
        if text:
            self.seek(0)
            self.truncate()
        return text


class Guards:
    """There is one for each forked child, since an audit hook cannot be removed."""

    def __init__(self) -> None:
        self.stdout, self.stderr = Output(), Output()
        self.objection: str | None = None
        """Kept apart from the exception, which the code under test may swallow."""
        self.forbidden_events: Collection[str] = ()
        self._is_armed = False
        sys.stdout, sys.stderr = self.stdout, self.stderr
        sys.dont_write_bytecode = True
        sys.addaudithook(self._audit)
        signal.signal(signal.SIGALRM, lambda *_: self._object("time"))

    def arm(self, seconds: float) -> None:
        self.objection = None
        self.stdout.take()
        self.stderr.take()
        self._is_armed = True
        signal.setitimer(signal.ITIMER_REAL, seconds, 0.01)

    def disarm(self) -> None:
        self._is_armed = False
        signal.setitimer(signal.ITIMER_REAL, 0)

    @contextmanager
    def paused(self) -> Iterator[None]:
        """For the project's own fixtures, which may do what a candidate may not."""
        was_armed, self._is_armed = self._is_armed, False
        timer = signal.setitimer(signal.ITIMER_REAL, 0)
        try:
            yield
        finally:
            self._is_armed = was_armed
            signal.setitimer(signal.ITIMER_REAL, *timer)

    def _object(self, objection: str) -> None:
        if self._is_armed:
            self.objection = self.objection or objection
            raise Stopped

    def _audit(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open":
            if isinstance(arguments[0], int) and arguments[0] <= 2:
                # A small number passed as a path would close one of pytest's own streams.
                self._object("outside")
            if arguments[2] & WRITING:
                self._check_write(arguments[0])
        elif event in FILE_EVENTS:
            for path in arguments[: FILE_EVENTS[event]]:
                self._check_write(path)
        elif event in OUTWARD_EVENTS:
            self._object("outside")
        elif event in self.forbidden_events:
            self._object("tampering")

    def _check_write(self, path: Any) -> None:
        if isinstance(path, int) or path in (os.devnull, ":memory:"):
            return
        path = os.fsdecode(path)
        if not os.path.abspath(path).startswith(str(places.TEMP)):
            self._object("outside" if os.path.isabs(path) else "working_folder")
