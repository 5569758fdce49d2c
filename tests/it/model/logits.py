"""Prints, for each checkpoint folder, the logits that Transformers gives after some tokens."""

import json
import sys

import torch
from transformers import AutoModelForCausalLM

tokens, *folders = sys.argv[1:]
with torch.no_grad():
    models = (AutoModelForCausalLM.from_pretrained(path, dtype=torch.float32) for path in folders)
    logits = [model(torch.tensor([json.loads(tokens)])).logits[0, -1].tolist() for model in models]
print(json.dumps(logits))
