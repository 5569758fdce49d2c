# Tunes a model on your own projects, on one GPU with about 24 GB. For SFT on a large model's
# replies, add: --set dataset.model=URL --set sft.learning_rate=1e-4
model: Qwen/Qwen2.5-Coder-1.5B-Instruct
prompt: best
max_prompt_tokens: 6144
dataset: { model: none }
lora: { r: 32, lora_alpha: 64 }
grpo:
  learning_rate: 1e-5
  max_completion_length: 768
  per_device_train_batch_size: 1
  gradient_accumulation_steps: 16
  max_steps: 500
eval: { budget: 30m }
