//! Builds a training set of the prompts that `best` sends, one project at a time.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::Serialize;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::files::{json_lines, write};
use super::project_reward::{ProjectState, name_of};
use crate::cancel::Cancel;
use crate::error::Problem;
use crate::extend::Options;
use crate::extend::project_sandbox::ProjectSandbox;
use crate::model::Model;
use crate::project::baseline::file_of;
use crate::propose::brief;
use crate::report::Gain;
use crate::sandbox::RunnerError;

/// Of the prompt and the rows.
const VERSION: u32 = 1;
const TRAINING_SHARE: f64 = 0.7;

#[derive(Serialize)]
struct Row {
    task_id: String,
    system: String,
    prompt: String,
    reply_start: String,
    /// The model's reply, if all its tests are fit and they gain something. Otherwise it is empty.
    completion: String,
    state: ProjectState,
    #[serde(skip)]
    is_held_out: bool,
}

pub(crate) struct Plan {
    pub roots: Vec<PathBuf>,
    pub out: PathBuf,
    /// The most of each project.
    pub functions: usize,
    /// Its budget is for one reply.
    pub options: Options,
}

/// Gives what `summary.json` holds.
pub(crate) fn build(
    plan: &Plan,
    mut model: Option<&mut dyn Model>,
    cancel: &Cancel,
) -> Result<Value> {
    let names = plan.roots.iter().map(|root| name_of(root));
    let names = names.collect::<Result<Vec<_>>>()?;
    ensure!(
        BTreeSet::from_iter(&names).len() == names.len(),
        Problem::misuse("two projects have the same name", "rename one's folder")
    );
    fs::create_dir_all(plan.out.join("tasks")).context(Problem::misuse(
        format!("cannot write to {}", plan.out.display()),
        "give another --out",
    ))?;
    let mut rows = Vec::new();
    for (root, name) in plan.roots.iter().zip(&names) {
        let model = model.as_mut().map(|model| &mut **model as _);
        let own = rows_of(plan, (root, name), &names, model, cancel);
        rows.extend(own.with_context(|| format!("in {name}; repeat the command to resume"))?);
    }
    let (test, train): (Vec<_>, Vec<_>) = rows.iter().partition(|row| row.is_held_out);
    let mut summary = json!({
        "version": VERSION,
        "prompt_version": VERSION,
        "settings": {
            "prompt": "best",
            "model": model.map(|model| model.name().to_owned()),
            "functions": plan.functions,
            "seed": plan.options.seed,
        },
    });
    for (side, rows) in [("train", train), ("test", test)] {
        let kept = rows.iter().filter(|row| !row.completion.is_empty()).count();
        summary[side] = json!({"tasks": rows.len(), "states": rows.len(), "kept": kept});
        write(&plan.out.join(format!("{side}.jsonl")), &json_lines(rows)?)?;
    }
    write(
        &plan.out.join("summary.json"),
        &serde_json::to_vec_pretty(&summary)?,
    )?;
    Ok(summary)
}

fn hash(value: &Value) -> String {
    hex::encode(&Sha256::digest(value.to_string())[..12])
}

/// Those of the projects or files that are not trained on.
fn held_out<'a>(units: impl Iterator<Item = &'a str>, seed: u64) -> BTreeSet<&'a str> {
    let ranked = BTreeSet::from_iter(units.map(|unit| (hash(&json!([seed, unit])), unit)));
    let count = (ranked.len() as f64 * TRAINING_SHARE).round() as usize;
    BTreeSet::from_iter(ranked.into_iter().skip(count).map(|(_, unit)| unit))
}

fn rows_of(
    plan: &Plan,
    (root, name): (&Path, &str),
    names: &[String],
    mut model: Option<&mut dyn Model>,
    cancel: &Cancel,
) -> Result<Vec<Row>> {
    let mut sandbox = ProjectSandbox::start(root, &plan.options, cancel)?;
    let mut targets = Vec::from_iter(sandbox.targets().into_iter().enumerate());
    targets.sort_by_cached_key(|(_, target)| hash(&json!(target)));
    targets.dedup_by(|one, other| one.1 == other.1);
    targets.truncate(plan.functions);
    // The functions of one project share its fixtures, so with several, whole ones are held out.
    let (is_alone, seed) = (names.len() == 1, plan.options.seed);
    let held_out = match is_alone {
        true => held_out(targets.iter().map(|(_, target)| file_of(target)), seed),
        false => held_out(names.iter().map(String::as_str), seed),
    };
    let mut rows = Vec::new();
    for (index, target) in targets.iter().cloned() {
        let is_held_out = held_out.contains(if is_alone { file_of(&target) } else { name });
        let (prompt, mut completion) = (sandbox.prompt(index), String::new());
        if let Some(model) = model.as_deref_mut().filter(|_| !is_held_out) {
            // A reply is paid for, and so is kept for a run that resumes.
            let key = hash(&json!([model.name(), plan.options.seed, prompt]));
            let file = plan.out.join("tasks").join(format!("{key}.txt"));
            if !file.exists() {
                let reply = sandbox.ask(index, model, &plan.options, cancel)?;
                cancel.check()?;
                write(&file, reply.as_bytes())?;
            }
            let reply = fs::read_to_string(file)?;
            match sandbox.judge(index, &reply) {
                Ok(own) if own.fit == own.tests && own.gain != Gain::default() => {
                    completion = reply
                }
                Err(error) if !error.is::<RunnerError>() => return Err(error),
                _ => tracing::info!("The reply about {target} is not fit to learn from"),
            }
        }
        rows.push(Row {
            task_id: format!("{name}/{target}"),
            system: brief::SYSTEM.into(),
            prompt,
            reply_start: String::new(),
            completion,
            state: ProjectState {
                project: name.into(),
                target,
            },
            is_held_out,
        });
    }
    Ok(rows)
}
