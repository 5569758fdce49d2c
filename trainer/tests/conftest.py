import json

import pytest
import torch
from transformers import AutoTokenizer, LlamaConfig, LlamaForCausalLM

ROW = {
    "task_id": "1",
    "step": 0,
    "system": "You write tests.",
    "prompt": "def f(): ...",
    "reply_start": "def test",
    "completion": "_f():\n    assert f()\n```",
    "state": {"target": "f"},
}


@pytest.fixture(scope="session")
def tokenizer():
    return AutoTokenizer.from_pretrained("HuggingFaceTB/SmolLM2-135M-Instruct")


@pytest.fixture
def tiny_model(tmp_path, tokenizer):
    torch.manual_seed(0)
    config = LlamaConfig(
        vocab_size=len(tokenizer),
        hidden_size=32,
        intermediate_size=32,
        num_hidden_layers=1,
        num_attention_heads=1,
    )
    LlamaForCausalLM(config).save_pretrained(tmp_path / "tiny")
    tokenizer.save_pretrained(tmp_path / "tiny")
    return str(tmp_path / "tiny")


@pytest.fixture
def dataset(tmp_path):
    folder = tmp_path / "dataset"
    folder.mkdir()
    (folder / "train.jsonl").write_text(json.dumps(ROW) + "\n")
    side = {"tasks": 1, "kept": 1, "states": 1}
    summary = {"prompt_version": 1, "settings": {}, "train": side, "test": side}
    (folder / "summary.json").write_text(json.dumps(summary))
    return folder
