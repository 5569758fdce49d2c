"""Writes a folder that `testdecision extend --model` loads."""

from __future__ import annotations

import json
import shutil
from pathlib import Path
from typing import Any

import yaml

from .recipe import Recipe, Settings


def export(trainer: Any, card: str, destination: Path) -> None:
    """The folder appears whole or not at all, with any adapter merged into the weights."""
    partial = destination.with_suffix(".partial")
    shutil.rmtree(partial, ignore_errors=True)
    if hasattr(trainer.model, "merge_and_unload"):
        if trainer.is_world_process_zero():
            # In bf16, the merge would round away small changes.
            trainer.model.float().merge_and_unload().save_pretrained(partial)
            trainer.processing_class.save_pretrained(partial)
    else:
        # This one gathers weights that are spread over several GPUs.
        trainer.save_model(str(partial))
        (partial / "training_args.bin").unlink(missing_ok=True)
    if trainer.is_world_process_zero():
        (partial / "README.md").write_text(card, encoding="utf-8")
        partial.rename(destination)


def model_card(recipe: Recipe, stages: dict[str, Settings], dataset: Path, states: int) -> str:
    summary = json.loads((dataset / "summary.json").read_text(encoding="utf-8"))
    header = {
        "base_model": Path(recipe.model).name if Path(recipe.model).exists() else recipe.model,
        "library_name": "transformers",
        "tags": ["testdecision", *stages],
        "testdecision_prompt_version": summary["prompt_version"],
    }
    train = summary["train"]
    settings = {"reward": recipe.reward, "lora": recipe.lora, **stages}
    return f"""---
{yaml.safe_dump(header)}---

# A model for TestDecision

It writes pytest tests for a Python function. Use it with `testdecision extend --model DIR`. It was
trained on version {summary["prompt_version"]} of that program's prompt `{recipe.prompt}`. The
licences of the base model and of the tasks apply.

## Data

{train["tasks"]} training tasks gave {train["states"]} states, of which {states} were trained
on. {summary["test"]["tasks"]} tasks were held out.

```yaml
{yaml.safe_dump(summary["settings"])}```

## Training

```yaml
{yaml.safe_dump(settings, sort_keys=False)}```
"""
