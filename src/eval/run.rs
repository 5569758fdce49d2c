//! Works through the tasks and seeds that an output folder still lacks.

use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::{Context, Result, bail};
use indicatif::{ProgressBar, ProgressStyle};
use sha2::{Digest, Sha256};

use super::attempt::{attempt, prepare_environment};
use super::score::TaskResult;
use super::store::{Settings, Store};
use super::{Plan, Summary, Task};
use crate::cancel::Cancel;
use crate::error::Problem;
use crate::extend::Method;
use crate::model::Model;
use crate::workers;

pub fn run(plan: &Plan, model: Option<&mut dyn Model>, cancel: &Cancel) -> Result<Summary> {
    run_method(plan, plan.strategy.into(), model, cancel)
}

/// The plan's strategy must be the method's own.
pub(crate) fn run_method(
    plan: &Plan,
    method: Method,
    model: Option<&mut dyn Model>,
    cancel: &Cancel,
) -> Result<Summary> {
    if model.is_none() && method != Method::Best {
        bail!(Problem::misuse(
            "only the strategy `best` works without a model",
            "choose a model with --model",
        ));
    }
    let store = Store::open(&plan.out, &settings(plan, method, model.as_deref())?)?;
    let mut pending: Vec<(&Task, u64)> = (0..plan.seeds)
        .flat_map(|seed| plan.tasks.iter().map(move |task| (task, seed)))
        .collect();
    let total = pending.len();
    // An error, unlike a poor score, can come from a sandbox or a server that has since recovered.
    pending.retain(|(task, seed)| {
        let result = store.folder(&task.id, *seed).result();
        result.is_none_or(|result| result.error.is_some())
    });
    if !pending.is_empty() {
        tracing::info!("{} of {total} attempts to run", pending.len());
        prepare_environment(plan, cancel)?;
        let queue = Queue {
            progress: progress_bar(total, total - pending.len())?,
            pending,
            next: AtomicUsize::new(0),
            plan,
            method,
            store: &store,
            cancel,
        };
        let jobs = plan.jobs.min(queue.pending.len());
        let outcome = workers::run(jobs, model, |model| queue.work(model));
        queue.progress.finish_and_clear();
        outcome.context(Problem::new(
            "the run stopped early",
            "repeat the command to resume it",
        ))?;
    }
    store.finish()
}

fn settings(plan: &Plan, method: Method, model: Option<&dyn Model>) -> Result<Settings> {
    Ok(Settings {
        strategy: method,
        model: model.map(|model| model.name().to_owned()),
        steps: plan.steps,
        seeds: plan.seeds,
        budget: humantime::format_duration(plan.budget).to_string(),
        sandbox: format!("{:?}", plan.workplace.sandbox).to_lowercase(),
        tasks_sha256: hex::encode(Sha256::digest(serde_json::to_vec(&plan.tasks)?)),
        task_ids: plan.tasks.iter().map(|task| task.id.clone()).collect(),
    })
}

struct Queue<'a> {
    pending: Vec<(&'a Task, u64)>,
    next: AtomicUsize,
    progress: ProgressBar,
    plan: &'a Plan,
    method: Method,
    store: &'a Store,
    cancel: &'a Cancel,
}

impl Queue<'_> {
    fn work(&self, mut model: Option<&mut dyn Model>) -> Result<()> {
        while let Some(&(task, seed)) = self.pending.get(self.next.fetch_add(1, Ordering::Relaxed))
        {
            self.cancel.check()?;
            let folder = self.store.folder(&task.id, seed);
            // The cast shortens the trait object's lifetime to this one turn of the loop.
            let model = model.as_mut().map(|model| &mut **model as &mut dyn Model);
            self.announce(&attempt(
                task,
                seed,
                (self.plan, self.method),
                model,
                &folder,
                self.cancel,
            )?);
        }
        Ok(())
    }

    fn announce(&self, result: &TaskResult) {
        self.progress.inc(1);
        let name = format!(
            "task {}, seed {}",
            result.task_id.escape_debug(),
            result.seed
        );
        let (line, branch) = (result.scores.line, result.scores.branch);
        let scores = format!("{name}: {line:.0}% of lines, {branch:.0}% of branches");
        match &result.error {
            Some(error) => self.progress.suspend(|| tracing::warn!("{name}: {error}")),
            // Without a terminal there is no bar, so the log has to show the progress.
            None if self.progress.is_hidden() => tracing::info!("{scores}"),
            None => self.progress.set_message(scores),
        }
    }
}

fn progress_bar(total: usize, done: usize) -> Result<ProgressBar> {
    let style = ProgressStyle::with_template("{bar:30} {pos}/{len}, {eta} left  {wide_msg}")?;
    let bar = ProgressBar::new(total as u64)
        .with_style(style)
        .with_position(done as u64);
    bar.reset_eta();
    bar.tick();
    Ok(bar)
}
