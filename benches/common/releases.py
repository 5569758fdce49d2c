"""Turns two releases of a project into a repository with a pull request."""

import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from typing import Any

from common.repository import BASE_BRANCH, commit_all, git, new_repository

HEAD_BRANCH = "change"


def make_pull_request(project: dict[str, Any], path: Path, has_new_tests: bool = False) -> None:
    """The older release on the base branch, and the newer one on top, with its tests or the old."""
    with new_repository(path) as repository:
        _unpack(project, "base", repository)
        commit_all(repository, f"Release {project['base']}")
        git(repository, "switch", "--quiet", "--create", HEAD_BRANCH)
        git(repository, "rm", "--quiet", "-r", ".")
        _unpack(project, "head", repository)
        git(repository, "add", "--all", "--force")
        if not has_new_tests:
            restore = ("restore", "--source", BASE_BRANCH, "--staged", "--worktree")
            git(repository, *restore, "--", *project["test_paths"])
        commit_all(repository, f"Release {project['head']}")


def _unpack(project: dict[str, Any], side: str, destination: Path) -> None:
    name = project["name"]
    with tempfile.TemporaryDirectory() as scratch:
        pinned = Path(scratch, "requirements.txt")
        pinned.write_text(f"{name}=={project[side]} --hash=sha256:{project[f'{side}_sha256']}\n")
        pip = [sys.executable, "-m", "pip", "download", "--quiet", "--no-deps", "--require-hashes"]
        subprocess.run([*pip, "--no-binary", name, "--dest", scratch, "-r", pinned], check=True)
        with tarfile.open(Path(scratch, project[f"{side}_sdist"])) as archive:
            archive.extractall(Path(scratch, "unpacked"), filter="data")
        (root,) = Path(scratch, "unpacked").iterdir()
        shutil.copytree(root, destination, symlinks=True, dirs_exist_ok=True)
