"""Runs a real project's tests without TestDecision."""

import itertools
import os
import shlex
import subprocess
import venv
from pathlib import Path
from typing import Any

from common.outcomes import Outcomes, run_pytest
from common.repository import git
from common.store import read_json

SECONDS_FOR_A_SUITE = 900


class Checkout:
    """A clone in an environment of its own, made with the project's recorded commands."""

    def __init__(self, project: dict[str, Any], repository: Path, scratch: Path) -> None:
        self.root = scratch / "project"
        self._scratch = scratch
        self._python = str(scratch / "venv/bin/python")
        git(scratch, "clone", "--quiet", repository.resolve(), self.root)
        venv.create(scratch / "venv", with_pip=True)
        self._environment = {"PATH": f"{scratch / 'venv/bin'}:{os.environ['PATH']}"}
        self._environment.update(project.get("env", {}))
        for command in project["install_commands"]:
            environment = {**os.environ, **self._environment, "PIP_QUIET": "1"}
            subprocess.run(command, shell=True, cwd=self.root, env=environment, check=True)

        words = shlex.split(project["pytest_command"])
        for assignment in itertools.takewhile(lambda word: "=" in word, words):
            name, _, value = assignment.partition("=")
            self._environment[name] = value
        options = [w for w in words[words.index("pytest") + 1 :] if w not in project["test_paths"]]
        # pytest-cov would take the measurement over from `coverage run`, and add its thresholds.
        if any(scratch.glob("venv/lib/*/site-packages/pytest_cov")):
            options.append("--no-cov")
        self._pytest = ["-m", "pytest", *options]

    def test(self, paths: list[str], *wrapper: str) -> Outcomes:
        command = [self._python, *wrapper, *self._pytest, *paths]
        return run_pytest(command, self.root, SECONDS_FOR_A_SUITE, self._environment)

    def measure(self, paths: list[str], sources: list[str]) -> tuple[Outcomes, dict[str, Any]]:
        """The outcomes, and Coverage.py's report on each source file under its default settings."""
        settings = [f"--rcfile={os.devnull}", f"--data-file={self._scratch / 'coverage'}"]
        outcomes = self.test(paths, "-m", "coverage", "run", "--branch", *settings)
        report = self._scratch / "measured.json"
        command = [self._python, "-m", "coverage", "json", "--quiet", *settings, "-o", str(report)]
        subprocess.run([*command, *sources], cwd=self.root, check=True)
        return outcomes, read_json(report)["files"]
