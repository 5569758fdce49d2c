"""Offer `extend` the maintainers' own newer tests, and count how much of their coverage ships."""

import argparse
import shutil
import statistics
import tempfile
from collections import Counter
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from common.checkout import Checkout
from common.functions import body_lines, find_function
from common.measure import covered_within
from common.releases import make_pull_request
from common.repository import extend, split_flags
from common.store import claim_folder, read_json, stored

FLAGS = ["--only-candidates", "--steps", "50"]


@dataclass(frozen=True)
class Added:
    """What the newer tests cover in the changed functions and the older do not, as `path:line`."""

    lines: list[str]


def added_by_maintainers(project: dict[str, Any], repository: Path, released: Path) -> Added:
    sources = sorted({function["file"] for function in project["functions"]})
    suite = project["test_paths"]
    with tempfile.TemporaryDirectory() as scratch:
        checkout = Checkout(project, repository, Path(scratch).resolve())
        _, before = checkout.measure(suite, sources)
        shutil.copytree(
            released, checkout.root, ignore=shutil.ignore_patterns(".git"), dirs_exist_ok=True
        )
        _, after = checkout.measure(suite, sources)
    lines = set()
    for function in project["functions"]:
        path = function["file"]
        source = (released / path).read_text(encoding="utf-8-sig")
        body = body_lines(find_function(source, function["name"], function.get("line")))
        gained = covered_within(after[path], body).lines - covered_within(before[path], body).lines
        lines |= {f"{path}:{line}" for line in gained}
    return Added(sorted(lines))


def row(name: str, added: Added, report: dict[str, Any]) -> tuple[str, float]:
    ours = {f"{each['path']}:{n}" for each in report["targets"] for n in each["covered_lines"]}
    lost = [line for line in added.lines if line not in ours]
    total = len(added.lines)
    share = 1 - len(lost) / total if total else 1.0
    verdicts = Counter(candidate["verdict"] for candidate in report["candidates"])
    cells = [name, verdicts.total(), verdicts["kept"], total, f"{total - len(lost)} ({share:.0%})"]
    return "| " + " | ".join(map(str, [*cells, " ".join(lost)])) + " |", share


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Flags after -- go to `extend`.")
    parser.add_argument("projects", type=Path, help="the JSON list of projects")
    parser.add_argument("names", nargs="*", help="default: all")
    parser.add_argument("--repositories", type=Path, required=True)
    parser.add_argument("--out", type=Path, help="without it, only their coverage is measured")
    parser.add_argument("--binary", default="testdecision")
    arguments, flags = split_flags()
    args = parser.parse_intermixed_args(arguments)

    projects = {project["name"]: project for project in read_json(args.projects)}
    if unknown := set(args.names) - set(projects):
        parser.error(f"no project is called {min(unknown)}; choose from {', '.join(projects)}")
    print("| Project | Offered | Kept | Lines that they add | That we add | Lost |")
    print("| --- " * 6 + "|")
    shares = []
    for name in args.names or projects:
        project = projects[name]
        repository, released = args.repositories / name, args.repositories / f"{name}-released"
        for path in (repository, released):
            if not path.exists():
                make_pull_request(project, path, has_new_tests=path == released)
        measure = partial(added_by_maintainers, project, repository, released)
        added = stored(args.repositories / f"{name}-added.json", Added, measure)
        if args.out:
            claim_folder(args.out / name, {"flags": flags})
            all_flags = [f"--candidates={released.resolve()}", *FLAGS, *flags]
            report = extend(args.binary, repository, all_flags, args.out / name / "report.json")
            line, share = row(name, added, report)
            print(line, flush=True)
            shares.append(share)
    if shares:
        print(f"| Median | | | | {statistics.median(shares):.0%} | |")


if __name__ == "__main__":
    main()
