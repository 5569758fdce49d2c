//! The half of the pipeline that runs untrusted code: from a change to a [`Report`].

mod candidates;
mod draft;
mod examples;
mod executor;
mod findings;
mod gates;
mod grow;
mod growth;
mod model_proposer;
mod options;
mod paper;
mod part;
mod pool;
mod prepared_target;
pub mod reward_sandbox;
mod tally;
mod write;

use anyhow::{Result, ensure};

pub use self::candidates::candidates;
pub use self::options::{DEFAULT_STEPS, MAX_BUDGET, Options};
pub use crate::project::targets::TargetSpec;

#[deprecated = "use `reward_sandbox`"]
pub mod arena {
    pub use super::reward_sandbox::{Exercise, MODULE_FILE, MODULE_NAME};

    #[deprecated = "use `reward_sandbox::RewardSandbox`"]
    pub type Arena = super::reward_sandbox::RewardSandbox;
}

/// For the benchmarks, and no part of the interface.
#[doc(hidden)]
pub mod internals {
    pub use super::executor::Executor;
    pub use super::part::start_sandbox;
    pub use super::prepared_target::{PreparedTarget, run_own_tests};
}

use self::model_proposer::ModelProposer;
use self::part::start_sandbox;
use crate::cancel::Cancel;
use crate::error::{self, Problem};
use crate::git::history;
use crate::model::Model;
use crate::project::baseline::SUITE_TIME;
use crate::project::targets::{self, Target, Targets};
use crate::project::{Project, join};
use crate::report::{Report, Strategy, TargetReport, TestFile};
use crate::sandbox::protocol::{SuiteJob, TestResult};

const MAX_TARGETS: usize = 5000;

/// A project with the functions to test in it. Finding them runs none of its code.
pub struct Change {
    project: Project,
    base: Option<String>,
    pub targets: Targets,
}

impl Change {
    pub fn find(options: &Options) -> Result<Self> {
        let project = Project::open(&options.dir, &options.config)?;
        let base = || history::merge_base(&project.root, options.base.as_deref());
        let (base, targets) = if options.targets.is_empty() {
            let base = base()?;
            let targets = targets::changed(&project, &base)?;
            (Some(base), targets)
        } else {
            // Named functions need no git, unless a base is asked for.
            let base = if options.base.is_some() {
                Some(base()?)
            } else {
                base().ok()
            };
            let targets = targets::named(&project, &options.targets, base.as_deref())?;
            (base, targets)
        };
        Ok(Self {
            project,
            base,
            targets,
        })
    }
}

/// Grows a suite for each target. It blocks, so call it off any async runtime's own threads.
pub fn extend(options: &Options, model: Option<&mut dyn Model>, cancel: &Cancel) -> Result<Report> {
    extend_change(Change::find(options)?, options, model, cancel)
}

/// As [`extend`], for a caller that looks at the change before it loads a model.
pub fn extend_change(
    change: Change,
    options: &Options,
    model: Option<&mut dyn Model>,
    cancel: &Cancel,
) -> Result<Report> {
    let Change {
        project,
        base,
        targets: Targets {
            found: targets,
            notes,
        },
    } = change;
    let mut report = Report {
        base,
        head: history::head(&project.root),
        model: model.as_ref().map(|model| model.name().to_owned()),
        notes,
        ..Report::empty(options.strategy, options.seed)
    };
    if targets.is_empty() {
        return Ok(report);
    }
    ensure!(
        targets.len() <= MAX_TARGETS,
        targets::too_much(format!(
            "{MAX_TARGETS} functions, which no budget would reach"
        ))
    );
    ensure!(
        model.is_some() || options.strategy == Strategy::Best,
        Problem::misuse(
            "only the strategy `best` works without a model",
            "name a model with `--model`"
        )
    );

    let share = options.budget.min(MAX_BUDGET).div_f64(targets.len() as f64);
    let parts = project.split(targets);
    let mut proposer = ModelProposer::new(model, options.seed, cancel);
    let mut failures = 0;
    for part in &parts {
        let budget = share.mul_f64(part.targets.len() as f64);
        let Err(error) = part::extend(part, budget, options, &mut proposer, &mut report, cancel)
        else {
            continue;
        };
        // A package that cannot be installed costs only itself, unless none can.
        cancel.check()?;
        failures += 1;
        if failures == parts.len() {
            return Err(error);
        }
        let skipped = |target: &Target| TargetReport {
            path: join(&part.folder, &target.path),
            name: target.function.qualified_name(),
            line: target.function.def_line(),
            reason: Some("its package's tests cannot be run; see the notes".into()),
            ..TargetReport::default()
        };
        report.targets.extend(part.targets.iter().map(skipped));
        report
            .notes
            .push(format!("In ./{}: {}", part.folder, error::describe(&error)));
    }
    report.notes.extend(proposer.notes());
    Ok(report)
}

/// Runs `files` under pytest in the sandbox, against the project in `options.dir`, and gives the
/// node ids (`file::name`) of the tests that do not pass.
pub fn failing_tests(
    options: &Options,
    files: &[TestFile],
    cancel: &Cancel,
) -> Result<Vec<String>> {
    let project = Project::open(&options.dir, &options.config)?;
    let mut sandbox = start_sandbox(&project, &[], options, cancel)?;
    let run = sandbox.suite(&SuiteJob {
        paths: files.iter().map(|file| file.path.clone()).collect(),
        new_files: files,
        seconds: SUITE_TIME.as_secs_f64(),
        ..SuiteJob::default()
    })?;
    ensure!(
        !run.tests.is_empty() || !run.unfinished.is_empty(),
        "pytest ran no test:\n{}",
        run.output
    );
    let failing = run
        .tests
        .into_iter()
        .filter(|test| test.result != TestResult::Passed);
    Ok(failing.map(|test| test.id).chain(run.unfinished).collect())
}
