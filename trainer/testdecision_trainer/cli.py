"""`testdecision-train`."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

from . import TrainerError, recipe, results
from .pipeline import PARTS, Run, scores_of


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="testdecision-train",
        description="Makes a dataset, trains and exports a model, and compares it with its base."
        " Repeat the command to resume it.",
    )
    parser.add_argument("tasks", nargs="+", type=Path, help="task files, or projects' roots")
    parser.add_argument("--out", required=True, type=Path, help="the folder for all results")
    parser.add_argument(
        "--recipe",
        default="paper",
        help="cpu, gpu, paper, project, project-cpu, testctrl, or a YAML file",
    )
    parser.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="such as grpo.max_steps=10"
    )
    parser.add_argument("--only", choices=PARTS, help="do just this part")
    parser.add_argument("--reward-url", help="a reward server that is running already")
    parser.add_argument(
        "--against", type=Path, metavar="DIR", help="a finished run to compare the models with"
    )
    return parser


def main() -> None:
    arguments = _parser().parse_args()
    parts = [arguments.only] if arguments.only else PARTS
    try:
        chosen = recipe.load(arguments.recipe, arguments.set)
        run = Run(chosen, arguments.tasks, arguments.out, arguments.reward_url)
        other = scores_of(arguments.against) if arguments.against else None
        if "dataset" in parts:
            run.make_dataset()
        if "train" in parts:
            run.train()
            print(f"The model is in {run.model(list(chosen.stages)[-1])}.")
        if "eval" in parts:
            print(run.evaluate(), end="")
            if other:
                name = arguments.against.resolve().name
                print(f"\n{results.side_by_side(scores_of(run.out), other, name)}", end="")
    except (TrainerError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, TrainerError) and error.is_misuse else 1)
