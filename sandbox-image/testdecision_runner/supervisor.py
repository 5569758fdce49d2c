"""Answers the host's requests, one JSON line each. It never imports the project's code."""

from __future__ import annotations

import ctypes
import json
import os
import select
import signal
import sys
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from . import places, processes, reproducing, services, trees
from .install import install
from .layout import Layout
from .protocol import (
    FocusChoice,
    MutantJob,
    RecordingJob,
    RelayAnswer,
    Request,
    Role,
    SuiteEvent,
    SuiteJob,
    SuiteRun,
    SuiteTask,
    WorkerRequest,
)
from .worker_link import WorkerLink

PR_SET_DUMPABLE = 4
# For an interrupted pytest to tear down its fixtures and write the coverage report.
WRAP_UP_SECONDS = 20
MAX_WORKERS = 6


class Supervisor:
    def __init__(self) -> None:
        self._layout = Layout()
        self._workers: dict[tuple[Role, str], WorkerLink] = {}
        """For each test folder, the least recently used first."""

    def answer(self, request: Request) -> object:
        if request["op"] == "unpack":
            trees.unpack(places.WORK / request["tree"], request["archive"])
            return None
        if request["op"] == "install":
            return install(request["job"], _fetch_through_host)
        if request["op"] == "configure":
            self._layout = Layout(**request["layout"])
            return None
        if request["op"] == "is_listening":
            return any(map(services.is_listening, request["ports"]))
        if request["op"] == "tidy":
            home = self._layout.home()
            return [
                trees.tidy(file, request["style"], request["only_imports"], home)
                for file in request["files"]
            ]
        if request["op"] == "reproduce":
            tree = places.WORK / request["tree"]
            done = reproducing.run(self._layout, tree, request["source"], request["path"])
            return {"exit_code": done.code, "output": done.tail}
        if request["op"] == "record":
            return self._pytest("recording", request["job"], hash_seed=0)[0]
        if request["op"] == "suite":
            return self._suite(request["job"], request["old_tests"])
        if request["op"] == "suite_mutants":
            return self._pytest("suite_mutants", request["job"], hash_seed=0)[0]
        return self._ask_worker(
            request["role"], request["focus"], request["request"], request["seconds"]
        )

    def _suite(self, job: SuiteJob, old_tests: list[str]) -> SuiteRun:
        """Runs pytest with `new_files` in the tree, and takes out all that the run added."""
        new_paths = [self._layout.home() / file["path"] for file in job["new_files"]]
        replaced = {path: path.read_bytes().decode() for path in new_paths if path.is_file()}
        for path, file in zip(new_paths, job["new_files"]):
            trees.write(path, file["content"])
        before = trees.snapshot(places.HEAD)
        events: list[SuiteEvent]
        events, done = self._pytest("suite", {**job, "old_tests": old_tests}, job["hash_seed"])
        after = trees.snapshot(places.HEAD)
        for path in new_paths + [places.HEAD / added for added in after.keys() - before.keys()]:
            path.unlink(missing_ok=True)
        for path, content in replaced.items():
            trees.write(path, content)
        tests = [event["test"] for event in events if "test" in event]
        finished = {test["id"] for test in tests}
        collected = (test for event in events for test in event.get("collected", ()))
        return {
            "tests": tests,
            "unfinished": [test for test in collected if test not in finished],
            "coverage": next((event["coverage"] for event in events if "coverage" in event), None),
            "dirtied": sorted({path for path, _ in before.items() ^ after.items()}),
            "exit_code": done.code,
            "output": done.tail,
        }

    def _ask_worker(
        self, role: Role, focus: FocusChoice | None, request: WorkerRequest, seconds: float
    ) -> object:
        key = role, focus["test_folder"] if focus else ""
        link, deadline = self._workers.pop(key, None), time.monotonic() + seconds
        if link is None or not link.is_alive():
            if link is not None:
                link.close()
            if len(self._workers) >= MAX_WORKERS:
                self._workers.pop(next(iter(self._workers))).close()
            link = WorkerLink(role, self._layout, key[1], seconds=seconds)
        self._workers[key] = link
        return link.ask(focus, request, deadline - time.monotonic())

    def close(self) -> None:
        for link in self._workers.values():
            link.close()

    def _pytest(
        self, module: str, job: SuiteTask | MutantJob | RecordingJob, hash_seed: int
    ) -> tuple[list[Any], processes.Finished]:
        """Events go through a file, so that those before a crash are kept."""
        if services.VARIABLE in self._layout.variables:
            # This run's fixtures may drop the tables that a worker's have made.
            self.close()
        with tempfile.TemporaryDirectory(dir=places.TEMP) as folder:
            job_file, events_file = Path(folder, "job.json"), Path(folder, "events.jsonl")
            job_file.write_text(json.dumps(job))
            events_file.touch()
            done = processes.run(
                [places.PYTHON, "-m", f"{__package__}.{module}", str(job_file), str(events_file)],
                self._layout.home(),
                {**self._layout.environment(), "PYTHONHASHSEED": str(hash_seed)},
                job["seconds"],
                grace=WRAP_UP_SECONDS,
            )
            events = []
            for line in events_file.read_bytes().splitlines():
                with suppress(ValueError):
                    events.append(json.loads(line))
            return events, done


def _fetch_through_host(path: str) -> RelayAnswer:
    """In the middle of a request, when the host is waiting for its reply."""
    print(json.dumps({"fetch": path}), flush=True)
    answer: RelayAnswer = json.loads(sys.stdin.buffer.readline())
    return answer


def serve() -> None:
    """Ends when the host closes its side, so that a host that crashes leaves no sandbox."""
    _hide_descriptors()
    signal.signal(signal.SIGALRM, lambda *_: sys.exit(1))
    signal.alarm(int(os.environ["TESTDECISION_LIFETIME"]))
    for folder in (places.TEMP, places.WORK / "home"):
        folder.mkdir(exist_ok=True)
    supervisor = Supervisor()
    threading.Thread(target=_end_with_host, args=[threading.get_ident()], daemon=True).start()
    try:
        for line in sys.stdin.buffer:
            try:
                reply = {"ok": supervisor.answer(json.loads(line))}
            except Exception as error:
                reply = {"error": str(error) or type(error).__name__}
            print(json.dumps(reply), flush=True)
            _reap_orphans()
    finally:
        signal.signal(signal.SIGALRM, signal.SIG_IGN)
        supervisor.close()


def _end_with_host(main_thread: int) -> None:
    """In a long request, such as an install, nothing else would notice that the host is gone."""
    watcher = select.poll()
    watcher.register(sys.stdin.fileno(), select.POLLHUP)
    watcher.poll()
    # Without a request, the main thread ends by itself.
    time.sleep(1)
    signal.pthread_kill(main_thread, signal.SIGALRM)


def _reap_orphans() -> None:
    """As a container's first process we inherit them, and they count towards its limit."""
    with suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass


def _hide_descriptors() -> None:
    """Keeps the project's code, which runs as the same user, from opening our pipes in /proc."""
    if os.uname().sysname == "Linux":
        ctypes.CDLL(None).prctl(PR_SET_DUMPABLE, 0, 0, 0, 0)
