"""Run Pynguin on a task file, into a folder that score.py and mutation.py can judge."""

import argparse
import shutil
import sys
import tempfile
import time
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from pathlib import Path

from common.process import run_limited
from common.runs import MODULE, folder_name, sample_order
from common.store import claim_folder, stored
from common.tasks import Task, read_tasks

# By default it skips functions whose names begin with an underscore.
VISIBILITY = {"--element-visibility": "ALL"}
# Each further departure from the defaults is meant to help Pynguin.
OPTIONS = {
    # Few tasks have annotations, so let it learn types from use.
    "--type-tracing": "0.05",
    # A call that raises becomes a passing `pytest.raises` test instead of an xfail.
    "--no-xfail": "True",
    # Keep every assertion, instead of those that its own mutants justify.
    "--assertion-generation": "SIMPLE",
    # One endless loop would otherwise take half of a short search.
    "--maximum-test-execution-timeout": "1",
}
# Start-up, minimisation and export do not count against the search time.
GRACE_SECONDS = 90


@dataclass(frozen=True)
class Result:
    task_id: str
    seed: int
    target: str
    seconds: float
    error: str | None


def generate(task: Task, folder: Path, seconds: int, seed: int, options: list[str]) -> Result:
    folder.mkdir(parents=True, exist_ok=True)
    (folder / MODULE).write_text(task.module, encoding="utf-8")
    started = time.monotonic()
    with tempfile.TemporaryDirectory() as scratch:
        shutil.copy(folder / MODULE, scratch)
        finished = run_limited(
            [
                *(sys.executable, "-m", "pynguin", "-v", "--no-rich"),
                *("--project-path", scratch, "--output-path", scratch, "--module-name", "mod"),
                *("--maximum-search-time", str(seconds), "--seed", str(seed)),
                *options,
            ],
            Path(scratch),
            seconds + GRACE_SECONDS,
            {"PYNGUIN_DANGER_AWARE": "1", "PYTHONHASHSEED": "0"},
        )
        (folder / "run.log").write_text(finished.output, encoding="utf-8")
        tests = Path(scratch, "test_mod.py")
        error = None
        if tests.exists():
            shutil.copy(tests, folder)
        elif finished.exit_code is None:
            error = "Pynguin did not finish"
        else:
            error = f"Pynguin wrote no tests and exited with {finished.exit_code}"
    return Result(task.task_id, seed, task.target, time.monotonic() - started, error)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", type=Path, help="a ULT or TestEval task file")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--seconds", type=int, default=10, help="search time for one task")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--sample", type=int, help="as in `testdecision eval`")
    parser.add_argument(
        "--option", action="append", default=[], help="for Pynguin, as --option=--name=value"
    )
    parser.add_argument("--defaults", action="store_true", help="without the helpful settings")
    args = parser.parse_args()

    settings = VISIBILITY if args.defaults else {**VISIBILITY, **OPTIONS}
    options = [f"{name}={value}" for name, value in settings.items()] + args.option
    claim_folder(
        args.out, {"pynguin": version("pynguin"), "seconds": args.seconds, "options": options}
    )
    tasks = read_tasks(args.tasks)
    chosen = sample_order(task.task_id for task in tasks)[: args.sample]
    for task in (task for task in tasks if task.task_id in chosen):
        folder = args.out / "tasks" / folder_name(task.task_id) / f"seed-{args.seed}"
        work = partial(generate, task, folder, args.seconds, args.seed, options)
        result = stored(folder / "result.json", Result, work)
        print(f"task {task.task_id}: {result.error or 'done'}, {result.seconds:.0f} s", flush=True)


if __name__ == "__main__":
    main()
