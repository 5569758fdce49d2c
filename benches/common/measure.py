"""One function's share of a Coverage.py JSON report."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Covered:
    lines: frozenset[int]
    branches: frozenset[tuple[int, int]]
    total_lines: int
    total_branches: int


def covered_within(file_report: dict[str, Any], body: range) -> Covered:
    def lines(key: str) -> frozenset[int]:
        return frozenset(line for line in file_report[key] if line in body)

    def branches(key: str) -> frozenset[tuple[int, int]]:
        return frozenset((start, end) for start, end in file_report[key] if start in body)

    executed = lines("executed_lines") - lines("excluded_lines")
    taken = branches("executed_branches")
    return Covered(
        lines=executed,
        branches=taken,
        total_lines=len(executed | lines("missing_lines")),
        total_branches=len(taken | branches("missing_branches")),
    )


def percent(count: int, total: int) -> float:
    """Nothing to cover counts as fully covered, as in Coverage.py."""
    return 100 * count / total if total else 100.0
