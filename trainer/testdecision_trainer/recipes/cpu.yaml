# About an hour on two cores that have bf16 instructions. On others, set `bf16: false`.
model: HuggingFaceTB/SmolLM2-135M-Instruct
max_prompt_tokens: 640
dataset: { model: none, budget: 2s }
sft:
  use_cpu: true
  bf16: true
  gradient_checkpointing: false
  learning_rate: 1e-4
  num_train_epochs: 2
  per_device_train_batch_size: 1
  gradient_accumulation_steps: 4
grpo:
  use_cpu: true
  bf16: true
  gradient_checkpointing: false
  learning_rate: 1e-5
  max_steps: 80
  max_completion_length: 96
  gradient_accumulation_steps: 1
  save_steps: 10
eval: { sample: 30 }
