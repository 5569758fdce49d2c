"""Runs the `testdecision` program."""

from __future__ import annotations

import re
import shutil
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from . import TrainerError
from .recipe import Settings

MISUSE = 2


def _command(name: str, paths: list[str], flags: Settings) -> list[str]:
    program = shutil.which("testdecision")
    if program is None:
        hint = "install it with `cargo install --locked --path .`"
        raise TrainerError("there is no `testdecision` on PATH", hint, is_misuse=True)
    given = [
        f"--{key.replace('_', '-')}={value}"
        for key, values in flags.items()
        for value in (values if isinstance(values, list) else [values])
    ]
    return [program, name, *given, *paths]


def run(name: str, paths: list[str], flags: Settings) -> None:
    code = subprocess.run(_command(name, paths, flags), stdout=sys.stderr, check=False).returncode
    if code != 0:
        hint = "fix the cause above, then repeat the command to resume"
        raise TrainerError(f"`testdecision {name}` failed", hint, is_misuse=code == MISUSE)


@contextmanager
def reward_server(flags: Settings) -> Iterator[str]:
    """Gives the address of a server that lasts as long as the block."""
    command = _command("reward-server", [], {**flags, "listen": "127.0.0.1:0"})
    # It also ends when its input closes, so a kill of ours leaves no sandboxes.
    with subprocess.Popen(
        [*command, "--until-input-closes"], stdin=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as server:
        assert server.stderr is not None
        try:
            for line in server.stderr:
                sys.stderr.write(line)
                if found := re.search(r"listening on (http://[\d.:]+)", line):
                    break
            else:
                raise TrainerError("the reward server did not start", "fix the cause above")
            threading.Thread(
                target=sys.stderr.writelines, args=[server.stderr], daemon=True
            ).start()
            yield found[1]
        finally:
            server.terminate()
