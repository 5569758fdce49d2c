"""Holds the imported project inside a running pytest test, and forks to try candidates."""

from __future__ import annotations

import gc
import json
import os
import sys
import time
from functools import partial
from importlib.util import find_spec
from typing import Any

import pytest

from . import Message, examples, exercises, forking
from .focus import Focus
from .pytest_run import run_pytest
from .tracing import Tracer
from .trial import Trials

RUNS_WORTH_A_FORK = 100


class Worker:
    def __init__(self, spec: Message, request: pytest.FixtureRequest) -> None:
        self._focus = Focus(spec)
        self._instrumented = self._focus.compile(spec["instrumented"])
        self._tracer = Tracer(self._focus, self._instrumented)
        self._request = request
        # Spares each fork from copying the pages that a collection would touch.
        gc.freeze()

    def run(self, probes: list[Message], plan: Message) -> list[Message]:
        deadline = time.monotonic() + plan["seconds"]
        for mutant, _ in plan["mutants"]:
            self._focus.mutant(mutant)
        plan["instrumented"] = self._instrumented
        trials = Trials(self._focus, self._tracer, plan, self._request)
        # Not by the number of cores, since a seed must give the same tests on any machine.
        runs = len(probes) * (1 + 4 * plan["observations"] + len(plan["mutants"]) // 4)
        lanes = 1 if plan["isolate"] or trials.may_clash(probes) else _lanes(runs)

        def on_loss(mutant: int) -> Message:
            if mutant < 0:
                return {"outcome": "stopped"}
            trials.slow_mutants.add(mutant)
            return {"outcome": "retry"}

        results: list[Message] = [{"outcome": "retry"} for _ in probes]
        # A mutant that hangs beyond any signal is not the candidate's fault.
        while time.monotonic() < deadline and (
            waiting := [
                index for index, result in enumerate(results) if result["outcome"] == "retry"
            ]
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
        return [{"outcome": "unrun"} if r["outcome"] == "retry" else r for r in results]

    def examples(self, docstring: str) -> Any:
        return forking.in_a_fork(
            lambda _: examples.mismatches(self._focus, docstring),
            examples.SECONDS,
            on_loss=lambda _: {"mismatches": []},
        )["mismatches"]


def _lanes(runs: int) -> int:
    return max(lanes for lanes in (1, 2, 4) if lanes == 1 or runs >= RUNS_WORTH_A_FORK * lanes)


def _exercise(
    fixtures: pytest.FixtureRequest,
    module: str,
    spec: Message,
    probes: list[Message],
    plan: Message,
) -> list[Message]:
    def prepare() -> exercises.Attempt:
        return partial(Worker(spec, fixtures).run, probes, plan)

    # The search for the target then looks only at what its module has made.
    gc.freeze()
    return exercises.run(module, prepare, plan["seconds"])


def serve(fixtures: pytest.FixtureRequest) -> None:
    descriptors = [int(number) for number in os.environ.pop("TESTDECISION_PIPES").split()]
    forking.private_descriptors += descriptors
    worker = None
    reply: Message
    with open(descriptors[0]) as requests, open(descriptors[1], "w", buffering=1) as replies:
        print(json.dumps({"ok": None}), file=replies)
        for line in requests:
            request = json.loads(line)
            try:
                if (operation := request.pop("op")) == "focus":
                    gc.unfreeze()
                    worker, reply = Worker(request["spec"], fixtures), {"ok": None}
                elif operation == "exercise":
                    reply = {"ok": _exercise(fixtures, **request)}
                elif operation == "statements":
                    reply = {"ok": exercises.statements(**request)}
                else:
                    reply = {"ok": getattr(worker, operation)(**request)}
            except BaseException as error:
                reply = {"error": f"{type(error).__name__}: {error}"[:1000]}
            print(json.dumps(reply), file=replies)
    os._exit(0)


if __name__ == "__main__":
    no_timeout = ["--timeout=0"] if find_spec("pytest_timeout") else []
    # The project's own selection must not deselect the test that we serve from.
    options = ["--capture=no", "--tb=short", "-m", "", "-k", "", *no_timeout]
    sys.exit(run_pytest([*options, "-o", "python_functions=test", sys.argv[1]]))
