"""Print a seeded draw of shipped tests, evenly over the reports, for review."""

import argparse
import itertools
import random
import sys
from collections.abc import Iterator
from pathlib import Path

from common.functions import all_lines, find_function
from common.store import read_json


def shipped_tests(report_path: Path) -> Iterator[str]:
    """Each test's heading and source. Every case of a parametrised test is a test of its own."""
    report = read_json(report_path)
    contents = {file["path"]: file["content"] for file in report["files"]}
    for target in report["targets"]:
        for test in target["tests"]:
            content = contents[test["file"]]
            name = test["name"].partition("[")[0].replace("::", ".")
            lines = all_lines(find_function(content, name))
            source = "\n".join(content.split("\n")[lines.start - 1 : lines.stop - 1])
            place = f"{target['path']}::{target['name']}, in {report_path.parent}"
            yield f"{test['file']}::{test['name']}\n# for {place}\n{source}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dirs", type=Path, nargs="+", help="folders with report.json files")
    parser.add_argument("--count", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()

    reports = [path for folder in args.dirs for path in sorted(folder.rglob("report.json"))]
    chance = random.Random(args.seed)
    groups = [list(shipped_tests(report)) for report in reports]
    chance.shuffle(groups)
    for group in groups:
        chance.shuffle(group)
    tests = [test for turn in itertools.zip_longest(*groups) for test in turn if test]
    if len(tests) < args.count:
        sys.exit(f"error: there are only {len(tests)} tests; lower --count or add folders")
    print(f"# {args.count} of {len(tests)} tests, drawn with the seed {args.seed}")
    for number, test in enumerate(tests[: args.count], 1):
        print(f"\n\n# {number}. {test}")


if __name__ == "__main__":
    main()
