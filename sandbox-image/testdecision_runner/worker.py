"""Holds the imported project inside a running pytest test, and forks to try candidates."""

from __future__ import annotations

import gc
import json
import os
import sys
import time
from functools import partial
from importlib.util import find_spec

import pytest

from . import examples, exercises, forking
from .focus import Focus
from .protocol import (
    ExampleMismatch,
    Exercise,
    FocusSpec,
    Plan,
    Probe,
    SetFocus,
    Trial,
    WorkerRequest,
)
from .pytest_run import run_pytest
from .tracing import Tracer
from .trial import Trials

RUNS_WORTH_A_FORK = 100


class Worker:
    def __init__(self, spec: FocusSpec, request: pytest.FixtureRequest) -> None:
        self._focus = Focus(spec)
        self._instrumented = self._focus.compile(spec["instrumented"])
        self._tracer = Tracer(self._focus, self._instrumented)
        self._request = request
        # Spares each fork from copying the pages that a collection would touch.
        gc.freeze()

    def run(self, probes: list[Probe], plan: Plan) -> list[Trial]:
        deadline = time.monotonic() + plan["seconds"]
        for mutant, _ in plan["mutants"]:
            self._focus.mutant(mutant)
        trials = Trials(self._focus, self._tracer, plan, self._instrumented, self._request)
        # Not by the number of cores, since a seed must give the same tests on any machine.
        runs = len(probes) * (1 + 4 * plan["observations"] + len(plan["mutants"]) // 4)
        lanes = 1 if plan["isolate"] or trials.may_clash(probes) else _lanes(runs)

        def on_loss(mutant: int) -> Trial | None:
            if mutant < 0:
                return {"outcome": "stopped"}
            trials.slow_mutants.add(mutant)
            return None

        results: list[Trial | None] = [None for _ in probes]
        # A mutant that hangs beyond any signal is not the candidate's fault.
        while time.monotonic() < deadline and (
            waiting := [index for index, result in enumerate(results) if result is None]
        ):
            tasks = [partial(trials.run, probes[index]) for index in waiting]
            for position, result in forking.in_forks(
                tasks,
                plan["seconds_each"],
                on_loss,
                forks=len(tasks) if plan["isolate"] else lanes,
                side_by_side=lanes > 1,
                deadline=deadline,
            ):
                results[waiting[position]] = result
        return [result or {"outcome": "unrun"} for result in results]

    def examples(self, docstring: str) -> list[ExampleMismatch]:
        return forking.in_a_fork(
            lambda _: examples.mismatches(self._focus, docstring),
            examples.SECONDS,
            on_loss=lambda _: [],
        )


def _lanes(runs: int) -> int:
    return max(lanes for lanes in (1, 2, 4) if lanes == 1 or runs >= RUNS_WORTH_A_FORK * lanes)


def _exercise(fixtures: pytest.FixtureRequest, request: Exercise) -> list[Trial]:
    def prepare() -> exercises.Attempt:
        return partial(Worker(request["spec"], fixtures).run, request["probes"], request["plan"])

    # The search for the target then looks only at what its module has made.
    gc.freeze()
    return exercises.run(request["module"], prepare, request["plan"]["seconds"])


class Server:
    def __init__(self, fixtures: pytest.FixtureRequest) -> None:
        self._fixtures = fixtures

    def answer(self, request: WorkerRequest | SetFocus) -> object:
        if request["op"] == "focus":
            gc.unfreeze()
            self._worker = Worker(request["spec"], self._fixtures)
            return None
        if request["op"] == "exercise":
            return _exercise(self._fixtures, request)
        if request["op"] == "statements":
            return exercises.statements(request["module"])
        if request["op"] == "examples":
            return self._worker.examples(request["docstring"])
        return self._worker.run(request["probes"], request["plan"])


def serve(fixtures: pytest.FixtureRequest) -> None:
    descriptors = [int(number) for number in os.environ.pop("TESTDECISION_PIPES").split()]
    forking.private_descriptors += descriptors
    server = Server(fixtures)
    with open(descriptors[0]) as requests, open(descriptors[1], "w", buffering=1) as replies:
        print(json.dumps({"ok": None}), file=replies)
        for line in requests:
            try:
                reply = {"ok": server.answer(json.loads(line))}
            except BaseException as error:
                reply = {"error": f"{type(error).__name__}: {error}"[:1000]}
            print(json.dumps(reply), file=replies)
    os._exit(0)


if __name__ == "__main__":
    no_timeout = ["--timeout=0"] if find_spec("pytest_timeout") else []
    # The project's own selection must not deselect the test that we serve from.
    options = ["--capture=no", "--tb=short", "-m", "", "-k", "", *no_timeout]
    sys.exit(run_pytest([*options, "-o", "python_functions=test", sys.argv[1]]))
