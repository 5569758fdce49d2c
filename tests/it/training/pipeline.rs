//! The trainer's own tests, and its one command for a few steps on a real model.

use std::path::Path;
use std::process::{Command, Stdio};

use testdecision::cancel::Cancel;
use testdecision::model::checkpoint::Checkpoint;
use testdecision::model::{ModelOptions, Quantisation};

use super::{GRADE, MODEL, OTHERS, read_lines, with_tasks};
use crate::model::decoder::{error, exact_backend, read_prompt, tokens, transformers_logits};
use crate::tools::{assert_holds, exits, ours, trainer_tool, wait_until};

/// Adapters keep the checkpoints small. The evaluation loads each model and has no time to ask it,
/// since a dev build takes about a minute to read one prompt.
const RECIPE: &str = "
model: HuggingFaceTB/SmolLM2-135M-Instruct
dataset: { model: none, budget: 1s }
lora: { r: 2 }
sft: { use_cpu: true, bf16: false, gradient_checkpointing: false, learning_rate: 1e-3, max_steps: 1, per_device_train_batch_size: 1 }
grpo:
  { use_cpu: true, bf16: false, gradient_checkpointing: false, learning_rate: 1e-5, max_steps: 2, save_steps: 1,
    max_completion_length: 8, num_generations: 2, per_device_train_batch_size: 2, gradient_accumulation_steps: 1 }
eval: { seeds: 1, steps: 1, budget: 0s, quantisation: none }
";

#[test]
fn the_trainers_unit_tests_pass() {
    exits(
        0,
        Command::new(trainer_tool("pytest"))
            .args(["--quiet", "-p", "no:cacheprovider"])
            .arg(ours("trainer/tests")),
    );
}

#[test]
fn one_command_outlasts_a_kill_and_ends_in_a_model_that_the_engine_loads() {
    let project = with_tasks(&[("grade", GRADE), OTHERS[0], OTHERS[1], OTHERS[2]]);
    project.write("recipe.yaml", RECIPE);
    let programs = Path::new(env!("CARGO_BIN_EXE_testdecision"))
        .parent()
        .unwrap();
    let mut train = Command::new(trainer_tool("testdecision-train"));
    train
        .args(["tasks.jsonl", "--out", "run", "--recipe", "recipe.yaml"])
        .current_dir(project.root());
    train.env(
        "PATH",
        format!("{}:{}", programs.display(), std::env::var("PATH").unwrap()),
    );

    let log = std::fs::File::create(project.path("log")).unwrap();
    let mut first = train.stdout(Stdio::null()).stderr(log).spawn().unwrap();
    let state = "run/checkpoints/grpo/checkpoint-1/trainer_state.json";
    wait_until("a checkpoint", || {
        assert!(
            first.try_wait().unwrap().is_none(),
            "{}",
            project.read("log")
        );
        project.path(state).exists() && project.read(state).trim_end().ends_with("\n}")
    });
    first.kill().unwrap();
    first.wait().unwrap();
    project.write(
        state,
        project
            .read(state)
            .replacen("\"kl\":", "\"before_the_kill\": 1, \"kl\":", 1),
    );
    assert_holds(
        &exits(0, train.stdout(Stdio::piped()).stderr(Stdio::piped())),
        "| grpo over sft |",
    );

    let against = exits(0, train.args(["--only", "eval", "--against", "run"]));
    assert_holds(&against, "| grpo over grpo of run | +0.0 (0.0 to 0.0) |");

    let metrics = read_lines(&project, "run/checkpoints/grpo/metrics.jsonl");
    assert!(
        metrics[0]["before_the_kill"] == 1
            && metrics[1]["step"] == 2
            && metrics[1]["reward"].is_number()
    );
    assert!(project.path("run/reward.png").exists());
    assert_holds(
        &project.read("run/models/grpo/README.md"),
        "testdecision_prompt_version: 1",
    );
    assert_holds(
        &project.read("run/models/grpo/config.json"),
        "\"testdecision_prompt\": \"paper\"",
    );

    let (tuned, prompt) = (project.path("run/models/grpo"), tokens(1, 4));
    let options = ModelOptions {
        quantisation: Quantisation::None,
        ..ModelOptions::new("")
    };
    let decoder =
        Checkpoint::open(&tuned)
            .unwrap()
            .decoder(&exact_backend(), &options, &Cancel::default());
    let logits = read_prompt(&mut decoder.unwrap(), &prompt, 0);
    let expected = transformers_logits(&prompt, &[&tuned, Path::new(MODEL)]);
    let (from_tuned, from_base) = (error(&logits, &expected[0]), error(&logits, &expected[1]));
    assert!(from_tuned < 1e-4, "the engines differ by {from_tuned}");
    assert!(
        from_base > 1e-3,
        "training moved the logits by just {from_base}"
    );
}
