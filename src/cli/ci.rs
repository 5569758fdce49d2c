//! `testdecision ci`.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::extend::{check_threshold, parse_percent};
use super::models::{Loaded, load_model};
use super::originals;
use super::output::{self, Pending};
use super::runs::Runs;
use crate::bot::{Bot, Detailed, handover};
use crate::cancel::Cancel;
use crate::ci::{Assignment, Mode, cobertura, github};
use crate::error::Problem;
use crate::extend::Options;
use crate::project;
use crate::report::{Originals, Report};
use crate::sandbox::{self, Backend};

/// A self-hosted runner keeps its environments for this long after their last use.
const KEEP: Duration = Duration::from_secs(14 * 24 * 60 * 60);
/// A Docker service starts beside the job, and first makes its certificates.
const ENGINE_START: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
pub struct Args {
    /// What is published
    #[arg(long, env = "TESTDECISION_MODE", value_enum, default_value_t)]
    mode: Mode,
    /// The project's folder, from the repository's root
    #[arg(
        long,
        env = "TESTDECISION_WORKING_DIRECTORY",
        value_name = "DIR",
        default_value = "."
    )]
    working_directory: String,
    /// Exit with 3 if the functions' line coverage ends below this
    #[arg(long, env = "TESTDECISION_FAIL_UNDER", value_name = "PERCENT", value_parser = parse_percent)]
    fail_under: Option<f64>,
    /// Save the JSON report here, and the tests beside it as a .patch
    #[arg(
        long,
        env = "TESTDECISION_REPORT",
        value_name = "FILE",
        default_value = "testdecision-report.json"
    )]
    report: PathBuf,
    /// Save the functions' coverage here, as Cobertura XML
    #[arg(long, env = "TESTDECISION_COBERTURA", value_name = "FILE")]
    cobertura: Option<PathBuf>,
    /// Run nothing, and publish the report that a job with `--mode report` has saved
    #[arg(long, env = "TESTDECISION_FROM_REPORT", value_name = "FILE")]
    from_report: Option<PathBuf>,
    /// For `workflow_dispatch` [default: the one from the workflow's branch]
    #[arg(long, env = "TESTDECISION_PULL_REQUEST", value_name = "NUMBER")]
    pull_request: Option<u64>,
    #[command(flatten)]
    runs: Runs,
}

pub fn run(args: Args, cancel: &Cancel) -> Result<()> {
    for path in [&args.report].into_iter().chain(&args.cobertura) {
        Pending::at(path)?;
    }
    let stored = args.from_report.as_deref().map(originals::in_stored_report);
    let originals = Arc::new(Mutex::new(stored.unwrap_or_default()));
    let assignment = Assignment {
        bot: bot(&args, originals.clone())?,
        mode: args.mode,
        from_report: args.from_report.clone(),
        pull_request: args.pull_request,
        cancel,
    };
    let conclusion = assignment.finish()?;
    let originals = lock(&originals);
    if let Some(summary) = &conclusion.summary {
        let edited = conclusion
            .result
            .as_ref()
            .map(|result| originals::with_edits(summary, &result.report, &originals));
        let summary = edited.unwrap_or(summary.clone());
        output::show_summary(&summary)?;
    }
    output::print(&output::plain(&format!("{}\n", conclusion.note)))?;
    let Some(Detailed { report, details }) = &conclusion.result else {
        return github::set_outputs(&[("tests-added", "0".into())]);
    };

    let lines = report.total(|target| target.lines);
    let mut stored = serde_json::to_value(report)?;
    details.write(&mut stored);
    stored["originals"] = serde_json::to_value(&*originals)?;
    let mut outputs = vec![
        ("coverage-before", format!("{:.1}", lines.percent_before())),
        ("coverage-after", format!("{:.1}", lines.percent_after())),
        ("tests-added", report.test_count().to_string()),
        (
            "follow-up-url",
            conclusion.follow_up_url.unwrap_or_default(),
        ),
        (
            "report",
            save(&args.report, &serde_json::to_string_pretty(&stored)?)?,
        ),
    ];
    if let Some(patch) = Some(report.patch_over(&originals)).filter(|patch| !patch.is_empty()) {
        outputs.push(("patch", save(&args.report.with_extension("patch"), &patch)?));
    }
    if let Some(path) = &args.cobertura {
        save(path, &cobertura::render(report))?;
    }
    github::set_outputs(&outputs)?;
    if github::is_here() {
        output::print(&github::annotations_with(report, details))?;
    }
    check_threshold(report, args.fail_under)
}

fn lock(originals: &Mutex<Originals>) -> MutexGuard<'_, Originals> {
    originals.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Gives the file's full path.
fn save(path: &Path, content: &str) -> Result<String> {
    Pending::at(path)?.replace_with(content.as_bytes())?;
    Ok(std::path::absolute(path)?.display().to_string())
}

fn wait_for_engine(backend: Backend, cancel: &Cancel) -> Result<()> {
    let is_service = std::env::var("DOCKER_HOST").is_ok_and(|host| host.starts_with("tcp://"));
    let start = Instant::now();
    loop {
        match sandbox::check(backend, cancel) {
            Err(error) if is_service && start.elapsed() < ENGINE_START => {
                tracing::info!("Waiting for the Docker service: {}", error.root_cause());
                cancel.sleep(Duration::from_secs(2))?;
            }
            checked => return checked,
        }
    }
}

/// Its run leaves in `originals` what the files that it edits held before.
fn bot(args: &Args, originals: Arc<Mutex<Originals>>) -> Result<Bot> {
    let folder = project::resolve("", &args.working_directory).context(Problem::misuse(
        format!(
            "the working directory `{}` is not inside the repository",
            args.working_directory
        ),
        "give it relative to the repository's root, such as services/api",
    ))?;
    let own_folder = folder.clone();
    let (model_options, time_limit) = (args.runs.model.clone(), args.runs.time_limit);
    // A pull request that changes no function costs no download.
    let pipeline = move |options: &Options, cancel: &Cancel| -> Result<Report> {
        let change = handover::find_change(options, time_limit)?;
        let mut loaded = Loaded::default();
        if !change.targets.found.is_empty() {
            wait_for_engine(options.sandbox, cancel)?;
            if options.sandbox == Backend::Docker {
                sandbox::remove_unused(KEEP, cancel).ok();
            }
            loaded = load_model(&model_options, options.strategy.into(), cancel)?;
        }
        let model = loaded.model.as_mut().map(|model| &mut **model as _);
        let mut report = handover::extend(change, options, model, cancel)?;
        report.notes.extend(loaded.note);
        *lock(&originals) = originals::in_project(&report, &options.dir, &own_folder);
        Ok(report)
    };
    let mut bot = Bot::new(Box::new(pipeline), args.runs.options());
    bot.folder = folder;
    Ok(bot)
}
