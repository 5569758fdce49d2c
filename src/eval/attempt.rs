//! One task with one seed: a temporary project, the pipeline, and the scores.

use std::fs::File;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use tempfile::TempDir;

use super::score::{Scores, TaskResult};
use super::store::TaskFolder;
use super::{Plan, Task};
use crate::cancel::Cancel;
use crate::error;
use crate::extend::reward_sandbox::MODULE_FILE;
use crate::extend::{self, Change, Method, Options, TargetSpec};
use crate::model::Model;
use crate::report::{TargetReport, TestFile};

/// For the few quick tests of a task. A bug may be an endless loop.
const SUITE_TIME: Duration = Duration::from_secs(20);

/// Builds the shared environment, so that no task's time includes it, and so that a missing
/// sandbox stops the run instead of scoring zero on every task.
pub fn prepare_environment(plan: &Plan, cancel: &Cancel) -> Result<()> {
    let probe = TestFile {
        path: "test_environment.py".into(),
        content: "def test_imports():\n    import mod, numpy, sortedcontainers\n".into(),
    };
    let failing = failing_tests("", &[probe], plan, cancel)?;
    ensure!(failing.is_empty(), "the tasks' libraries do not import");
    Ok(())
}

/// Runs the task and fills its folder. A failure of the task is a result; only an interruption or
/// an unwritable folder is an error.
pub fn attempt(
    task: &Task,
    seed: u64,
    (plan, method): (&Plan, Method),
    model: Option<&mut dyn Model>,
    folder: &TaskFolder,
    cancel: &Cancel,
) -> Result<TaskResult> {
    folder.start(&task.module)?;
    let _log = log_to(File::create(folder.log_path())?);
    let (_project, mut options) = project(&task.module, plan)?;
    options.seed = seed;
    options.targets = vec![TargetSpec {
        path: MODULE_FILE.into(),
        name: Some(task.target.clone()),
    }];

    let used_model = model.is_some();
    let meter = model.as_ref().and_then(|model| model.meter().cloned());
    let started = Instant::now();
    // A bug that one task sets off should not cost the hours that the others take.
    let outcome = catch_unwind(AssertUnwindSafe(|| {
        let mut change = Change::find(&options)?;
        change.method = Some(method);
        extend::extend_change(change, &options, model, cancel)
    }))
    .unwrap_or_else(|_| Err(anyhow!("the pipeline panicked")));
    let seconds = started.elapsed().as_secs_f64();

    if let Ok(report) = &outcome {
        folder.save_report(report)?;
    }
    let outcome = outcome.and_then(|report| {
        let target = (report.targets.into_iter())
            .rfind(|target| target.name == task.target)
            .with_context(|| {
                format!("{} was not found. {}", task.target, report.notes.join(" "))
            })?;
        Ok((target, detected_bugs(task, &report.files, plan, cancel)?))
    });
    // What an interrupted pipeline returns says nothing about the task.
    cancel.check()?;

    let error = outcome.as_ref().err().map(error::describe);
    let (target, detected): (TargetReport, usize) = outcome.unwrap_or_default();
    let bugs = task.buggy_modules.len();
    let result = TaskResult {
        task_id: task.id.clone(),
        seed,
        target: task.target.clone(),
        seconds,
        tokens: meter.map_or(0, |meter| meter.used().total()),
        error,
        tests: target.tests.len(),
        scores: Scores {
            bug_detection: (bugs > 0).then(|| 100.0 * detected as f64 / bugs as f64),
            ..Scores::of(&target, plan.steps, used_model)
        },
    };
    folder.save_result(&result)?;
    Ok(result)
}

/// A bug is detected by a test that passes on the correct module and fails on the buggy one.
fn detected_bugs(task: &Task, files: &[TestFile], plan: &Plan, cancel: &Cancel) -> Result<usize> {
    if files.is_empty() || task.buggy_modules.is_empty() {
        return Ok(0);
    }
    let failing_anyway = failing_tests(&task.module, files, plan, cancel)?;
    let mut detected = 0;
    for module in &task.buggy_modules {
        let failing = failing_tests(module, files, plan, cancel)
            .context("cannot run the tests against a buggy variant")?;
        detected += usize::from(failing.iter().any(|test| !failing_anyway.contains(test)));
    }
    Ok(detected)
}

fn failing_tests(
    module: &str,
    files: &[TestFile],
    plan: &Plan,
    cancel: &Cancel,
) -> Result<Vec<String>> {
    let (_project, options) = project(module, plan)?;
    extend::failing_within(SUITE_TIME, &options, files, cancel)
}

/// A project that lasts as long as the returned folder.
fn project(module: &str, plan: &Plan) -> Result<(TempDir, Options)> {
    let (dir, options) = plan.workplace.project(module)?;
    let options = Options {
        strategy: plan.strategy,
        steps: plan.steps,
        budget: plan.budget,
        ..options
    };
    Ok((dir, options))
}

/// Sends this thread's log to `file` until the guard is dropped, clear of the progress bar.
fn log_to(file: File) -> tracing::subscriber::DefaultGuard {
    let filter = std::env::var("TESTDECISION_LOG");
    let subscriber = tracing_subscriber::fmt()
        .with_env_filter(filter.as_deref().unwrap_or("error,testdecision=info"))
        .with_writer(Mutex::new(file))
        .with_ansi(false)
        .with_target(false)
        .with_timer(tracing_subscriber::fmt::time::uptime())
        .finish();
    tracing::subscriber::set_default(subscriber)
}
