"""Loads our verl files with verl's own code. The dataset and the reward server are real."""

import json
import sys

from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf
from transformers import AutoTokenizer
from verl.trainer.ppo.reward import get_custom_reward_fn
from verl.trainer.ppo.utils import create_rl_dataset, need_critic, need_reference_policy
from verl.utils.config import validate_config


def keys(tree, prefix=""):
    for key, value in tree.items():
        yield from keys(value, f"{prefix}{key}.") if isinstance(value, dict) else [prefix + key]


folder, model, reply = sys.argv[1:]
with initialize_config_dir(folder, version_base=None):
    config = compose("paper-7b", [f"actor_rollout_ref.model.path={model}"])
with initialize_config_dir(f"{sys.modules['verl'].__path__[0]}/trainer/config", version_base=None):
    stock = compose("ppo_trainer")
unknown = set(keys(OmegaConf.to_container(config))) - set(keys(OmegaConf.to_container(stock)))
assert not unknown, unknown
assert need_reference_policy(config) and not need_critic(config)
validate_config(config, use_reference_policy=True, use_critic=False)

tokenizer = AutoTokenizer.from_pretrained(model)
row = create_rl_dataset(config.data.train_files, config.data, tokenizer, None)[0]
score = get_custom_reward_fn(config)(
    data_source=row["data_source"],
    solution_str=reply,
    ground_truth=row["reward_model"]["ground_truth"],
    extra_info=row["extra_info"],
)
print(json.dumps({"prompt": row["raw_prompt"], "score": score}))
