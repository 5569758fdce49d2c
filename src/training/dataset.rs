//! Builds a training set, one task at a time, in a folder from which a killed run resumes.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use serde_json::json;
use sha2::{Digest, Sha256};

use super::files::{json_lines, write};
use super::trajectory::{KEPT_ABOVE_PERCENT, Step, decompose, greedy_order};
use super::wording::Wording;
use super::{Row, State, split, verl};
use crate::cancel::Cancel;
use crate::error::Problem;
use crate::extend::reward_sandbox::{Exercise, MODULE_FILE, RewardSandbox};
use crate::extend::{self, Options, TargetSpec};
use crate::model::Model;
use crate::propose::prompt::{self, SYSTEM};
use crate::report::Strategy;
use crate::sandbox::RunnerError;
use crate::tasks::{Task, TaskEnvironment};
use crate::workers;

/// Raised only when a reader of the previous format would misread this one.
const VERSION: u32 = 1;
/// About as much as a model is allowed to write for one test.
const MAX_TEST_BYTES: usize = 700;

pub struct Plan {
    pub tasks: Vec<Task>,
    pub out: PathBuf,
    pub strategy: Strategy,
    pub candidates: u32,
    pub seed: u64,
    /// For one task.
    pub budget: Duration,
    pub workplace: TaskEnvironment,
    /// Tasks at a time.
    pub jobs: usize,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum TaskOutcome {
    Kept(Vec<TakenStep>),
    Dropped { reason: Reason, detail: String },
}

#[derive(Serialize, Deserialize)]
struct TakenStep {
    #[serde(flatten)]
    row: Row,
    /// The lines that its test runs. Older folders lack them.
    #[serde(default)]
    run: BTreeSet<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reason {
    CannotBeRun,
    NoTestPasses,
    LowCoverage,
    NotRepeatable,
}

impl std::fmt::Display for Reason {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(match self {
            Self::CannotBeRun => "cannot be run",
            Self::NoTestPasses => "have no passing test",
            Self::LowCoverage => return write!(formatter, "end at {KEPT_ABOVE_PERCENT}% or below"),
            Self::NotRepeatable => "differ when replayed",
        })
    }
}

#[derive(Serialize)]
pub struct Summary {
    version: u32,
    prompt_version: u32,
    settings: serde_json::Value,
    pub train: Side,
    pub test: Side,
}

#[derive(Default, Serialize)]
pub struct Side {
    pub tasks: usize,
    pub kept: usize,
    pub states: usize,
    /// The ids of the other tasks, each with any details.
    pub dropped: BTreeMap<Reason, BTreeMap<String, String>>,
}

struct Builder<'a> {
    plan: &'a Plan,
    wording: Wording,
    settings: serde_json::Value,
    next: AtomicUsize,
    cancel: &'a Cancel,
}

pub fn build(plan: &Plan, model: Option<&mut dyn Model>, cancel: &Cancel) -> Result<Summary> {
    build_with(plan, Wording::Marked, model, cancel)
}

pub(crate) fn build_with(
    plan: &Plan,
    wording: Wording,
    model: Option<&mut dyn Model>,
    cancel: &Cancel,
) -> Result<Summary> {
    fs::create_dir_all(plan.out.join("tasks")).with_context(|| {
        Problem::misuse(
            format!("cannot write to {}", plan.out.display()),
            "give another --out",
        )
    })?;
    let builder = Builder {
        settings: json!({
            "model": model.as_ref().map(|model| model.name()),
            "strategy": plan.strategy,
            "candidates": plan.candidates,
            "seed": plan.seed,
            "budget": humantime::format_duration(plan.budget).to_string(),
            "packages": plan.workplace.packages,
        }),
        next: AtomicUsize::new(0),
        plan,
        wording,
        cancel,
    };
    workers::run(plan.jobs, model, |model| builder.work(model)).context(Problem::new(
        "the dataset is not finished",
        "repeat the command to resume it",
    ))?;

    let sides = split::split(&plan.tasks, plan.seed);
    let side = |name, is_training| {
        let tasks = plan
            .tasks
            .iter()
            .zip(&sides)
            .filter(|(_, side)| **side == is_training);
        builder.write_side(name, &Vec::from_iter(tasks.map(|(task, _)| task)))
    };
    let mut summary = Summary {
        version: VERSION,
        prompt_version: prompt::VERSION,
        train: side("train", true)?,
        test: side("test", false)?,
        settings: builder.settings,
    };
    if wording != Wording::Marked {
        summary.settings["prompt"] = json!(wording);
    }
    write(
        &plan.out.join("summary.json"),
        &serde_json::to_vec_pretty(&summary)?,
    )?;
    Ok(summary)
}

impl Builder<'_> {
    /// Named for all that it depends on, so that no run takes another's result for its own.
    fn outcome_file(&self, task: &Task) -> PathBuf {
        let hash =
            Sha256::digest(json!([VERSION, prompt::VERSION, self.settings, task]).to_string());
        self.plan
            .out
            .join("tasks")
            .join(format!("{}.json", hex::encode(&hash[..12])))
    }

    fn stored_outcome(&self, task: &Task) -> Result<TaskOutcome> {
        Ok(serde_json::from_slice(&fs::read(self.outcome_file(task))?)?)
    }

    fn work(&self, mut model: Option<&mut dyn Model>) -> Result<()> {
        let (_project, options) = self.plan.workplace.project("")?;
        let (tasks, mut started) = (&self.plan.tasks, None);
        let turns = std::iter::repeat_with(|| self.next.fetch_add(1, Ordering::Relaxed));
        for (index, task) in turns.map_while(|index| Some((index, tasks.get(index)?))) {
            if self.stored_outcome(task).is_ok() {
                continue;
            }
            let sandbox = match &mut started {
                Some(sandbox) => sandbox,
                None => started.insert(RewardSandbox::start(&options, self.cancel)?),
            };
            let outcome =
                match self.outcome(sandbox, task, model.as_mut().map(|model| &mut **model as _)) {
                    Err(error) if error.is::<RunnerError>() => {
                        dropped(Reason::CannotBeRun, format!("{error:#}"))
                    }
                    outcome => outcome?,
                };
            self.cancel.check()?;
            write(&self.outcome_file(task), &serde_json::to_vec(&outcome)?)?;
            let outcome = match outcome {
                TaskOutcome::Kept(rows) => format!("{} states", rows.len()),
                TaskOutcome::Dropped { reason, .. } => format!("dropped with those that {reason}"),
            };
            tracing::info!("[{}/{}] {}: {outcome}", index + 1, tasks.len(), task.id);
        }
        Ok(())
    }

    fn outcome(
        &self,
        sandbox: &mut RewardSandbox,
        task: &Task,
        model: Option<&mut dyn Model>,
    ) -> Result<TaskOutcome> {
        if let Err(error) = Exercise::new(&task.module, &task.target, &[]) {
            return Ok(dropped(Reason::CannotBeRun, format!("{error:#}")));
        }
        let exercise = sandbox.exercise(&task.module, &task.target)?;
        // An import that fails shows here, before any time is spent on the task.
        sandbox.judge(&exercise, &[], false)?;
        let reply_start = exercise.reply_start();
        let mut completions = Vec::from_iter(
            self.candidates(task, model)?
                .iter()
                .filter_map(|file| completion(file)),
        );
        // Of tests that gain the same, the shortest is the easiest to learn.
        completions.sort_by_key(String::len);
        let replies = Vec::from_iter(
            completions
                .iter()
                .map(|rest| format!("{reply_start}{rest}")),
        );
        let replies = Vec::from_iter(replies.iter().map(String::as_str));

        let pool = sandbox.judge(&exercise, &replies, false)?;
        let order = greedy_order(&pool)?;
        if order.is_empty() {
            return Ok(dropped(
                Reason::NoTestPasses,
                format!("{} candidates", replies.len()),
            ));
        }
        let replayed = sandbox.judge(
            &exercise,
            &Vec::from_iter(order.iter().map(|test| replies[*test])),
            false,
        )?;
        if !replayed.iter().eq(order.iter().map(|test| &pool[*test])) {
            return Ok(dropped(Reason::NotRepeatable, String::new()));
        }
        let (checked, total) = (
            Vec::from_iter(replayed.into_iter().flatten()),
            exercise.lines().len(),
        );
        let Some(steps) = decompose(&order, &checked, total) else {
            let covered = checked[0].with(&checked).lines.count_ones(..);
            return Ok(dropped(
                Reason::LowCoverage,
                format!("{covered} of {total} lines"),
            ));
        };
        let row = |(step, Step { state, test }): (u32, Step)| Row {
            task_id: task.id.clone(),
            step,
            system: SYSTEM.into(),
            prompt: exercise.prompt(&state),
            reply_start: reply_start.clone(),
            completion: completions[test].clone(),
            state: State {
                module: task.module.clone(),
                target: task.target.clone(),
                lines: exercise.lines().to_vec(),
                uncovered: exercise.uncovered(&state),
                tests: order[..step as usize]
                    .iter()
                    .map(|test| replies[*test].to_owned())
                    .collect(),
            },
        };
        let all = BTreeSet::from_iter(exercise.lines().iter().copied());
        let runs = checked.iter().map(|own| &all - &exercise.uncovered(own));
        let taken = (0..).zip(steps).map(row).zip(runs);
        let taken = taken.map(|(row, run)| TakenStep { row, run });
        Ok(TaskOutcome::Kept(taken.collect()))
    }

    fn candidates(&self, task: &Task, model: Option<&mut dyn Model>) -> Result<Vec<String>> {
        let (_project, options) = self.plan.workplace.project(&task.module)?;
        let options = Options {
            targets: vec![TargetSpec {
                path: MODULE_FILE.into(),
                name: Some(task.target.clone()),
            }],
            strategy: self.plan.strategy,
            steps: self.plan.candidates,
            seed: self.plan.seed,
            budget: self.plan.budget,
            ..options
        };
        // The pipeline's own progress would drown ours.
        let _quiet = tracing::subscriber::set_default(tracing::subscriber::NoSubscriber::default());
        extend::candidates(&options, model, self.cancel)
    }

    fn write_side(&self, name: &str, tasks: &[&Task]) -> Result<Side> {
        let (mut side, mut rows) = (
            Side {
                tasks: tasks.len(),
                ..Side::default()
            },
            Vec::new(),
        );
        for task in tasks {
            match self.stored_outcome(task)? {
                TaskOutcome::Kept(more) => {
                    side.kept += 1;
                    rows.extend(
                        more.into_iter()
                            .map(|own| self.wording.of(own.row, &own.run))
                            .collect::<Result<Vec<_>>>()?,
                    );
                }
                TaskOutcome::Dropped { reason, detail } => drop(
                    side.dropped
                        .entry(reason)
                        .or_default()
                        .insert(task.id.clone(), detail),
                ),
            }
        }
        side.states = rows.len();
        let path = |ending| self.plan.out.join(format!("{name}{ending}"));
        let records = tasks.iter().map(
            |task| json!({"task_id": task.id, "func_name": task.target, "module": task.module}),
        );
        write(&path("-tasks.jsonl"), &json_lines(records)?)?;
        write(&path(".jsonl"), &json_lines(&rows)?)?;
        write(&path(".parquet"), &verl::parquet(&rows)?)?;
        Ok(side)
    }
}

fn dropped(reason: Reason, detail: String) -> TaskOutcome {
    TaskOutcome::Dropped { reason, detail }
}

/// What follows the `def test` that each reply is started with. Imports are restored on reading.
fn completion(file: &str) -> Option<String> {
    let rest = file.split_once("\ndef test")?.1.trim_end();
    (rest.len() <= MAX_TEST_BYTES).then(|| format!("{rest}\n```"))
}
