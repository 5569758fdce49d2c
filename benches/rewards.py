"""Rewards a second: the reward server beside one pytest process for each reward.

    python benches/rewards.py DATASET [--states 24] [--rounds 3]

The peer runs the dataset's tests on this machine, so use a dataset that you trust.
"""

from __future__ import annotations

import argparse
import json
import os
import random
import re
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

GROUP = 8
Item = dict[str, Any]


def batch(dataset: Path, states: int) -> list[Item]:
    """Groups as GRPO sends them. Each holds its task's tests, and some are made to fail."""
    rows = [json.loads(line) for line in (dataset / "train.jsonl").read_text().splitlines()]
    items = []
    for row in random.Random(0).sample(rows, states):
        tests = [other["completion"] for other in rows if other["task_id"] == row["task_id"]]
        for index in range(GROUP):
            test = tests[index % len(tests)]
            test = test.replace("assert ", "assert not ", 1) if index % 4 == 3 else test
            items.append({"state": row["state"], "completion": row["reply_start"] + test})
    return items


def by_server(url: str, items: list[Item]) -> list[float]:
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"{url}/rewards", json.dumps({"items": items}).encode()) as response:
        rewards: list[float] = json.load(response)["rewards"]
        return rewards


def by_pytest(item: Item) -> float:
    import coverage

    with tempfile.TemporaryDirectory() as name:
        folder, uncovered = Path(name), set(item["state"]["uncovered"])
        (folder / "mod.py").write_text(item["state"]["module"])
        code = item["completion"].removeprefix("```python").removesuffix("```")
        (folder / "test_mod.py").write_text(f"from mod import *\n{code}")
        command = [sys.executable, "-m", "coverage", "run", "--include=mod.py", "-m", "pytest"]
        if subprocess.run(command, cwd=folder, capture_output=True, check=False).returncode:
            return 0.0
        measured = coverage.Coverage(data_file=folder / ".coverage")
        measured.load()
        missing = set(measured.analysis2(str(folder / "mod.py"))[3])
        return len(uncovered - missing) / len(uncovered)


@contextmanager
def reward_server(binary: str) -> Iterator[str]:
    command = [binary, "reward-server", "--listen", "127.0.0.1:0"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        try:
            found = (re.search(r"http://[\d.:]+", line) for line in server.stderr or [])
            yield next(filter(None, found))[0]
        finally:
            server.terminate()


def compare(items: list[Item], ours: list[float], theirs: list[float]) -> None:
    rows = zip(items, ours, theirs, strict=True)
    different = [(item, one, other) for item, one, other in rows if abs(one - other) > 1e-9]
    print(f"  {len(items) - len(different)} of {len(items)} rewards agree")
    for item, one, other in different:
        print(f"  ours {one:.3f}, theirs {other:.3f}:\n{item['completion']}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dataset", type=Path)
    parser.add_argument("--states", type=int, default=24)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--against", help="another build of the program, whose rewards to compare")
    arguments = parser.parse_args()
    items = batch(arguments.dataset, arguments.states)
    with reward_server("testdecision") as url:
        ours = by_server(url, items)
        for _ in range(arguments.rounds):
            start = time.monotonic()
            by_server(url, items)
            middle = time.monotonic()
            with ThreadPoolExecutor(os.cpu_count()) as pool:
                theirs = list(pool.map(by_pytest, items))
            fast, slow = len(items) / (middle - start), len(items) / (time.monotonic() - middle)
            print(f"server {fast:.0f}/s, pytest {slow:.1f}/s, ratio {fast / slow:.0f}")
            compare(items, ours, theirs)
    if arguments.against:
        print(arguments.against)
        with reward_server(arguments.against) as url:
            compare(items, ours, by_server(url, items))


if __name__ == "__main__":
    main()
