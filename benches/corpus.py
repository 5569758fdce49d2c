"""Run `extend` on a pull request of a real project, and check its report independently."""

import argparse
import shutil
import statistics
import sys
import tempfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from common.checkout import Checkout
from common.edits import faults
from common.functions import body_lines, find_function
from common.measure import covered_within
from common.releases import make_pull_request
from common.repository import extend, split_flags
from common.store import claim_folder, read_json, stored


@dataclass(frozen=True)
class Check:
    added_tests_that_pass: int
    problems: list[str]


def check(project: dict[str, Any], repository: Path, report: dict[str, Any]) -> Check:
    if not report["targets"]:
        return Check(0, ["the report has no target"])
    sources = sorted({target["path"] for target in report["targets"]})
    added = [file["path"] for file in report["files"]]
    suite = project["test_paths"]
    elsewhere = [path for path in added if not any(map(Path(path).is_relative_to, suite))]
    problems = []
    with tempfile.TemporaryDirectory() as scratch:
        checkout = Checkout(project, repository, Path(scratch).resolve())
        old, before = checkout.measure(suite, sources)
        for file in report["files"]:
            path = checkout.root / file["path"]
            problems += faults(checkout.root, file["path"], file["content"])
            if path.exists() and file["path"] not in report.get("originals", {}):
                problems.append(f"{file['path']} replaces a file of the project")
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(file["content"], encoding="utf-8")
        new, after = checkout.measure(suite + elsewhere, sources)
        passed = []
        if added:
            alone = checkout.test(added)
            passed = sorted(set(alone.passed) - set(old.passed))
            failed = sorted({*alone.failed, *alone.unfinished} - set(old.failed))
            problems += [f"{test} does not pass" for test in failed]
        for target in report["targets"]:
            problems += wrong_figures(target, checkout.root, before, after)

    broken = sorted({*old.passed, *passed} - set(new.passed))
    problems += [f"{test} does not pass in the extended suite" for test in broken]
    claimed = sum(len(target["tests"]) for target in report["targets"])
    # A test under a parametrised fixture or class passes once for each parameter.
    if claimed > len(passed):
        problems.append(f"the report lists {claimed} tests, but {len(passed)} pass")
    return Check(len(passed), problems)


def wrong_figures(
    target: dict[str, Any], root: Path, before: dict[str, Any], after: dict[str, Any]
) -> list[str]:
    path, name = target["path"], target["name"]
    source = (root / path).read_text(encoding="utf-8-sig")
    body = body_lines(find_function(source, name, target.get("line")))
    old, new = covered_within(before[path], body), covered_within(after[path], body)
    measured = {
        "lines": (new.total_lines, len(old.lines), len(new.lines)),
        "branches": (new.total_branches, len(old.branches), len(new.branches)),
    }
    return [
        f"{path}::{name} reports {kind} (total, before, after) {claimed}, measured {counts}"
        for kind, counts in measured.items()
        if (claimed := tuple(target[kind][key] for key in ("total", "before", "after"))) != counts
    ]


def summarise(report: dict[str, Any], checked: Check) -> None:
    targets = report["targets"]
    print(f"  {len(targets)} targets, {checked.added_tests_that_pass} added tests pass")
    for kind in ("lines", "branches"):
        before, after, count = (total(report, kind, key) for key in ("before", "after", "total"))
        print(f"  {kind} in the report: {before} -> {after} of {count}")
    for line in checked.problems or ["every figure equals Coverage.py's"]:
        print(f"  {line}", flush=True)


def total(report: dict[str, Any], kind: str, key: str) -> int:
    return sum(target[kind][key] for target in report["targets"])


def own_tests(binary: str, repository: Path, files: list[dict[str, str]], out: Path) -> Any:
    """A report whose `before` shows the tests with `files`, given time for every mutant."""
    with tempfile.TemporaryDirectory() as scratch:
        copy, nothing = Path(scratch, repository.name), Path(scratch, "test_nothing.py")
        shutil.copytree(repository, copy, symlinks=True)
        nothing.write_text("def test_nothing():\n    pass\n")
        for file in files:
            (copy / file["path"]).parent.mkdir(parents=True, exist_ok=True)
            (copy / file["path"]).write_text(file["content"], encoding="utf-8")
        flags = ["--only-candidates", "--candidates", str(nothing), "--budget", "1h"]
        return extend(binary, copy, flags, out)


def print_table(reports: dict[str, tuple[Any, Any, Any]]) -> None:
    """Each project has our report, and those on its tests with ours and with the maintainers'."""
    print("| Project | Tests | Uncovered lines | We cover | Maintainers cover ", end="")
    print("| Mutants killed with our tests | With the maintainers' |")
    print("| --- " * 7 + "|")
    shares = []
    for name, (ours, extended, theirs) in reports.items():
        before = total(ours, "lines", "before")
        gap = total(ours, "lines", "total") - before
        gains = total(ours, "lines", "after") - before, total(theirs, "lines", "before") - before
        shares.append([gain / gap if gap else 1 for gain in gains])
        kills = [
            f"{total(report, 'mutants', 'before')} of {total(report, 'mutants', 'total')}"
            for report in (extended, theirs)
        ]
        covered = [f"{gain} ({share:.0%})" for gain, share in zip(gains, shares[-1], strict=True)]
        tests = sum(len(target["tests"]) for target in ours["targets"])
        print("| " + " | ".join([name, str(tests), str(gap), *covered, *kills]) + " |")
    medians = [f"{statistics.median(column):.0%}" for column in zip(*shares, strict=True)]
    print("| Median | | | " + " | ".join(medians) + " | | |")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Flags after -- go to `extend`.")
    parser.add_argument("projects", type=Path, help="the JSON list of projects")
    parser.add_argument("names", nargs="*", help="default: all")
    parser.add_argument("--repositories", type=Path, required=True)
    parser.add_argument("--out", type=Path, help="without it, only the repositories are made")
    parser.add_argument("--binary", default="testdecision")
    parser.add_argument("--maintainers", action="store_true", help="compare with their new tests")
    arguments, flags = split_flags()
    args = parser.parse_intermixed_args(arguments)

    projects = {project["name"]: project for project in read_json(args.projects)}
    if unknown := set(args.names) - set(projects):
        parser.error(f"no project is called {min(unknown)}; choose from {', '.join(projects)}")
    all_agree = True
    reports = {}
    for name in args.names or projects:
        repository = args.repositories / name
        if not repository.exists():
            make_pull_request(projects[name], repository)
        print(f"{name}: {repository}", flush=True)
        if args.out:
            claim_folder(args.out / name, {"flags": flags})
            report = extend(args.binary, repository, flags, args.out / name / "report.json")
            work = partial(check, projects[name], repository, report)
            checked = stored(args.out / name / "check.json", Check, work)
            summarise(report, checked)
            all_agree &= not checked.problems
            if args.maintainers:
                released = args.repositories / f"{name}-released"
                if not released.exists():
                    make_pull_request(projects[name], released, has_new_tests=True)
                theirs = own_tests(args.binary, released, [], args.out / name / "maintainers.json")
                ours = own_tests(
                    args.binary, repository, report["files"], args.out / name / "ours.json"
                )
                reports[name] = report, ours, theirs
    if reports:
        print_table(reports)
    return 0 if all_agree else 1


if __name__ == "__main__":
    sys.exit(main())
