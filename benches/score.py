"""Score an output folder with plain pytest and Coverage.py, and check each report against that."""

import argparse
import sys
from pathlib import Path
from statistics import fmean

from common.runs import Run, find_runs
from common.store import read_json
from common.suite import Score, score


def disagreements(run: Run, measured: Score) -> list[str]:
    """Where the run's own report claims something else."""
    targets = read_json(run.folder / "report.json")["targets"]
    claims = [target for target in targets if target["name"] == run.target]
    claimed_tests = len(claims[-1]["tests"]) if claims else 0
    found = []
    if claimed_tests != len(measured.passed):
        found.append(f"reports {claimed_tests} tests, but {len(measured.passed)} pass")
    for claim in claims[-1:]:
        for name, counts in measured.counts.items():
            claimed = {key: claim[name][key] for key in counts}
            if claimed != counts:
                found.append(f"reports {name} {claimed}, measured {counts}")
    return found


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dir", type=Path, help="from `testdecision eval` or run_pynguin.py")
    parser.add_argument("--sample", type=int, help="as in `testdecision eval`")
    args = parser.parse_args()

    scores = []
    reports = wrong_reports = 0
    for run in find_runs(args.dir, args.sample):
        measured = score(run)
        scores.append(measured)
        print(f"{run}: {measured.line:.0f}% of lines, {measured.branch:.0f}% of branches")
        problems = [f"{test} does not pass" for test in measured.failed]
        if (run.folder / "report.json").exists():
            found = disagreements(run, measured)
            reports += 1
            wrong_reports += bool(found)
            problems += found
        print("".join(f"  {problem}\n" for problem in problems), end="", flush=True)

    passed = sum(len(each.passed) for each in scores)
    failed = sum(len(each.failed) for each in scores)
    empty = sum(not each.passed for each in scores)
    print(f"\nsuites           {len(scores)} ({empty} without a passing test)")
    print(f"tests that pass  {passed} of {passed + failed}")
    print(f"line coverage    {fmean(each.line for each in scores):.1f}%")
    print(f"branch coverage  {fmean(each.branch for each in scores):.1f}%")
    print(
        f"best five tests  {fmean(each.line_of_best_five for each in scores):.1f}% of lines, "
        f"{fmean(each.branch_of_best_five for each in scores):.1f}% of branches"
    )
    if reports:
        print(f"reports agree    {reports - wrong_reports} of {reports}")
    return 1 if failed or wrong_reports else 0


if __name__ == "__main__":
    sys.exit(main())
