"""Builds git repositories, and runs `testdecision extend` on them."""

import os
import shutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from common.store import read_json

BASE_BRANCH = "main"


def git(repository: Path, *arguments: str | Path) -> None:
    identity = ("-c", "user.name=Benchmark", "-c", "user.email=benchmark@example.invalid")
    # A person's own settings could sign commits, run hooks or convert line ends.
    environment = {**os.environ, "GIT_CONFIG_GLOBAL": os.devnull}
    subprocess.run(["git", *identity, *arguments], cwd=repository, env=environment, check=True)


def commit_all(repository: Path, message: str) -> None:
    git(repository, "add", "--all", "--force")
    git(repository, "commit", "--quiet", "--message", message)


@contextmanager
def new_repository(path: Path) -> Iterator[Path]:
    """An empty repository that appears at `path` only once it is complete."""
    partial = path.with_name(f".{path.name}.partial")
    shutil.rmtree(partial, ignore_errors=True)
    partial.mkdir(parents=True)
    git(partial, "init", "--quiet", "--initial-branch", BASE_BRANCH)
    yield partial
    partial.rename(path)


def extend(binary: str, repository: Path, flags: Sequence[str], report: Path) -> Any:
    """The report for the checked-out branch, from an earlier run if there was one."""
    if not report.exists():
        report.parent.mkdir(parents=True, exist_ok=True)
        log_path = report.with_suffix(".log")
        command: list[str | Path] = [binary, "extend", repository, "--base", BASE_BRANCH]
        with log_path.open("w") as log:
            finished = subprocess.run(
                [*command, *flags, "--dry-run", "--report", report],
                stdout=log,
                stderr=subprocess.STDOUT,
                check=False,
            )
        if finished.returncode != 0:
            sys.exit(f"error: extend exited with {finished.returncode}; see {log_path}")
    return read_json(report)


def split_flags() -> tuple[list[str], list[str]]:
    """The script's own arguments, and those after `--`, which are for `extend`."""
    arguments = sys.argv[1:]
    split = arguments.index("--") if "--" in arguments else len(arguments)
    return arguments[:split], arguments[split + 1 :]
