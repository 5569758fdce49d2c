"""Runs tasks in forked children, so that a task which hangs or crashes costs only itself."""

from __future__ import annotations

import json
import math
import mmap
import os
import resource
import select
import shutil
import struct
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

from . import Message, places, processes

CORES = int(os.environ["TESTDECISION_CORES"])
MAX_RESULT_BYTES = 1 << 20
SPARE_MEMORY_BYTES = 1 << 30
# Time for a task to notice its own limit before it is killed.
GRACE_SECONDS = 0.3
_STATE = struct.Struct("dq")


class Pulse:
    """Memory shared with the parent, in which a child shows that it is still making progress."""

    def __init__(self) -> None:
        self._memory = mmap.mmap(-1, _STATE.size)

    def beat(self, note: int = -1, patience: float = 0) -> None:
        """With `patience`, the next beat is due that many seconds later than usual."""
        _STATE.pack_into(self._memory, 0, time.monotonic() + patience, note)

    def last(self) -> tuple[float, int]:
        moment, note = _STATE.unpack_from(self._memory)
        return moment, note


Task = Callable[[Pulse], Message]
private_descriptors: list[int] = []
"""Closed in every child."""


def in_forks(
    tasks: Sequence[Task],
    limit: float,
    on_loss: Callable[[int], Message],
    *,
    forks: int = 1,
    side_by_side: bool = False,
    deadline: float = math.inf,
) -> Iterator[tuple[int, Message]]:
    """The index and result of each task that ends before the deadline. They share `forks` children.

    A task is lost when it ends its process or has no beat for `limit` seconds. `on_loss` then
    gives its result, from the note of its last beat, and a new child takes the tasks after it.
    """
    size = max(1, math.ceil(len(tasks) / max(forks, 1)))
    waiting = deque(range(len(tasks))[first : first + size] for first in range(0, len(tasks), size))
    running: list[_Child] = []
    temporary_files = set(os.listdir(places.TEMP))
    try:
        while (waiting or running) and time.monotonic() < deadline:
            while waiting and len(running) < (CORES if side_by_side else 1):
                running.append(_Child(tasks, waiting.popleft(), limit, running))
            due = min(deadline, *(child.due() for child in running))
            ready = select.select(running, [], [], max(due - time.monotonic(), 0))[0]
            for child in running.copy():
                if child in ready:
                    yield from child.read()
                if child.share and not child.is_broken and time.monotonic() < child.due():
                    continue
                running.remove(child)
                child.end()
                if not running:
                    _tidy_up(temporary_files)
                if child.share:
                    waiting.extendleft(filter(None, [child.share[1:]]))
                    yield child.share[0], on_loss(child.pulse.last()[1])
    finally:
        for child in running:
            child.end()
        _tidy_up(temporary_files)


def in_a_fork(task: Task, limit: float, on_loss: Callable[[int], Message]) -> Message:
    return dict(in_forks([task], limit, on_loss))[0]


class _Child:
    def __init__(
        self, tasks: Sequence[Task], share: range, limit: float, siblings: list[_Child]
    ) -> None:
        self.share = share
        """The tasks that it has yet to answer for."""
        self.is_broken = False
        self.pulse = Pulse()
        self._limit = limit
        # A task can write to the pipe too, so only a line that starts with this is a result.
        self._seal = os.urandom(8).hex().encode()
        self._buffer = b""
        self._reading, writing = os.pipe()
        self.pulse.beat()
        self._id = os.fork()
        if self._id == 0:
            try:
                _detach([child.fileno() for child in (self, *siblings)], writing)
                self._work([tasks[index] for index in share], writing)
            finally:
                os._exit(0)
        os.close(writing)
        with suppress(OSError):
            os.setpgid(self._id, self._id)

    def fileno(self) -> int:
        return self._reading

    def due(self) -> float:
        return self.pulse.last()[0] + self._limit + GRACE_SECONDS

    def read(self) -> Iterator[tuple[int, Message]]:
        chunk = os.read(self._reading, 1 << 16)
        *lines, self._buffer = (self._buffer + chunk).split(b"\n")
        self.is_broken = not chunk or len(self._buffer) > MAX_RESULT_BYTES
        for index, line in zip(self.share, lines):
            result = None
            with suppress(ValueError):
                result = line.startswith(self._seal) and json.loads(line[len(self._seal) :])
            if not isinstance(result, dict):
                self.is_broken = True
                return
            self.share = self.share[1:]
            yield index, result

    def end(self) -> None:
        processes.kill_group(self._id)
        os.waitpid(self._id, 0)
        os.close(self._reading)

    def _work(self, tasks: list[Task], writing: int) -> None:
        itself = os.getpid()
        for task in tasks:
            self.pulse.beat()
            result = json.dumps(task(self.pulse))
            # A task that forks must not answer twice.
            if os.getpid() != itself:
                break
            os.write(writing, self._seal + result.encode() + b"\n")


def _tidy_up(kept: set[str]) -> None:
    """A child that was killed has not cleaned up, and may have filled the disk."""
    for name in set(os.listdir(places.TEMP)) - kept:
        shutil.rmtree(places.TEMP / name, ignore_errors=True)
        with suppress(OSError):
            os.unlink(places.TEMP / name)


def _detach(parents_ends: list[int], own_end: int) -> None:
    os.setpgid(0, 0)
    for descriptor in (*parents_ends, *private_descriptors):
        os.close(descriptor)
    private_descriptors[:] = [own_end]
    nowhere = os.open(os.devnull, os.O_RDWR)
    for descriptor in (0, 1, 2):
        os.dup2(nowhere, descriptor)
    with suppress(OSError, ValueError), open("/proc/self/statm") as sizes:
        in_use = int(sizes.read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (in_use + SPARE_MEMORY_BYTES,) * 2)
