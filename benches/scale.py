"""Time and memory of `testdecision targets` at a usual size and at ten times that.

python benches/scale.py
"""

from __future__ import annotations

import os
import subprocess
import tempfile
import time
from pathlib import Path
from statistics import median

ROUNDS = 5
# Changed files, and functions in each.
PAIRS = [((300, 20), (3000, 20)), ((1, 1000), (1, 10_000))]


def module(functions: int, changed: int) -> str:
    return "".join(
        f"def f{index}(items, limit):\n    total = {changed if index % 10 == 0 else 0}\n"
        f"    for item in items:\n        if item > limit:\n            total += item * {index}\n"
        "    return total\n\n\n"
        for index in range(functions)
    )


def repository(folder: Path, files: int, functions: int) -> Path:
    def write(changed: int) -> None:
        for index in range(files):
            (folder / f"m{index}.py").write_text(module(functions, changed))

    folder.mkdir()
    write(0)
    git = ["git", "-c", "user.name=Bench", "-c", "user.email=bench@example.com"]
    for arguments in (["init", "-q", "-b", "main"], ["add", "."], ["commit", "-qm", "Start"]):
        subprocess.run([*git, *arguments], cwd=folder, check=True)
    write(1)
    return folder


def measure(folder: Path) -> tuple[float, float]:
    """Seconds and megabytes."""
    start = time.monotonic()
    with subprocess.Popen(
        ["testdecision", "targets"], cwd=folder, stdout=subprocess.DEVNULL
    ) as run:
        _, status, usage = os.wait4(run.pid, 0)
    assert status == 0
    return time.monotonic() - start, usage.ru_maxrss / 1024


def main() -> None:
    for sizes in PAIRS:
        with tempfile.TemporaryDirectory() as name:
            folders = [repository(Path(name, str(side)), *size) for side, size in enumerate(sizes)]
            rounds = [[measure(folder) for folder in folders] for _ in range(ROUNDS)]
        for (files, functions), runs in zip(sizes, zip(*rounds, strict=True), strict=True):
            seconds, megabytes = map(median, zip(*runs, strict=True))
            print(f"{files} files of {functions} functions: {seconds:.2f} s, {megabytes:.0f} MB")


if __name__ == "__main__":
    main()
