# The paper's settings on TRL, which are the defaults. It needs several large GPUs, under
# `accelerate launch`; trainer/verl-config has the same on the paper's own engine.
model: Qwen/Qwen2.5-Coder-7B-Instruct
dataset: { strategy: paper }
grpo: {}
