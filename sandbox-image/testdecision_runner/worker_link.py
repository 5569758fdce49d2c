"""The supervisor's side of a worker: a process that holds the imported project."""

from __future__ import annotations

import json
import os
import subprocess
import time
from collections.abc import Mapping, Sequence

from . import places, processes, trees
from .layout import Layout
from .protocol import FocusChoice, Role, WorkerRequest

MAX_REPLY_BYTES = 32 << 20
STARTUP_SECONDS = 120
# The twin differs from the main worker in all that a test must not depend on.
ENVIRONMENTS = {
    "main": {"PYTHONHASHSEED": "0"},
    "base": {"PYTHONHASHSEED": "0"},
    "twin": {"PYTHONHASHSEED": "3", "TZ": "XXX-9:30"},
}
# Collecting it loads the folder's conftest.py files and finds its package.
HOST_TEST = "def test_host(): pass\n"


class WorkerError(Exception):
    pass


class WorkerLink:
    def __init__(
        self,
        role: Role,
        layout: Layout,
        test_folder: str,
        module: str = "worker",
        files: Sequence[str] = (),
        seconds: float = STARTUP_SECONDS,
    ) -> None:
        """It collects `files` as well."""
        tree = places.BASE if role == "base" else places.HEAD
        host_test = layout.home(tree) / test_folder / f"test_testdecision_{role}.py"
        trees.write(host_test, HOST_TEST)
        worker_input, self._requests = os.pipe()
        self._replies, worker_output = os.pipe()
        self._reader = processes.LineReader(self._replies, MAX_REPLY_BYTES)
        self._log = places.TEMP / f"{role}.log"
        self._focus_id: int | None = None
        with self._log.open("wb") as log:
            self._process = subprocess.Popen(
                [
                    places.PYTHON,
                    "-m",
                    f"{__package__}.{module}",
                    str(host_test),
                    *(os.path.join(".", file) for file in files),
                ],
                cwd=layout.home(tree),
                env={
                    **layout.environment(tree),
                    **ENVIRONMENTS[role],
                    "TESTDECISION_PIPES": f"{worker_input} {worker_output}",
                },
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                pass_fds=(worker_input, worker_output),
                start_new_session=True,
            )
        os.close(worker_input)
        os.close(worker_output)
        self._is_open = True
        try:
            self._receive(min(seconds, STARTUP_SECONDS))
        finally:
            host_test.unlink(missing_ok=True)

    def is_alive(self) -> bool:
        return self._is_open and self._process.poll() is None

    def ask(self, focus: FocusChoice | None, request: WorkerRequest, seconds: float) -> object:
        """Gives None if it lacks the focus and the host has left out its `spec`."""
        deadline = time.monotonic() + seconds
        if focus and focus["id"] != self._focus_id:
            if focus["spec"] is None:
                return None
            self.exchange({"op": "focus", "spec": focus["spec"]}, min(seconds, STARTUP_SECONDS))
            self._focus_id = focus["id"]
        return self.exchange(request, deadline - time.monotonic())

    def close(self) -> None:
        if self._is_open:
            self._is_open = False
            processes.kill_group(self._process.pid)
            self._process.wait()
            os.close(self._requests)
            os.close(self._replies)

    def exchange(self, request: Mapping[str, object], seconds: float) -> object:
        with open(self._requests, "w", closefd=False) as requests:
            print(json.dumps(request), file=requests)
        return self._receive(seconds)

    def _receive(self, seconds: float) -> object:
        try:
            line = self._reader.read(seconds)
        except EOFError:
            self.close()
            tail = self._log.read_bytes()[-processes.TAIL_BYTES :].decode(errors="replace")
            errors = [line[1:].strip() for line in tail.splitlines() if line.startswith("E ")]
            raise WorkerError(f"pytest ended early: {''.join(errors[-1:])}\n{tail}") from None
        if line is None:
            self.close()
            raise WorkerError(f"the project's code gave no answer in {seconds:.0f} s")
        reply = json.loads(line)
        if "error" in reply:
            raise WorkerError(reply["error"])
        return reply["ok"]
