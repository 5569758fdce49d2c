# The paper's run: GRPO on a 7B model with 8 GPUs. docs/training.md has the command.
hydra:
  searchpath: [pkg://verl.trainer.config]

defaults: [ppo_trainer, _self_]

data:
  train_files: ${oc.env:TESTDECISION_DATASET}/train.parquet
  val_files: ${oc.env:TESTDECISION_DATASET}/test.parquet
  train_batch_size: 128
  max_prompt_length: 4096
  max_response_length: 512
  filter_overlong_prompts: true

algorithm:
  adv_estimator: grpo
  norm_adv_by_std_in_grpo: false
  use_kl_in_reward: false

actor_rollout_ref:
  model:
    path: Qwen/Qwen2.5-Coder-7B-Instruct
    use_remove_padding: true
  actor:
    ppo_mini_batch_size: 128
    ppo_micro_batch_size_per_gpu: 8
    loss_agg_mode: seq-mean-token-mean
    use_kl_loss: true
    kl_loss_coef: 0.001
    kl_loss_type: low_var_kl
    optim:
      lr: 1e-6
      lr_scheduler_type: cosine
  rollout:
    name: vllm
    n: 8
    temperature: 0.7
    tensor_model_parallel_size: 2
    log_prob_micro_batch_size_per_gpu: 16
  ref:
    log_prob_micro_batch_size_per_gpu: 16

reward:
  custom_reward_function:
    path: pkg://testdecision_trainer.verl_reward
    name: compute_score

trainer:
  project_name: testdecision
  experiment_name: paper-7b
  nnodes: 1
  n_gpus_per_node: 8
  total_epochs: 1
  save_freq: 20
  test_freq: 20
  logger: [console]
