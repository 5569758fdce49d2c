"""Runs a reproducer on one commit, as its reader would."""

from __future__ import annotations

import tempfile
from pathlib import Path

from . import places, processes
from .layout import Layout

SECONDS = 20
PYTEST = (
    "import sys; from testdecision_runner.pytest_run import run_pytest; "
    "sys.exit(run_pytest(sys.argv[1:]))"
)


def run(layout: Layout, tree: Path, source: str, path: str | None) -> processes.Finished:
    """With a `path` it is a test module. That is not run where it would replace a file."""
    environment = {**layout.environment(tree), "PYTHONHASHSEED": "0"}
    if path is None:
        with tempfile.TemporaryDirectory(dir=places.TEMP) as folder:
            Path(folder, "reproducer.py").write_text(source, encoding="utf-8")
            # Warnings name the tree, and would differ for that alone.
            command = [places.PYTHON, "-B", "-W", "ignore", "reproducer.py"]
            return processes.run(command, Path(folder), environment, SECONDS)
    home = layout.home(tree)
    if (home / path).exists():
        return processes.Finished(None, "")
    (home / path).parent.mkdir(parents=True, exist_ok=True)
    (home / path).write_text(source, encoding="utf-8")
    try:
        return processes.run([places.PYTHON, "-B", "-c", PYTEST, path], home, environment, SECONDS)
    finally:
        (home / path).unlink()
