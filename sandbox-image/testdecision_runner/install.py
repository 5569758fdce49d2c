"""Installs the project and its test dependencies. This is the only step that has a network."""

from __future__ import annotations

import shlex
import time

from . import Message, places, processes, trees


def install(commands: list[str], variables: dict[str, str], seconds: float) -> Message | None:
    """Gives the first command that fails, with the end of its output."""
    deadline = time.monotonic() + seconds
    environment = {
        **places.environment(),
        **variables,
        "PIP_DISABLE_PIP_VERSION_CHECK": "1",
        "PIP_NO_CACHE_DIR": "1",
        "PYTHONPATH": "",
        "UV_COMPILE_BYTECODE": "1",
        "UV_LINK_MODE": "copy",
        "UV_NO_PROGRESS": "1",
        "UV_PROJECT_ENVIRONMENT": str(places.ENV),
    }
    if not (places.PROJECT / "PKG-INFO").exists():
        # The sandbox gets no git history to derive a version from.
        environment["SETUPTOOLS_SCM_PRETEND_VERSION"] = "0.1"
    before = trees.snapshot(places.PROJECT)
    for command in _own_setup() + commands:
        done = processes.run(
            ["/bin/sh", "-c", command], places.PROJECT, environment, deadline - time.monotonic()
        )
        if done.code != 0:
            ending = "" if done.code is not None else f"\n(stopped after {seconds:.0f} s)"
            return {"command": command, "output": done.tail + ending}
    trees.copy(places.PROJECT, places.BUILT, trees.snapshot(places.PROJECT).keys() - before.keys())
    return None


def _own_setup() -> list[str]:
    """What the Dockerfile does, for the back end that has no image."""
    if (places.TOOLS / "bin").exists():
        return []
    tools = places.WORK / "runner" / "testdecision_runner" / "tools.txt"
    pip = [places.PYTHON, "-m", "pip", "install", "--quiet"]
    return [
        shlex.join(["python3", "-m", "venv", str(places.ENV)]),
        shlex.join([*pip, "--target", str(places.TOOLS), "--requirement", str(tools)]),
    ]
