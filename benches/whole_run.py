"""A warm `testdecision extend`, from start to report, and where its time goes.

    python benches/whole_run.py [--project DIR] [--rounds 3] MODEL...

Without a project it takes the bookshop's change, with a third function added.
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import tempfile
import time
from collections import Counter
from pathlib import Path
from statistics import median

EXAMPLES = Path(__file__).resolve().parent.parent / "examples"
THIRD_FUNCTION = """

def delivery_days(postcode: str, weights: list[int], express: bool = False) -> int:
    if len(postcode) != 5 or not postcode.isdigit():
        raise ValueError(f"{postcode} is not a postcode")
    days = 5 if postcode.startswith(("96", "99")) else 3
    for weight in weights:
        if weight > 2000:
            days += 1
    return max(1, days // 2) if express else days
"""


def bookshop(folder: Path) -> Path:
    shutil.copytree(EXAMPLES / "bookshop", folder)
    git = ["git", "-c", "user.name=Bench", "-c", "user.email=bench@example.com"]
    patch = ["apply", str(EXAMPLES / "bookshop.patch")]
    for arguments in (["init", "-qb", "main"], ["add", "."], ["commit", "-qm", "Start"], patch):
        subprocess.run([*git, *arguments], cwd=folder, check=True)
    with (folder / "src/bookshop/shipping.py").open("a") as module:
        module.write(THIRD_FUNCTION)
    return folder


def measure(project: Path, model: str) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as name:
        copy = shutil.copytree(project, Path(name, "project"), symlinks=True)
        log, report = Path(name, "log"), Path(name, "report.json")
        command = ["testdecision", "extend", str(copy), "--model", model, "--report", str(report)]
        environment = {**os.environ, "TESTDECISION_LOG": "warn,testdecision::timing=debug"}
        started = time.monotonic()
        with (
            log.open("w") as errors,
            subprocess.Popen(command, env=environment, stdout=errors, stderr=errors) as run,
        ):
            _, status, usage = os.wait4(run.pid, 0)
        seconds = time.monotonic() - started
        assert status == 0, log.read_text()
        parts: Counter[str] = Counter()
        for part, length in re.findall(r"DEBUG (.+) took ([\d.]+) s", log.read_text()):
            parts[f"{part} (ms)"] += round(1000 * float(length))
        targets = json.loads(report.read_text())["targets"]
    return {
        **parts,
        "in all (ms)": 1000 * seconds,
        "peak memory (MB)": usage.ru_maxrss * 1024 / 1e6,
        "functions": len(targets),
        "tests": sum(len(target["tests"]) for target in targets),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="+", metavar="MODEL", help="as for --model")
    parser.add_argument("--project", type=Path, help="a git repository with a change")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        project = arguments.project or bookshop(Path(name, "bookshop"))
        # The first round fills the caches.
        _, *rounds = (
            [measure(project, model) for model in arguments.models]
            for _ in range(1 + arguments.rounds)
        )
    for model, runs in zip(arguments.models, zip(*rounds, strict=True), strict=True):
        print(f"--model {model}")
        for figure in runs[0]:
            print(f"  {figure}: {median(run.get(figure, 0) for run in runs):.0f}")


if __name__ == "__main__":
    main()
