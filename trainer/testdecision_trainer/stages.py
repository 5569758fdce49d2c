"""SFT and GRPO on TRL. A stage resumes from its last whole checkpoint."""

from __future__ import annotations

import json
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from datasets import Dataset
from peft import LoraConfig
from transformers import AutoModelForCausalLM, AutoTokenizer
from trl import GRPOConfig, GRPOTrainer, SFTConfig, SFTTrainer
from trl.trainer import utils as trl_utils

from . import TrainerError, data, rewards
from .recipe import Recipe, Settings

SHARED: Settings = {
    "optim": "adamw_torch_fused",
    "lr_scheduler_type": "cosine",
    "num_train_epochs": 1,
    "logging_steps": 1,
    "save_steps": 50,
    "save_total_limit": 2,
    "report_to": "none",
    "dataloader_pin_memory": False,
}
SFT: Settings = {**SHARED, "learning_rate": 1e-5, "max_length": None, "completion_only_loss": True}
PAPER_GRPO: Settings = {
    **SHARED,
    "learning_rate": 1e-6,
    "num_generations": 8,
    # The advantage is the reward minus the group's mean, and is not divided by the deviation.
    "scale_rewards": "none",
    "loss_type": "grpo",
    "beta": 0.001,
    "use_bias_correction_kl": False,
    # The paper gives no batch size or lengths. These two are as at inference.
    "temperature": 0.7,
    "max_completion_length": 256,
    "per_device_train_batch_size": 8,
    "gradient_accumulation_steps": 8,
}

PROMPT_LIMIT = "max_prompt_tokens"

RewardFunction = Callable[..., list[float]]

# Without Triton, TRL scores the prompt's tokens too and then drops them, which on a CPU takes half
# of a step. That module asks this for nothing else.
trl_utils._use_triton = lambda _device: True


def settings_of(stage: str, recipe: Recipe) -> Settings:
    given = {key: value for key, value in recipe.stages[stage].items() if key != PROMPT_LIMIT}
    return {**(SFT if stage == "sft" else PAPER_GRPO), "seed": recipe.seed, **given}


def marginal_gain(url: str) -> RewardFunction:
    def marginal_gain(
        completions: list[str], state: list[str], reply_start: list[str], **_: object
    ) -> list[float]:
        replies = [start + rest for start, rest in zip(reply_start, completions, strict=True)]
        return rewards.fetch(url, state, replies)

    return marginal_gain


def trainer_for(
    stage: str, recipe: Recipe, start: str, dataset: Path, folder: Path, reward: RewardFunction
) -> Any:
    """`start` is the model to begin from, which GRPO also keeps frozen as its reference."""
    try:
        config = (SFTConfig if stage == "sft" else GRPOConfig)(
            output_dir=str(folder), **settings_of(stage, recipe)
        )
        lora = {"task_type": "CAUSAL_LM", "target_modules": "all-linear", **(recipe.lora or {})}
        adapter = LoraConfig(**lora) if recipe.lora is not None else None
    except (TypeError, ValueError) as error:
        hint = "check the recipe against TRL's arguments; without a GPU, take `--recipe cpu`"
        raise TrainerError(f"cannot set up {stage}: {error}", hint, is_misuse=True) from None
    tokenizer = AutoTokenizer.from_pretrained(start)
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    limit = recipe.stages[stage].get(PROMPT_LIMIT, recipe.max_prompt_tokens)
    rows = data.training_rows(dataset, tokenizer, limit)
    if stage == "sft" and not (rows := [row for row in rows if row["completion"]]):
        hint = "set `dataset.model` to a capable model, or `sft` to null"
        raise TrainerError("the dataset has no reply to learn from", hint, is_misuse=True)
    convert = data.for_sft if stage == "sft" else data.for_grpo
    # In bf16, a step of 1e-6 would be lost in the rounding. Under an adapter the weights take no
    # steps, and in fp32 they would be rounded anew for each token that is sampled.
    dtype = torch.bfloat16 if adapter and config.bf16 else torch.float32
    arguments = {
        "model": AutoModelForCausalLM.from_pretrained(start, dtype=dtype),
        "args": config,
        "train_dataset": Dataset.from_list([convert(row, tokenizer) for row in rows]),
        "processing_class": tokenizer,
        "peft_config": adapter,
    }
    if stage == "sft":
        return SFTTrainer(**arguments)
    return GRPOTrainer(reward_funcs=reward, **arguments)


def train(trainer: Any, folder: Path) -> None:
    """Leaves the log in `folder / "metrics.jsonl"`."""
    trainer.train(resume_from_checkpoint=last_checkpoint(folder))
    if trainer.is_world_process_zero():
        lines = (json.dumps(entry) + "\n" for entry in trainer.state.log_history)
        (folder / "metrics.jsonl").write_text("".join(lines))


def last_checkpoint(folder: Path) -> str | None:
    """Removes any that a kill has left unfinished. The trainer writes its own state last."""
    found = sorted(folder.glob("checkpoint-*"), key=lambda path: int(path.name.split("-")[1]))
    for checkpoint in reversed(found):
        try:
            json.loads((checkpoint / "trainer_state.json").read_text())
            return str(checkpoint)
        except (OSError, ValueError):
            shutil.rmtree(checkpoint, ignore_errors=True)
    return None
