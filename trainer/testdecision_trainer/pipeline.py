"""From tasks to a table: dataset, training, export and evaluation. Each part resumes."""

from __future__ import annotations

import json
import os
import shutil
from contextlib import nullcontext
from dataclasses import asdict, dataclass
from pathlib import Path

from . import TrainerError, held_out, program, results
from .data import Row, read_lines
from .recipe import Recipe

PARTS = ("dataset", "train", "eval")
SCORES = "eval/scores.json"


def scores_of(out: Path) -> dict[str, list[Row]]:
    """The evaluation of each of a run's models."""
    try:
        scores: dict[str, list[Row]] = json.loads((out / SCORES).read_bytes())
    except (OSError, ValueError):
        hint = "repeat its command, which finishes it"
        raise TrainerError(f"{out} holds no finished evaluation", hint, is_misuse=True) from None
    return scores


@dataclass(frozen=True)
class Run:
    recipe: Recipe
    tasks: list[Path]
    out: Path
    reward_url: str | None

    @property
    def dataset(self) -> Path:
        return self.out / "dataset"

    def model(self, stage: str) -> Path:
        return self.out / "models" / stage

    def make_dataset(self) -> None:
        recipe = self.recipe
        flags = {"model": recipe.model, "seed": recipe.seed, "package": recipe.packages}
        flags |= {**recipe.dataset, "prompt": recipe.prompt, "out": self.dataset}
        program.run("dataset", self._paths(), flags)

    def _paths(self) -> list[str]:
        return [str(path.resolve()) for path in self.tasks]

    def train(self) -> None:
        start = self.recipe.model
        names = list(self.recipe.stages)
        for index, stage in enumerate(names):
            self._claim(stage, names[: index + 1])
            if not self.model(stage).exists():
                self._train(stage, start, names[: index + 1])
            start = str(self.model(stage))

    def evaluate(self) -> str:
        models = {"base": self.recipe.model}
        for stage in self.recipe.stages:
            models[stage] = str(self.model(stage).absolute())
        runs = {
            name: self._results(model, self.out / "eval" / name) for name, model in models.items()
        }
        (self.out / SCORES).write_text(json.dumps(runs), encoding="utf-8")
        table = results.table(runs)
        (self.out / "results.md").write_text(table, encoding="utf-8")
        return table

    def _results(self, model: str, out: Path) -> list[Row]:
        recipe = self.recipe
        if recipe.prompt == "best":
            roots = {Path(path).name: path for path in self._paths()}
            return held_out.results(self.dataset, roots, {**recipe.eval, "model": model}, out)
        flags = {"strategy": recipe.prompt, "seeds": 3, "package": recipe.packages, **recipe.eval}
        tasks = [str((self.dataset / "test-tasks.jsonl").absolute())]
        program.run("eval", tasks, {**flags, "model": model, "out": out})
        return read_lines(out / "results.jsonl")

    def _claim(self, stage: str, stages: list[str]) -> None:
        """Keeps a stage from resuming, or passing for done, under other settings or data."""
        if not (self.dataset / "summary.json").exists():
            hint = "leave out --only, or run `--only dataset` first"
            raise TrainerError(f"there is no dataset in {self.dataset}", hint, is_misuse=True)
        # The dataset's summary names the prompt.
        unrelated = {"eval", "prompt", *({"sft", "grpo"} - set(stages))}
        if "grpo" not in stages:
            unrelated.add("reward")
        settings = {key: v for key, v in asdict(self.recipe).items() if key not in unrelated}
        settings["data"] = json.loads((self.dataset / "summary.json").read_bytes())
        path = self.out / "checkpoints" / stage / "settings.json"
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            partial = path.with_suffix(f".{os.getpid()}")
            partial.write_text(json.dumps(settings, indent=2))
            partial.replace(path)
        stored = json.loads(path.read_text())
        if changed := [key for key in settings if stored.get(key) != settings[key]]:
            raise TrainerError(
                f"{stage} was begun with another `{changed[0]}`",
                f"give another --out, or delete `{stage}` from its checkpoints, models and eval",
                is_misuse=True,
            )

    def _train(self, stage: str, start: str, so_far: list[str]) -> None:
        # Importing PyTorch takes seconds, which a mistake in the arguments should not cost.
        from . import export, stages

        recipe, folder = self.recipe, self.out / "checkpoints" / stage
        flags = {"reward": recipe.reward, "package": recipe.packages}
        if recipe.prompt == "best":
            flags |= {"project": self._paths(), "sandboxes": "1"}
        needs_server = stage == "grpo" and self.reward_url is None
        with program.reward_server(flags) if needs_server else nullcontext(self.reward_url) as url:
            reward = stages.marginal_gain(url or "")
            trainer = stages.trainer_for(stage, recipe, start, self.dataset, folder, reward)
            stages.train(trainer, folder)
        if stage == "grpo" and trainer.is_world_process_zero():
            results.plot_rewards(folder / "metrics.jsonl", self.out / "reward.png")
        settings = {name: stages.settings_of(name, recipe) for name in so_far}
        card = export.model_card(recipe, settings, self.dataset, len(trainer.train_dataset))
        # `extend` reads this, and asks the model as it was trained.
        trainer.model.config.testdecision_prompt = recipe.prompt
        export.export(trainer, card, self.model(stage))
        trainer.accelerator.wait_for_everyone()
        for checkpoint in folder.glob("checkpoint-*"):
            shutil.rmtree(checkpoint, ignore_errors=True)
