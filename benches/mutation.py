"""Judge the suites in an output folder by Cosmic-Ray's mutants."""

import argparse
import sys
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import fmean

from common.forked import ForkedSuite, Verdict
from common.measure import percent
from common.mutants import mutants, run_by_cosmic_ray
from common.runs import Run, find_runs
from common.store import stored
from common.suite import score


@dataclass(frozen=True)
class Judgement:
    percent: float
    mutants: int
    timed_out: int
    survivors: list[str]


def judge(run: Run) -> Judgement:
    suite_score, source = score(run), run.module
    if not suite_score.passed:
        return Judgement(0.0, 0, 0, [])
    with run.copy() as project:
        found = mutants(project, run.target)
        suite = ForkedSuite(project, run.test_files, suite_score.failed)
        verdicts = {mutant: suite.run_against(mutant.apply(source)) for mutant in found}
    survivors = [mutant.describe(source) for mutant in found if verdicts[mutant] is Verdict.PASSED]
    return Judgement(
        percent=percent(len(found) - len(survivors), len(found)),
        mutants=len(found),
        timed_out=list(verdicts.values()).count(Verdict.TIMED_OUT),
        survivors=survivors,
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dir", type=Path, help="from `testdecision eval` or run_pynguin.py")
    parser.add_argument("--sample", type=int, help="as in `testdecision eval`")
    parser.add_argument("--survivors", action="store_true", help="list the surviving mutants")
    parser.add_argument("--confirm", metavar="ID", help="check one task with `cosmic-ray exec`")
    args = parser.parse_args()

    runs = find_runs(args.dir, args.sample)
    if args.confirm:
        runs = [run for run in runs if run.task_id == args.confirm and score(run).passed][:1]
        if not runs:
            parser.error(f"{args.dir} has no passing test for the task {args.confirm}")
    scores = []
    for run in runs:
        judged = stored(run.folder / "mutation.json", Judgement, partial(judge, run))
        scores.append(judged.percent)
        detail = f"{judged.mutants} mutants, {judged.timed_out} by timeout"
        print(f"{run}: {judged.percent:.1f}% killed ({detail})", flush=True)
        if args.survivors:
            print("".join(f"  {survivor}\n" for survivor in judged.survivors), end="")
        if args.confirm:
            survivors = run_by_cosmic_ray(run, score(run).failed).survivors
            agrees = sorted(survivors) == sorted(judged.survivors)
            print(f"cosmic-ray exec leaves {len(survivors)} alive; the same ones: {agrees}")
            for survivor in sorted(set(survivors) ^ set(judged.survivors)):
                print(f"  {survivor}")
            return 0 if agrees else 1
    print(f"\nmutation score  {fmean(scores):.1f}% over {len(scores)} suites")
    return 0


if __name__ == "__main__":
    sys.exit(main())
