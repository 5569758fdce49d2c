//! `testdecision dataset`.

use std::process::Command;
use std::time::Duration;

use serde_json::{Value, json};
use testdecision::cancel::Cancel;
use testdecision::extend;
use testdecision::model::{Model, Request};
use testdecision::report::Strategy;
use testdecision::tasks::{TaskEnvironment, read_tasks};
use testdecision::training::{Plan, build};

use super::rewards::Server;
use super::{GRADE, MODEL, OTHERS, read_lines, with_tasks};
use crate::project::{Project, stdout_of};
use crate::tools::{assert_holds, ours, trainer_tool};

/// Gives the same three tests to any prompt, and keeps the prompts.
#[derive(Default)]
struct Examiner(Vec<String>);

impl Model for Examiner {
    fn name(&self) -> &str {
        "examiner"
    }

    fn generate(&mut self, request: &Request<'_>) -> anyhow::Result<Vec<String>> {
        self.0.push(format!(
            "{}\n{}\n{}",
            request.system, request.prompt, request.reply_start
        ));
        let bodies = [
            "assert grade(95) == 'A'",
            "assert grade(1) == 'wrong'",
            "assert grade(1) == 'B'",
            "with pytest.raises(ValueError):\n        grade(-1)",
        ];
        let replies = bodies.map(|body| format!("{}_it():\n    {body}\n```", request.reply_start));
        Ok(replies.into_iter().take(request.samples).collect())
    }
}

#[test]
fn a_models_samples_become_the_states_that_inference_shows() {
    let project = with_tasks(&[("grade", GRADE)]);
    let plan = Plan {
        tasks: read_tasks(&project.path("tasks.jsonl")).unwrap(),
        out: project.path("out"),
        strategy: Strategy::Paper,
        candidates: 20,
        seed: 0,
        budget: Duration::from_secs(600),
        workplace: TaskEnvironment::default(),
        jobs: 1,
    };
    let (mut model, cancel) = (Examiner::default(), Cancel::default());
    for _ in 0..2 {
        build(&plan, Some(&mut model), &cancel).unwrap();
    }
    assert_eq!(
        std::mem::take(&mut model.0).len(),
        1,
        "the second run resumes"
    );
    let rows = read_lines(&project, "out/train.jsonl");
    let uncovered = json!(Vec::from_iter(
        rows.iter().map(|row| &row["state"]["uncovered"])
    ));
    assert_eq!(uncovered, json!([[2, 3, 4, 5, 6, 7], [3, 7], [3]]));

    let (_folder, mut options) = plan.workplace.project(GRADE).unwrap();
    (options.strategy, options.steps, options.targets) =
        (Strategy::Paper, 2, vec!["mod.py".parse().unwrap()]);
    extend::extend(&options, Some(&mut model), &cancel).unwrap();
    let shown = |row: &Value| {
        ["system", "prompt", "reply_start"]
            .map(|key| row[key].as_str().unwrap())
            .join("\n")
    };
    assert_eq!(model.0, [shown(&rows[0]), shown(&rows[1])]);

    let server = Server::start("");
    let mut check = Command::new(trainer_tool("python"));
    check
        .arg(ours("tests/it/training/verl_check.py"))
        .arg(ours("trainer/verl-config"));
    check
        .args([MODEL, "def test_a():\n    assert grade(1) == 'B'"])
        .current_dir(project.root());
    check
        .env("TESTDECISION_DATASET", &plan.out)
        .env("TESTDECISION_REWARD_URL", &server.url);
    let verl: Value =
        serde_json::from_str(stdout_of(check.output().unwrap()).lines().last().unwrap()).unwrap();
    assert_eq!(
        (&verl["prompt"][1]["content"], &verl["score"]),
        (&rows[0]["prompt"], &json!(0.5))
    );
}

#[test]
fn search_makes_a_set_from_files_and_a_project_and_says_what_it_dropped() {
    let unreachable = "def dead(n: int):\n    if n != n:\n        return 1\n    return 2\n";
    let tasks = with_tasks(&[
        OTHERS[0],
        ("dead", unreachable),
        ("gone", "import not_installed\ndef gone(): return 1\n"),
        ("broken", "def broken(:"),
    ]);
    let project = Project::new(&[("shop/__init__.py", ""), ("shop/marks.py", GRADE)]);
    let printed = stdout_of(
        tasks
            .command("dataset --model none --budget 1s --out out tasks.jsonl")
            .arg(project.root())
            .output()
            .unwrap(),
    );
    assert_holds(&printed, "1 end at 90% or below");

    let rows = ["train", "test"]
        .map(|side| read_lines(&tasks, &format!("out/{side}.jsonl")))
        .concat();
    assert!(rows.iter().any(|row| {
        row["task_id"]
            .as_str()
            .unwrap()
            .ends_with("shop/marks.py::grade")
    }));
    assert_holds(
        &tasks.read("out/summary.json"),
        "No module named 'not_installed'",
    );
    let held_out = read_tasks(&tasks.path("out/test-tasks.jsonl")).unwrap();
    assert_eq!(
        (
            read_lines(&tasks, "out/train-tasks.jsonl").len(),
            held_out.len()
        ),
        (4, 1)
    );

    let item = |row: &Value| {
        (
            row["state"].clone(),
            format!(
                "{}{}",
                row["reply_start"].as_str().unwrap(),
                row["completion"].as_str().unwrap()
            ),
        )
    };
    let rewards = Server::start("").rewards(&Vec::from_iter(rows.iter().map(item)));
    assert!(
        rewards.iter().all(|reward| *reward > 0.0) && rewards.contains(&1.0),
        "{rewards:?}"
    );

    let mut reworded = tasks.command("dataset --model none --budget 1s --prompt reasoning");
    reworded.args(["--out", "out", "tasks.jsonl"]);
    stdout_of(reworded.arg(project.root()).output().unwrap());
    assert_holds(
        &(tasks.read("out/train.jsonl") + &tasks.read("out/test.jsonl")),
        "`score < 0` is false, and `score >= 90` is true.\\ndef test",
    );
}
