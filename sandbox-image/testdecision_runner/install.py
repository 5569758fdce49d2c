"""Installs the project and its test dependencies. This is the only step that has a network."""

from __future__ import annotations

import shlex
import time
from collections.abc import Callable

from . import places, processes, trees
from .protocol import InstallFailure, InstallJob, InstallStep, RelayAnswer
from .relay import relayed

# The sandbox gets no git history, from which these tools would derive the project's version.
VERSION_VARIABLES = (
    "PBR_VERSION",
    "PDM_BUILD_SCM_VERSION",
    "POETRY_DYNAMIC_VERSIONING_BYPASS",
    "SETUPTOOLS_SCM_PRETEND_VERSION",
    "UV_DYNAMIC_VERSIONING_BYPASS",
)


def install(job: InstallJob, fetch: Callable[[str], RelayAnswer]) -> InstallFailure | None:
    """Gives the first required step that fails, with the end of its output."""
    deadline = time.monotonic() + job["seconds"]
    home = places.HEAD / job["folder"]
    before = trees.snapshot(places.HEAD)
    with relayed(job["variables"], fetch) as filled:
        environment = {
            **places.environment(),
            "PIP_DISABLE_PIP_VERSION_CHECK": "1",
            "PIP_NO_CACHE_DIR": "1",
            "UV_COMPILE_BYTECODE": "1",
            "UV_LINK_MODE": "copy",
            "UV_NO_PROGRESS": "1",
            "UV_PROJECT_ENVIRONMENT": str(places.ENV),
        }
        if not (home / "PKG-INFO").exists():
            environment.update(dict.fromkeys(VERSION_VARIABLES, str(job["version"])))
        environment.update({name: filled(value) for name, value in job["variables"].items()})
        environments = [environment]
        if job["locked"]:
            # A lock can be stale, or made for another Python, so it is only the first choice.
            locked = places.TEMP / "locked.txt"
            locked.write_text("\n".join(job["locked"]))
            environments.insert(0, {**environment, "UV_CONSTRAINT": str(locked)})

        def failure_of(command: str) -> InstallFailure | None:
            for each in environments:
                done = processes.run(
                    ["/bin/sh", "-c", filled(command)], home, each, deadline - time.monotonic()
                )
                if done.code == 0:
                    return None
            ending = "" if done.code is not None else f"\n(stopped after {job['seconds']:.0f} s)"
            return {"command": command, "output": done.tail + ending}

        for step in _own_setup(job["python"]) + job["steps"]:
            if failure := failure_of(step["command"]):
                rescued = [failure_of(command) is None for command in step["fallbacks"]]
                if step["is_required"] and not any(rescued):
                    return failure
    trees.copy(places.HEAD, places.BUILT, trees.snapshot(places.HEAD).keys() - before.keys())
    return None


def _own_setup(python: str) -> list[InstallStep]:
    """What the Dockerfile does, for the back end that has no image."""
    if (places.TOOLS / "bin").exists():
        return []
    tools = places.WORK / "runner" / "testdecision_runner" / "tools.txt"
    pip = [places.PYTHON, "-m", "pip", "install", "--quiet"]
    commands = [
        [python, "-m", "venv", str(places.ENV)],
        [*pip, "--target", str(places.TOOLS), "--requirement", str(tools)],
    ]
    return [{"command": shlex.join(c), "fallbacks": [], "is_required": True} for c in commands]
