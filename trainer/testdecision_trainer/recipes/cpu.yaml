# About an hour on a processor that has bf16 instructions. On others, set `bf16: false`.
model: HuggingFaceTB/SmolLM2-135M-Instruct
max_prompt_tokens: 1280
dataset: { model: none, budget: 2s }
lora: { r: 16, lora_alpha: 32 }
sft:
  use_cpu: true
  bf16: true
  gradient_checkpointing: false
  learning_rate: 5e-4
  num_train_epochs: 1
  per_device_train_batch_size: 1
  gradient_accumulation_steps: 2
grpo:
  use_cpu: true
  bf16: true
  gradient_checkpointing: false
  learning_rate: 2e-4
  max_steps: 30
  max_completion_length: 80
  per_device_train_batch_size: 2
  gradient_accumulation_steps: 4
  save_steps: 10
eval: { sample: 100, seeds: 1, jobs: 2 }
