"""The folders that `testdecision eval` writes, one for each task and seed."""

import hashlib
import re
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from common.store import read_json

MODULE = "mod.py"


@dataclass(frozen=True)
class Run:
    folder: Path
    task_id: str
    seed: int
    target: str

    def __str__(self) -> str:
        return f"task {self.task_id}, seed {self.seed}"

    @property
    def module(self) -> str:
        return (self.folder / MODULE).read_text(encoding="utf-8")

    @property
    def test_files(self) -> list[Path]:
        """Relative to the folder."""
        return sorted(path.relative_to(self.folder) for path in self.folder.rglob("test_*.py"))

    @contextmanager
    def copy(self) -> Iterator[Path]:
        """A throw-away copy, because tests may write wherever they run."""
        with tempfile.TemporaryDirectory() as scratch:
            project = shutil.copytree(self.folder, Path(scratch).resolve() / "project")
            # Keeps pytest from adopting the settings of a folder above.
            (project / "pytest.ini").touch()
            yield project


def find_runs(out: Path, sample: int | None = None) -> list[Run]:
    """The finished runs in `out`, or those of the tasks that `--sample` picks among them."""
    runs = []
    for path in sorted(out.resolve().glob("tasks/*/seed-*/result.json")):
        result = read_json(path)
        runs.append(Run(path.parent, result["task_id"], result["seed"], result["target"]))
    if not runs:
        sys.exit(f"error: {out} holds no finished task; give the --out of `testdecision eval`")
    planned = read_json(out / "settings.json").get("task_ids", [])
    if missing := set(planned) - {run.task_id for run in runs}:
        print(f"warning: the run in {out} still lacks {len(missing)} tasks", file=sys.stderr)
    chosen = sample_order(run.task_id for run in runs)[:sample]
    return [run for run in runs if run.task_id in chosen]


def sample_order(task_ids: Iterable[str]) -> list[str]:
    """The order in which `testdecision eval --sample` takes tasks."""
    return sorted(set(task_ids), key=_digest)


def folder_name(task_id: str) -> str:
    """A name that is safe in a path, whatever the id holds."""
    return task_id if re.fullmatch("[a-z0-9_]{1,64}", task_id) else f"id-{_digest(task_id)[:16]}"


def _digest(task_id: str) -> str:
    return hashlib.sha256(task_id.encode()).hexdigest()
