"""Runs tasks in forked children, so that a task which hangs or crashes costs only itself."""

from __future__ import annotations

import json
import math
import mmap
import os
import resource
import shutil
import struct
import time
from collections.abc import Callable, Sequence
from contextlib import suppress

from . import Message, places, processes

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
    one_each: bool = False,
    deadline: float = math.inf,
) -> list[Message]:
    """The tasks' results in order, for as many as start before the deadline.

    A task is lost when it ends its process or has no beat for `limit` seconds. `on_loss` then
    gives its result, from the note of its last beat.
    """
    results: list[Message] = []
    while len(results) < len(tasks) and time.monotonic() < deadline:
        share = tasks[len(results) :][: 1 if one_each else None]
        pulse = Pulse()
        finished = _run_child(share, pulse, limit, deadline)
        results += finished
        if len(finished) < len(share) and time.monotonic() < deadline:
            results.append(on_loss(pulse.last()[1]))
    return results


def _run_child(tasks: Sequence[Task], pulse: Pulse, limit: float, deadline: float) -> list[Message]:
    reading, writing = os.pipe()
    # A task can write to the pipe too, so only a line that starts with this is a result.
    seal = os.urandom(8).hex().encode()
    temporary_files = set(os.listdir(places.TEMP))
    pulse.beat()
    child = os.fork()
    if child == 0:
        try:
            _detach(reading, writing)
            itself = os.getpid()
            for task in tasks:
                pulse.beat()
                result = json.dumps(task(pulse))
                # A task that forks must not answer twice.
                if os.getpid() != itself:
                    break
                os.write(writing, seal + result.encode() + b"\n")
        finally:
            os._exit(0)
    os.close(writing)
    with suppress(OSError):
        os.setpgid(child, child)
    reader = processes.LineReader(reading, MAX_RESULT_BYTES)
    results: list[Message] = []
    with suppress(EOFError, ValueError):
        while len(results) < len(tasks):
            left = min(pulse.last()[0] + limit + GRACE_SECONDS, deadline) - time.monotonic()
            if (line := reader.read(left)) is not None:
                if not line.startswith(seal):
                    break
                result = json.loads(line[len(seal) :])
                if not isinstance(result, dict):
                    break
                results.append(result)
            elif left <= 0:
                break
    processes.kill_group(child)
    os.waitpid(child, 0)
    os.close(reading)
    # A child that was killed has not cleaned up, and may have filled the disk.
    for name in set(os.listdir(places.TEMP)) - temporary_files:
        shutil.rmtree(places.TEMP / name, ignore_errors=True)
        with suppress(OSError):
            os.unlink(places.TEMP / name)
    return results


def _detach(parents_end: int, own_end: int) -> None:
    os.setpgid(0, 0)
    for descriptor in (parents_end, *private_descriptors):
        os.close(descriptor)
    private_descriptors[:] = [own_end]
    nowhere = os.open(os.devnull, os.O_RDWR)
    for descriptor in (0, 1, 2):
        os.dup2(nowhere, descriptor)
    with suppress(OSError, ValueError), open("/proc/self/statm") as sizes:
        in_use = int(sizes.read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (in_use + SPARE_MEMORY_BYTES,) * 2)
