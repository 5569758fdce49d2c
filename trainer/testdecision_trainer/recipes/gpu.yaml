# For one GPU with about 24 GB.
model: Qwen/Qwen2.5-Coder-1.5B-Instruct
max_prompt_tokens: 2048
dataset: { model: none }
lora: { r: 32, lora_alpha: 64 }
sft: { learning_rate: 1e-4, num_train_epochs: 1 }
# Adapters need a higher rate than whole weights.
grpo: { learning_rate: 1e-5, gradient_accumulation_steps: 4, max_steps: 1000 }
