//! The half of the pipeline that runs untrusted code: from a change to a [`Report`].

mod archive;
mod baselines;
mod best;
#[cfg(test)]
mod best_tests;
mod briefing;
mod budget;
mod candidates;
mod confirm;
mod consult;
mod conversation;
#[cfg(test)]
mod conversation_tests;
mod definitions;
mod draft;
mod earlier_run;
mod entry;
mod evaluator;
mod examples;
mod executor;
mod findings;
mod floor;
mod frontier;
mod gates;
mod goals;
mod grow;
mod growth;
mod harm;
mod method;
mod model_check;
mod model_client;
mod nearest;
mod odd_inputs;
mod offered;
mod options;
mod paper;
mod part;
mod prepared_target;
#[cfg(feature = "research")]
pub(crate) mod project_sandbox;
mod proposers;
mod quality;
mod realistic;
mod rejection;
mod requests;
mod reuse;
pub mod reward_sandbox;
mod sandbox_executor;
mod suspicion;
mod tally;
mod time_limit;
mod trial;
mod tuning;
mod write;

use std::path::PathBuf;
use std::time::{Duration, Instant};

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
    pub use super::budget::Budget;
    pub use super::executor::{Care, Job};
    pub use super::part::start_sandbox;
    pub use super::prepared_target::{PreparedTarget, run_own_tests};
    pub use super::sandbox_executor::SandboxExecutor;
    pub use crate::sandbox::cases::CaseSpec;
}

use self::budget::Budget;
pub(crate) use self::earlier_run::EarlierRun;
pub(crate) use self::method::Method;
pub(crate) use self::model_check::ask_for_a_test;
use self::model_client::ModelClient;
pub(crate) use self::offered::Offers;
use self::part::{Times, Wishes, start_sandbox};
use self::rejection::Rejection;
use crate::cancel::Cancel;
use crate::config::Placement;
use crate::config::services::Services;
use crate::error::{self, Problem};
use crate::git::history;
use crate::model::Model;
use crate::project::baseline::SUITE_TIME;
use crate::project::targets::{self, Target, Targets};
use crate::project::{Project, join};
use crate::report::concern::Details;
use crate::report::offered::FullReport;
use crate::report::{Report, TargetReport, TestFile};
use crate::sandbox::protocol::{SuiteJob, TestResult};

const MAX_TARGETS: usize = 5000;
/// Of the time limit. Work that no deadline of its own has ended by then is cancelled.
const LATEST_END: f64 = 1.05;

/// A project with the functions to test in it. Finding them runs none of its code.
pub struct Change {
    project: Project,
    base: Option<String>,
    /// In place of the options' strategy, which must be its own.
    pub(crate) method: Option<Method>,
    pub(crate) placement: Placement,
    /// The pull request's title and text. Without it, the commits' messages are read.
    pub(crate) description: Option<String>,
    pub(crate) max_tokens: Option<u64>,
    /// When the whole run is to end.
    pub(crate) deadline: Option<Instant>,
    pub(crate) earlier: Option<EarlierRun>,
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
            method: None,
            placement: Placement::default(),
            description: None,
            max_tokens: None,
            deadline: None,
            earlier: None,
            targets,
        })
    }

    #[cfg(feature = "server")]
    pub(crate) fn services(&self) -> &Services {
        &self.project.services
    }

    pub(crate) fn set_services(&mut self, services: Services) {
        self.project.services = services;
    }

    /// The tests in these files and folders that the project lacks.
    pub(crate) fn read_offers(&self, paths: &[PathBuf]) -> Result<Offers> {
        if paths.is_empty() {
            return Ok(Offers::default());
        }
        let first = self.targets.found.first().map_or("", |target| &target.path);
        Offers::read(paths, &self.project, &self.project.test_folder(first))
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
    extend_with_offers(change, Offers::default(), options, model, cancel).map(|whole| whole.report)
}

pub(crate) fn extend_with_offers(
    change: Change,
    mut offers: Offers,
    options: &Options,
    model: Option<&mut dyn Model>,
    cancel: &Cancel,
) -> Result<FullReport> {
    let Change {
        project,
        base,
        method,
        placement,
        description,
        max_tokens,
        deadline,
        earlier,
        targets: Targets {
            found: targets,
            notes,
        },
    } = change;
    let report = Report {
        base,
        head: history::head(&project.root),
        model: model.as_ref().map(|model| model.name().to_owned()),
        notes: [notes, offers.notes.clone()].concat(),
        ..Report::empty(options.strategy, options.seed)
    };
    let mut whole = FullReport {
        report,
        details: Details::default(),
        candidates: Vec::new(),
        corrections: Vec::new(),
        unfit_lines: Vec::new(),
        tokens: None,
    };
    if !targets.is_empty() {
        let mut model = ModelClient::new(model, options.seed, cancel).with_limit(max_tokens);
        extend_parts(
            project,
            targets,
            &mut offers,
            Wishes {
                options,
                method: method.unwrap_or(options.strategy.into()),
                placement,
                description: description.as_deref(),
                earlier: earlier.as_ref(),
            },
            &mut model,
            &mut whole,
            (Budget::until(deadline), cancel),
        )?;
        whole.report.notes.extend(model.notes());
        whole.tokens = model.tokens();
    }
    let FullReport {
        report, details, ..
    } = &mut whole;
    report
        .findings
        .sort_by_cached_key(|finding| details.of(finding).concern);
    whole.candidates = offers.all.iter().map(|offer| offer.report()).collect();
    Ok(whole)
}

fn extend_parts(
    project: Project,
    targets: Vec<Target>,
    offers: &mut Offers,
    wishes: Wishes<'_>,
    model: &mut ModelClient<'_>,
    whole: &mut FullReport,
    (limit, cancel): (Budget, &Cancel),
) -> Result<()> {
    let options = wishes.options;
    ensure!(
        targets.len() <= MAX_TARGETS,
        targets::too_much(format!(
            "{MAX_TARGETS} functions, which no budget would reach"
        ))
    );
    ensure!(
        model.is_present() || wishes.method == Method::Best,
        Problem::misuse(
            "only the strategy `best` works without a model",
            "name a model with `--model`"
        )
    );

    let share = options.budget.min(MAX_BUDGET).div_f64(targets.len() as f64);
    let (mut waiting, parts) = (targets.len(), project.split(targets));
    let timed = cancel.ending_at(limit.part(LATEST_END).deadline());
    offers.share_out(&Vec::from_iter(
        parts.iter().map(|part| part.folder.as_str()),
    ));
    let mut failures = 0;
    for part in &parts {
        let count = part.targets.len();
        let times = Times {
            budget: share.mul_f64(count as f64),
            limit,
            share: count as f64 / waiting as f64,
        };
        waiting -= count;
        let Err(mut error) = part::extend(part, times, wishes, model, offers, whole, &timed) else {
            continue;
        };
        // A package that cannot be installed costs only itself, unless none can.
        cancel.check()?;
        if timed.check().is_err() {
            error = Problem::new(
                "the time limit ran out before any test was proven",
                "raise `--time-limit`; a first run needs more time, since it installs the project",
            )
            .into();
        }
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
        for offer in offers
            .all
            .iter_mut()
            .filter(|offer| offer.package == part.folder && offer.case.is_some())
        {
            offer.reached.clear();
            offer.rejection =
                Rejection::CannotRun("its package's tests do not run; see the notes".into());
        }
        whole
            .report
            .targets
            .extend(part.targets.iter().map(skipped));
        whole
            .report
            .notes
            .push(format!("In ./{}: {}", part.folder, error::describe(&error)));
    }
    Ok(())
}

/// Runs `files` under pytest in the sandbox, against the project in `options.dir`, and gives the
/// node ids (`file::name`) of the tests that do not pass.
pub fn failing_tests(
    options: &Options,
    files: &[TestFile],
    cancel: &Cancel,
) -> Result<Vec<String>> {
    failing_within(SUITE_TIME, options, files, cancel)
}

/// As [`failing_tests`], where a test that has not ended after `time` fails too.
pub(crate) fn failing_within(
    time: Duration,
    options: &Options,
    files: &[TestFile],
    cancel: &Cancel,
) -> Result<Vec<String>> {
    let project = Project::open(&options.dir, &options.config)?;
    let mut sandbox = start_sandbox(&project, &[], options, cancel)?;
    let run = sandbox.suite(&SuiteJob {
        paths: files.iter().map(|file| file.path.clone()).collect(),
        new_files: files,
        seconds: time.as_secs_f64(),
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
