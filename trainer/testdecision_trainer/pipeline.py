"""From tasks to a table: dataset, training, export and evaluation. Each part resumes."""

from __future__ import annotations

import json
import os
import shutil
from contextlib import nullcontext
from dataclasses import asdict, dataclass
from pathlib import Path

from . import TrainerError, program, results
from .data import read_lines
from .recipe import Recipe

PARTS = ("dataset", "train", "eval")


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
        paths = [str(path.absolute()) for path in self.tasks]
        program.run("dataset", paths, {**flags, **recipe.dataset, "out": self.dataset})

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
        flags = {"strategy": "paper", "seeds": 3, "package": self.recipe.packages}
        tasks = [str((self.dataset / "test-tasks.jsonl").absolute())]
        runs = {}
        for name, model in models.items():
            out = self.out / "eval" / name
            program.run("eval", tasks, {**flags, **self.recipe.eval, "model": model, "out": out})
            runs[name] = read_lines(out / "results.jsonl")
        table = results.table(runs)
        (self.out / "results.md").write_text(table, encoding="utf-8")
        return table

    def _claim(self, stage: str, stages: list[str]) -> None:
        """Keeps a stage from resuming, or passing for done, under other settings or data."""
        if not (self.dataset / "summary.json").exists():
            hint = "leave out --only, or run `--only dataset` first"
            raise TrainerError(f"there is no dataset in {self.dataset}", hint, is_misuse=True)
        unrelated = {"eval", *({"sft", "grpo"} - set(stages))}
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
        needs_server = stage == "grpo" and self.reward_url is None
        with program.reward_server(flags) if needs_server else nullcontext(self.reward_url) as url:
            reward = stages.marginal_gain(url or "")
            trainer = stages.trainer_for(stage, recipe, start, self.dataset, folder, reward)
            stages.train(trainer, folder)
        if stage == "grpo" and trainer.is_world_process_zero():
            results.plot_rewards(folder / "metrics.jsonl", self.out / "reward.png")
        settings = {name: stages.settings_of(name, recipe) for name in so_far}
        card = export.model_card(recipe, settings, self.dataset, len(trainer.train_dataset))
        export.export(trainer, card, self.model(stage))
        trainer.accelerator.wait_for_everyone()
        for checkpoint in folder.glob("checkpoint-*"):
            shutil.rmtree(checkpoint, ignore_errors=True)
