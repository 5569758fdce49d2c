"""Turns a dataset's rows into the tokens that the Rust engine shows a model."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from . import TrainerError

Row = dict[str, Any]


def read_lines(path: Path) -> list[Row]:
    with path.open(encoding="utf-8") as lines:
        return [json.loads(line) for line in lines]


def prompt_text(row: Row, tokenizer: Any) -> str:
    """The chat up to where the model takes over, in the middle of its own reply."""
    turns = [
        {"role": "system", "content": row["system"]},
        {"role": "user", "content": row["prompt"]},
    ]
    chat = tokenizer.apply_chat_template(turns, tokenize=False, add_generation_prompt=True)
    return f"{chat}{row['reply_start']}"


def training_rows(dataset: Path, tokenizer: Any, max_prompt_tokens: int) -> list[Row]:
    """Each with its `prompt` as text and as `prompt_ids`."""
    rows = []
    for row in read_lines(dataset / "train.jsonl"):
        prompt = prompt_text(row, tokenizer)
        ids = tokenizer.encode(prompt, add_special_tokens=False)
        if len(ids) <= max_prompt_tokens:
            rows.append({**row, "prompt": prompt, "prompt_ids": ids})
    if not rows:
        raise TrainerError(
            f"the dataset has no training state of at most {max_prompt_tokens} tokens",
            f"see {dataset / 'summary.json'} for what was dropped, or raise `max_prompt_tokens`",
        )
    return rows


def for_sft(row: Row, tokenizer: Any) -> Row:
    """Prompt and completion are tokenised apart, as they are at inference."""
    completion = tokenizer.encode(row["completion"], add_special_tokens=False)
    completion.append(tokenizer.eos_token_id)
    return {
        "input_ids": row["prompt_ids"] + completion,
        "completion_mask": [0] * len(row["prompt_ids"]) + [1] * len(completion),
    }


def for_grpo(row: Row, tokenizer: Any) -> Row:
    prompt = row["prompt"]
    # TRL lets the tokenizer add its own first token, which the chat template has already written.
    if tokenizer.bos_token and tokenizer.encode("")[:1] == [tokenizer.bos_token_id]:
        prompt = prompt.removeprefix(tokenizer.bos_token)
    return {"prompt": prompt, "reply_start": row["reply_start"], "state": json.dumps(row["state"])}
