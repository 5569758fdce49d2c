"""Cosmic-Ray's mutants of one function."""

import difflib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cosmic_ray.commands import init
from cosmic_ray.mutating import mutate_code
from cosmic_ray.plugins import get_operator
from cosmic_ray.work_db import use_db

from common.functions import all_lines, find_function
from common.runs import MODULE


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
