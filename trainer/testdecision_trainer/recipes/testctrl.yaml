# In TestCTRL's style: a plan before each test, and a reward for coverage that ignores the state.
model: Qwen/Qwen2.5-Coder-7B-Instruct
prompt: reasoning
dataset: { strategy: paper }
sft: {}
grpo: {}
