"""Cosmic-Ray's mutants of one function."""

import difflib
import json
import shlex
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cosmic_ray.commands import init
from cosmic_ray.mutating import mutate_code
from cosmic_ray.plugins import get_operator
from cosmic_ray.work_db import use_db

from common.forked import PYTEST_OPTIONS
from common.functions import all_lines, find_function
from common.outcomes import plugin_environment
from common.process import Finished, run_limited
from common.runs import MODULE, Run

EXEC_SECONDS_FOR_A_MUTANT = 10


@dataclass(frozen=True)
class Mutant:
    line: int
    operator: str
    occurrence: int

    @classmethod
    def of(cls, work_item: Any) -> "Mutant":
        (mutation,) = work_item.mutations
        return cls(mutation.start_pos[0], mutation.operator_name, mutation.occurrence)

    def apply(self, source: str) -> str:
        mutated: str = mutate_code(source, get_operator(self.operator)(), self.occurrence)
        return mutated

    def describe(self, source: str) -> str:
        diff = list(difflib.unified_diff(source.split("\n"), self.apply(source).split("\n"), n=0))
        old, new = (
            " ".join(line[1:].strip() for line in diff[2:] if line.startswith(sign))
            for sign in "-+"
        )
        return f"line {self.line}: `{old}` -> `{new}`"


def work_items(project: Path, target: str) -> list[Any]:
    """What `cosmic-ray init` plans with its default operators, inside the function."""
    module = project / MODULE
    lines = all_lines(find_function(module.read_text(encoding="utf-8"), target))
    with use_db(project / "all-mutants.sqlite") as session:
        init([module], session, {})
        return [item for item in session.work_items if Mutant.of(item).line in lines]


def mutants(project: Path, target: str) -> list[Mutant]:
    found = map(Mutant.of, work_items(project, target))
    return sorted(found, key=lambda mutant: (mutant.line, mutant.operator, mutant.occurrence))


@dataclass(frozen=True)
class Execution:
    planned: int
    survivors: list[str]
    seconds_each: float
    """Leaving out its own start, and the mutants that ran into the time limit."""


def run_by_cosmic_ray(run: Run, left_out: list[str], most: int | None = None) -> Execution:
    """`cosmic-ray exec`, which starts an interpreter for each mutant, on up to `most` of them."""
    command = shlex.join(
        [sys.executable, "-m", "pytest", *PYTEST_OPTIONS, *map(str, run.test_files)]
    )
    with run.copy() as project:
        (project / "config.toml").write_text(
            f'[cosmic-ray]\nmodule-path = "{MODULE}"\ntimeout = {EXEC_SECONDS_FOR_A_MUTANT}\n'
            f'test-command = {json.dumps(command)}\ndistributor.name = "local"\n'
        )
        planned = work_items(project, run.target)
        items = sorted(planned, key=lambda item: item.job_id)[:most]
        with use_db(project / "session.sqlite") as session:
            session.add_work_items(items)

        def execute() -> tuple[Finished, float]:
            started = time.monotonic()
            finished = run_limited(
                [sys.executable, "-m", "cosmic_ray.cli", "exec", "config.toml", "session.sqlite"],
                project,
                EXEC_SECONDS_FOR_A_MUTANT * (len(items) + 1),
                plugin_environment(left_out),
            )
            return finished, time.monotonic() - started

        # The second has nothing left to do.
        (finished, seconds), (_, start) = execute(), execute()
        with use_db(project / "session.sqlite") as session:
            if session.pending_work_items:
                sys.exit(f"error: cosmic-ray exec did not finish\n{finished.output}")
            results = list(session.completed_work_items)
    late = sum(result.output == "timeout" for _, result in results)
    return Execution(
        len(planned),
        [Mutant.of(item).describe(run.module) for item, result in results if not result.is_killed],
        (seconds - start - late * EXEC_SECONDS_FOR_A_MUTANT) / max(len(items) - late, 1),
    )
