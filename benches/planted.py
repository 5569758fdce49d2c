"""Count how often `extend` reports a planted change of behaviour, and how often a mere renaming."""

import argparse
import random
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from common.forked import ForkedSuite, Verdict
from common.mutants import Mutant, mutants
from common.rename import rename_locals
from common.repository import BASE_BRANCH, commit_all, extend, git, new_repository, split_flags
from common.runs import MODULE, Run, find_runs, folder_name, sample_order
from common.store import claim_folder, read_json, write_json
from common.suite import score

REQUIREMENTS = "numpy\npandas\nsortedcontainers\n"
EXTEND_FLAGS = ["--model", "none", "--budget", "10s"]
HEADS = ("changed", "renamed")


def shuffled(found: list[Mutant], seed: str) -> Iterator[Mutant]:
    """Kind by kind, since a plain shuffle would mostly give one of eleven swaps for each `+`."""
    kinds = defaultdict(list)
    for mutant in found:
        # Whether `is` differs from `==` depends on what the interpreter caches.
        if not mutant.operator.endswith(("_Is", "_IsNot")):
            kinds[mutant.operator.split("_")[0]].append(mutant)
    chance = random.Random(seed)
    for kind in chance.sample(sorted(kinds), len(kinds)):
        yield from chance.sample(kinds[kind], len(kinds[kind]))


def choose_change(witness: Run, renamed: str) -> Mutant | None:
    """A mutant on which one of the witness's tests fails, which proves that behaviour changed."""
    if not score(witness).passed:
        return None
    with witness.copy() as project:
        found = mutants(project, witness.target)
        suite = ForkedSuite(project, witness.test_files, score(witness).failed)
        if suite.run_against(renamed) is not Verdict.PASSED:
            return None
        for mutant in shuffled(found, witness.task_id):
            if suite.run_against(mutant.apply(witness.module)) is Verdict.FAILED:
                return mutant
    return None


def plant(witness: Run, folder: Path) -> bool:
    """Make the task's repository, unless it has no local to rename or no proven change."""
    base = witness.module
    renamed = rename_locals(base, witness.target)
    change = choose_change(witness, renamed) if renamed != base else None
    if change is None:
        return False
    # Outside the repository, where the tool under test cannot read it.
    write_json(folder / "change.json", {"task": witness.task_id, "change": change.describe(base)})
    with new_repository(folder / "repository") as repository:
        (repository / "requirements.txt").write_text(REQUIREMENTS)
        (repository / MODULE).write_text(base, encoding="utf-8")
        commit_all(repository, "Add the function")
        for head, module in zip(HEADS, (change.apply(base), renamed), strict=True):
            git(repository, "switch", "--quiet", "--create", head, BASE_BRANCH)
            (repository / MODULE).write_text(module, encoding="utf-8")
            commit_all(repository, "Edit the function")
    return True


def prepare(witnesses: Path, repositories: Path, count: int) -> None:
    by_task = {run.task_id: run for run in find_runs(witnesses)}
    planted = 0
    for task_id in sample_order(by_task):
        folder = repositories / folder_name(task_id)
        if (folder / "repository").exists() or plant(by_task[task_id], folder):
            planted += 1
            print(f"task {task_id}: {read_json(folder / 'change.json')['change']}", flush=True)
        else:
            print(f"task {task_id}: passed over", flush=True)
        if planted == count:
            return
    sys.exit(f"error: only {planted} tasks of {witnesses} can take a planted change")


def count_findings(repositories: Path, out: Path, binary: str, flags: list[str]) -> None:
    found = sorted(repositories.glob("*/repository"))
    if not found:
        sys.exit(f"error: {repositories} holds no repository; run `prepare` first")
    claim_folder(out, {"repositories": str(repositories.resolve()), "flags": flags})
    flagged = dict.fromkeys(HEADS, 0)
    for repository in found:
        planted = read_json(repository.parent / "change.json")
        print(f"task {planted['task']}: {planted['change']}")
        for head in HEADS:
            git(repository, "switch", "--quiet", head)
            path = out / repository.parent.name / f"{head}.json"
            findings = extend(binary, repository, flags, path)["findings"]
            messages = [each["message"] for each in findings if each["kind"] == "behaviour_change"]
            flagged[head] += bool(messages)
            print(f"  {head}: {' | '.join(messages) or 'no finding'}", flush=True)
    print(f"\nplanted changes with a finding  {flagged['changed']} of {len(found)}")
    print(f"renamings with a finding        {flagged['renamed']} of {len(found)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    making = commands.add_parser("prepare", help="make a repository for each task")
    making.add_argument("witnesses", type=Path, help="the output folder of run_pynguin.py")
    making.add_argument("repositories", type=Path)
    making.add_argument("--count", type=int, default=20)
    running = commands.add_parser("run", help="run `extend`, adding the flags after --")
    running.add_argument("repositories", type=Path)
    running.add_argument("--out", type=Path, required=True)
    running.add_argument("--binary", default="testdecision")
    arguments, flags = split_flags()
    args = parser.parse_args(arguments)

    if args.command == "prepare":
        prepare(args.witnesses, args.repositories, args.count)
    else:
        count_findings(args.repositories, args.out, args.binary, EXTEND_FLAGS + flags)


if __name__ == "__main__":
    main()
