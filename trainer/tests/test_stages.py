import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode
from transformers import AutoModelForCausalLM, AutoTokenizer

from testdecision_trainer import TrainerError, stages
from testdecision_trainer.pipeline import Run
from testdecision_trainer.recipe import Recipe

ON_CPU = {"use_cpu": True, "bf16": False, "gradient_checkpointing": False}
REWARDS = [1.0, 0.5, 0.5, 0.0, 0.0, 0.0, 0.0, 0.0]


def log_probabilities(model, batch):
    completions = batch["completion_ids"]
    ids = torch.cat([batch["prompt_ids"], completions], dim=1)
    mask = torch.cat([batch["prompt_mask"], batch["completion_mask"]], dim=1)
    logits = model(ids, attention_mask=mask).logits[:, -completions.size(1) - 1 : -1] / 0.7
    return logits.log_softmax(-1).gather(2, completions.unsqueeze(2)).squeeze(2)


def test_the_grpo_loss_has_the_papers_advantage_and_kl(tiny_model, dataset, tmp_path):
    def reward(**_):
        return REWARDS

    small = {**ON_CPU, "max_completion_length": 4, "gradient_accumulation_steps": 1}
    trainer = stages.trainer_for("grpo", Recipe(grpo=small), tiny_model, dataset, tmp_path, reward)
    policy, base = trainer.model.train(), AutoModelForCausalLM.from_pretrained(tiny_model)
    with torch.no_grad():
        policy.lm_head.weight.mul_(5)
    batch = trainer._generate_and_score_completions([trainer.train_dataset[0]] * 8)
    trainer.current_gradient_accumulation_steps = 1
    loss = trainer.compute_loss(policy, batch)

    # The group's mean is 0.25.
    advantages = torch.tensor([0.75, 0.25, 0.25, -0.25, -0.25, -0.25, -0.25, -0.25])
    assert batch["advantages"].tolist() == advantages.tolist()
    ours = log_probabilities(policy, batch)
    gap = log_probabilities(base, batch).detach() - ours
    divergence = (gap.exp() - gap - 1).mean()
    papers = -(advantages * ours.mean(dim=1)).mean() + 0.001 * divergence
    # The advantages add up to zero, so the loss's value is its KL term alone.
    assert divergence > 0.05
    assert loss.item() == pytest.approx(0.001 * divergence.item(), rel=0.01)
    weights = list(policy.parameters())
    gradients = [torch.autograd.grad(each, weights) for each in (loss, papers)]
    torch.testing.assert_close(*gradients, atol=1e-6, rtol=1e-3)
    arguments = trainer.args
    assert (arguments.learning_rate, arguments.lr_scheduler_type) == (1e-6, "cosine")
    assert isinstance(trainer.create_optimizer(), torch.optim.AdamW)


def test_sft_learns_the_completion_and_its_end_only(tiny_model, dataset, tmp_path, tokenizer):
    trainer = stages.trainer_for("sft", Recipe(sft=ON_CPU), tiny_model, dataset, tmp_path, None)
    labels = next(iter(trainer.get_train_dataloader()))["labels"][0]
    assert tokenizer.decode(labels[labels >= 0]) == "_f():\n    assert f()\n```<|im_end|>"


def test_an_adapter_is_merged_into_the_export(tiny_model, dataset, tmp_path):
    recipe = Recipe(tiny_model, sft={**ON_CPU, "learning_rate": 0.1}, grpo=None, lora={"r": 2})
    run = Run(recipe, [], tmp_path, None)
    run.train()
    before, after = [
        AutoModelForCausalLM.from_pretrained(path).state_dict()
        for path in (tiny_model, run.model("sft"))
    ]
    assert before.keys() == after.keys()
    changed = [name for name in before if not before[name].equal(after[name])]
    assert changed and all("proj" in name for name in changed)

    with pytest.raises(TrainerError, match="begun with another `lora`"):
        Run(Recipe(tiny_model, sft=recipe.sft, grpo=None), [], tmp_path, None).train()


def test_in_bf16_an_adapters_smallest_step_reaches_the_export(tiny_model, dataset, tmp_path):
    sft = {**ON_CPU, "bf16": True, "learning_rate": 1e-6}
    run = Run(Recipe(tiny_model, sft=sft, grpo=None, lora={"r": 2}), [], tmp_path, None)
    run.train()
    before, after = [
        AutoModelForCausalLM.from_pretrained(path).model.layers[0].mlp.up_proj.weight
        for path in (tiny_model, run.model("sft"))
    ]
    change = (after - before.bfloat16().float()).abs()
    assert change.max() < 1e-5 and (change > 0).float().mean() > 0.9


def test_only_the_completion_is_scored(tiny_model, dataset, tmp_path):
    trainer = stages.trainer_for("sft", Recipe(sft=ON_CPU), tiny_model, dataset, tmp_path, None)
    batch = next(iter(trainer.get_train_dataloader()))
    plain = AutoModelForCausalLM.from_pretrained(tiny_model)(**batch).loss
    with FlopCounterMode(display=False) as counter:
        loss = trainer.compute_loss(trainer.model, batch)
    assert loss.item() == pytest.approx(plain.item(), rel=1e-5)
    scored = counter.get_total_flops() // (2 * trainer.model.lm_head.weight.numel())
    assert scored == (batch["labels"] >= 0).sum()


def test_without_an_adapter_all_weights_are_trained_and_exported(tiny_model, dataset, tmp_path):
    run = Run(
        Recipe(tiny_model, sft={**ON_CPU, "learning_rate": 0.1}, grpo=None), [], tmp_path, None
    )
    run.train()
    before, after = [
        AutoModelForCausalLM.from_pretrained(path).state_dict()
        for path in (tiny_model, run.model("sft"))
    ]
    assert not any(before[name].equal(after[name]) for name in before)
    assert AutoTokenizer.from_pretrained(run.model("sft")).chat_template


def test_a_checkpoint_that_was_cut_short_is_passed_over(tmp_path):
    for step, state in [(9, "{}"), (10, "{}"), (11, '{"glob')]:
        (tmp_path / f"checkpoint-{step}").mkdir()
        (tmp_path / f"checkpoint-{step}" / "trainer_state.json").write_text(state)
    assert stages.last_checkpoint(tmp_path) == str(tmp_path / "checkpoint-10")
