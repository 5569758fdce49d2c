# `project` at a size that a CPU can run, to try the steps. It learns from a large model's replies,
# so add: --set dataset.model=URL
# On a processor without bf16 instructions, also add: --set sft.bf16=false
model: HuggingFaceTB/SmolLM2-135M-Instruct
prompt: best
max_prompt_tokens: 4096
dataset: { model: none, functions: 20 }
lora: { r: 16, lora_alpha: 32 }
sft:
  use_cpu: true
  bf16: true
  gradient_checkpointing: false
  learning_rate: 7e-4
  per_device_train_batch_size: 1
  save_steps: 10
grpo: null
eval: { budget: 30m }
