"""Child processes that end on time and leave nothing running."""

from __future__ import annotations

import os
import select
import signal
import subprocess
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

TAIL_BYTES = 4000


@dataclass
class Finished:
    code: int | None
    """None when the time ran out."""
    tail: str


def run(
    command: Sequence[str], cwd: Path, env: dict[str, str], seconds: float, grace: float = 0
) -> Finished:
    """With `grace`, a late process is interrupted, and has that long to end by itself."""
    with subprocess.Popen(
        command,
        cwd=cwd,
        env=env,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        start_new_session=True,
    ) as process:
        try:
            tail = _follow(process, seconds)
            code = process.returncode
            if code is None and grace:
                process.send_signal(signal.SIGINT)
                tail = (tail + _follow(process, grace))[-TAIL_BYTES:]
            return Finished(code, tail.decode(errors="replace"))
        finally:
            kill_group(process.pid)


def _follow(process: subprocess.Popen[bytes], seconds: float) -> bytes:
    """The end of what the process prints, until it or the time ends."""
    assert process.stdout is not None
    deadline = time.monotonic() + seconds
    tail = b""
    while time.monotonic() < deadline:
        if select.select([process.stdout], [], [], 0.1)[0]:
            chunk = os.read(process.stdout.fileno(), 1 << 16)
            if not chunk:
                break
            tail = (tail + chunk)[-TAIL_BYTES:]
        elif process.poll() is not None:
            # A process that it left behind holds the pipe open.
            break
    with suppress(subprocess.TimeoutExpired):
        process.wait(max(deadline - time.monotonic(), 0))
    return tail


def kill_group(leader: int) -> None:
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(leader, signal.SIGKILL)


class LineReader:
    """Whole lines from a pipe, with a time limit and a bound on their length."""

    def __init__(self, descriptor: int, limit: int) -> None:
        self._descriptor = descriptor
        self._limit = limit
        self._buffer = bytearray()

    def read(self, seconds: float) -> bytes | None:
        """None when the time ran out. Raises EOFError when no further line can come."""
        deadline = time.monotonic() + seconds
        while (end := self._buffer.find(b"\n")) < 0:
            left = deadline - time.monotonic()
            if left <= 0 or not select.select([self._descriptor], [], [], left)[0]:
                return None
            chunk = os.read(self._descriptor, 1 << 16)
            if not chunk or len(self._buffer) > self._limit:
                raise EOFError
            self._buffer += chunk
        line = bytes(self._buffer[:end])
        del self._buffer[: end + 1]
        return line
