"""Measures one candidate: what it reaches, what it shows, and which mutants it kills."""

from __future__ import annotations

import os
import random
import sys
import time
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from types import CodeType
from typing import Any

import pytest

from . import places, tampering
from .execution import STAND_INS, Candidate, Run
from .fixtures import Fixtures
from .focus import Focus, nested
from .forking import Heartbeat
from .guards import Guards, Stopped
from .observation import Observation, describe_error, is_deliberate, is_in_project, observe
from .protocol import Plan, Probe, Trial
from .tracing import Comparisons, Tracer

# A mutant that works this many times as hard as the original is taken to loop for ever.
HANG_FACTOR = 20
MIN_MUTANT_SECONDS = 0.05
MAX_REFINEMENTS = 4
# Two runs agree on the toss of a coin half of the time.
REPEATS_WITH_CHANCE = 16
# A year, a month, some days and some hours, so that every field of a date moves.
CLOCK_STRIDE_SECONDS = 400 * 86400 + 5 * 3600 + 7 * 60 + 11


class RefusedError(Exception):
    """The candidate cannot become a test."""


class Trials:
    """The trials of one request."""

    def __init__(
        self,
        focus: Focus,
        tracer: Tracer,
        plan: Plan,
        instrumented: CodeType | None,
        request: pytest.FixtureRequest,
    ) -> None:
        self.slow_mutants: set[int] = set()
        self._focus = focus
        self._tracer = tracer
        self._plan = plan
        self._instrumented = instrumented
        self._fixtures = Fixtures(request)
        self._guards: Guards | None = None
        self._comparisons = Comparisons()

    def may_clash(self, probes: list[Probe]) -> bool:
        """The project's fixtures have no guards, so two at once could meet in a file."""
        names = {name for probe in probes for name in probe["fixtures"]}
        return self._fixtures.has_autouse() or not names <= STAND_INS

    def run(self, probe: Probe, heartbeat: Heartbeat) -> Trial:
        guards = self._guards = self._guards or Guards()
        try:
            return self._measure(probe, Candidate(probe, guards, self._fixtures), guards, heartbeat)
        except RefusedError as refusal:
            return {"outcome": "refused", "reason": str(refusal)}
        except Stopped:
            return {"outcome": "stopped"}
        except Exception as error:
            return {"outcome": "refused", "reason": f"cannot be stated: {error!r}"[:200]}
        finally:
            guards.disarm()
            self._focus.use(self._focus.original)

    def _measure(
        self, probe: Probe, candidate: Candidate, guards: Guards, heartbeat: Heartbeat
    ) -> Trial:
        if candidate.is_written and tampering.is_in(probe["imports"], candidate.setup):
            raise RefusedError("it reaches for the tracer")
        surroundings = _surroundings(self._focus, candidate) if self._plan["isolate"] else None
        random_state = _random_state() if self._plan["observations"] else None
        started = time.monotonic()
        run = self._trace(candidate, guards)
        seconds = time.monotonic() - started
        lines, branches = self._tracer.reached()
        result: Trial = {"outcome": "returned", "lines": lines, "branches": branches}
        if self._plan["compare"]:
            result["comparisons"] = self._comparisons.take()
        if run.error is not None:
            result["error"] = describe_error(run.error, self._focus.file)
            if candidate.is_written or not run.has_reached_call or not is_in_project(run.error):
                return {**result, "outcome": "failed"}
            result["outcome"] = "raised" if is_deliberate(run.error) else "crashed"
        if result["outcome"] == "crashed" or not self._plan["observations"]:
            return result
        if surroundings and not surroundings():
            raise RefusedError("it changes global state")

        seen = Observation()
        if not candidate.is_written:
            uses_chance = _random_state() != random_state
            seen, unstable = self._observe_stably(probe, candidate, uses_chance, guards, heartbeat)
            result["observation"] = seen.to_message(candidate, unstable)
        limit = max(MIN_MUTANT_SECONDS, HANG_FACTOR * seconds)
        result["killed"] = self._kills(candidate, seen, set(lines), limit, guards, heartbeat)
        result["slow_mutants"] = sorted(self.slow_mutants)
        return result

    def _trace(self, candidate: Candidate, guards: Guards) -> Run:
        if self._plan["compare"]:
            self._focus.use(self._instrumented)
            self._comparisons.take()
        self._focus.refresh(0)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            guards.arm(self._plan["seconds_each"])
            is_wary = candidate.is_written and not self._plan["compare"]
            self._tracer.start(self._plan["max_steps"], is_wary)
            guards.forbidden_events = tampering.EVENTS if candidate.is_written else ()
            try:
                run = candidate.run(before_call=self._tracer.set_aside)
            finally:
                guards.forbidden_events = ()
                self._tracer.stop()
                guards.disarm()
        self._focus.use(self._focus.original)
        if guards.objection == "working_folder" and not (
            candidate.needs_scratch or candidate.is_written
        ):
            candidate.needs_scratch = True
            return self._trace(candidate, guards)
        if _lacks_loop(run.error) and not (candidate.needs_loop or candidate.is_written):
            candidate.needs_loop = True
            return self._trace(candidate, guards)
        if guards.objection in ("outside", "working_folder"):
            raise RefusedError("it starts a process, uses the network or writes outside tmp_path")
        is_spent = isinstance(run.error, (Stopped, MemoryError))
        if guards.objection or is_spent or self._tracer.steps > self._plan["max_steps"]:
            raise Stopped
        return run

    def _observe_stably(
        self,
        probe: Probe,
        candidate: Candidate,
        uses_chance: bool,
        guards: Guards,
        heartbeat: Heartbeat,
    ) -> tuple[Observation, set[str]]:
        unstable = set(probe["unstable"])

        def once(repeat: int) -> Observation:
            heartbeat.beat()
            self._focus.refresh(0)
            random.seed(random.getrandbits(32) + repeat)
            with _clock(repeat) if self._plan["shift_clock"] else nullcontext():
                guards.arm(self._plan["seconds_each"])
                seen = observe(candidate, probe["watch"], unstable, guards)
                guards.disarm()
            if guards.objection:
                raise Stopped
            return seen

        repeats = REPEATS_WITH_CHANCE if uses_chance else self._plan["observations"]
        for _ in range(MAX_REFINEMENTS):
            first, *others = [once(repeat) for repeat in range(repeats)]
            # Checking is far cheaper than describing, and nearly every candidate is stable.
            if not others and not _meets(candidate, first, guards, self._plan["seconds_each"]):
                others = [once(1)]
            if any(
                (other.error, other.warning) != (first.error, first.warning) for other in others
            ):
                break
            facts = first.facts().items()
            differing = {
                subject for other in others for subject, _ in facts ^ other.facts().items()
            }
            if not differing:
                if not (first.checks or first.error or first.printed or first.warning):
                    raise RefusedError("it shows nothing that a test could assert")
                return first, unstable
            unstable |= differing
        raise RefusedError("it behaves differently from run to run")

    def _kills(
        self,
        candidate: Candidate,
        seen: Observation,
        lines: set[int],
        limit: float,
        guards: Guards,
        heartbeat: Heartbeat,
    ) -> list[int]:
        killed = []
        loop_rounds = HANG_FACTOR * self._tracer.steps + 100
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always" if seen.warning else "ignore")
            for mutant, line in self._plan["mutants"]:
                code = self._focus.mutant(mutant)
                if code is None or line not in lines or mutant in self.slow_mutants:
                    continue
                heartbeat.beat(mutant)
                self._focus.use(code)
                self._focus.refresh(loop_rounds)
                caught.clear()
                is_met = _meets(candidate, seen, guards, min(limit, self._plan["seconds_each"]))
                if guards.objection == "time":
                    self.slow_mutants.add(mutant)
                if not is_met or (seen.warning and not caught):
                    killed.append(mutant)
        return killed


def _meets(candidate: Candidate, seen: Observation, guards: Guards, seconds: float) -> bool:
    verdicts: list[bool] = []
    try:
        guards.arm(seconds)
        candidate.run(lambda run: verdicts.append(seen.is_met_by(run, guards)))
        guards.disarm()
    except (Stopped, Exception):
        guards.disarm()
    return verdicts == [True] and not guards.objection


def _lacks_loop(error: BaseException | None) -> bool:
    return type(error) is RuntimeError and any(
        words in str(error) for words in ("no running event loop", "no current event loop")
    )


def _random_state() -> object:
    """The state of the shared random generators, which moves when the code draws from one."""
    numpy = sys.modules.get("numpy.random")
    return random.getstate(), numpy and numpy.get_state()[2:]


def _clock(repeat: int) -> AbstractContextManager[Any]:
    if str(places.TOOLS) not in sys.path:
        sys.path.append(str(places.TOOLS))
    import time_machine

    moment = time.time() + (repeat + 1) * CLOCK_STRIDE_SECONDS
    travel: AbstractContextManager[Any] = time_machine.travel(moment)
    return travel


def _surroundings(focus: Focus, candidate: Candidate) -> Callable[[], bool]:
    """Gives a function that tells whether state which other tests share is still as it is now."""
    modules, environment, folder = dict(sys.modules), dict(os.environ), os.getcwd()
    path = list(sys.path)
    # A test that replaces a library's function for good would bring pytest down with it.
    named = {name for code in nested(candidate.setup) for name in code.co_names} & modules.keys()
    routines = [
        (namespace, name, value)
        for namespace in map(vars, [focus.module, *filter(None, map(modules.get, named))])
        for name, value in namespace.items()
        if callable(value)
    ]

    def is_unchanged() -> bool:
        added = [sys.modules[name] for name in sys.modules.keys() - modules.keys()]
        return (
            all(sys.modules.get(name) is module for name, module in modules.items())
            and not any("Mock" in type(module).__name__ for module in added)
            and all(namespace.get(name) is value for namespace, name, value in routines)
            and (dict(os.environ), os.getcwd(), sys.path) == (environment, folder, path)
        )

    return is_unchanged
