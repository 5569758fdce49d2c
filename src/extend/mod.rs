//! The half of the pipeline that runs untrusted code: from a change to a [`Report`].

mod author;
mod draft;
mod examples;
mod findings;
mod gates;
mod grow;
mod lab;
mod options;
mod paper;
mod pool;
mod subject;
mod tally;
mod write;

use std::collections::BTreeSet;
use std::time::Instant;

use anyhow::{Result, ensure};

pub use self::options::{DEFAULT_STEPS, MAX_BUDGET, Options};
pub use crate::project::targets::TargetSpec;

use self::author::Author;
use self::subject::Subject;
use crate::cancel::Cancel;
use crate::error::Problem;
use crate::git::history;
use crate::model::Model;
use crate::project::Project;
use crate::project::baseline::{Baseline, SUITE_TIME};
use crate::project::targets::{self, Target, Targets};
use crate::report::{self, Report, Strategy, TestFile};
use crate::sandbox::Sandbox;
use crate::sandbox::protocol::{SuiteJob, TestResult};

/// The part of the budget in which the project's own tests may run against mutants.
const MUTANT_SHARE: f64 = 0.25;

/// A project with the functions to test in it. Finding them runs none of its code.
pub struct Change {
    project: Project,
    base: Option<String>,
    pub targets: Targets,
}

impl Change {
    pub fn find(options: &Options) -> Result<Self> {
        let project = Project::open(&options.dir)?;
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
        version: report::VERSION,
        base,
        head: history::head(&project.root),
        model: model.as_ref().map(|model| model.name().to_owned()),
        strategy: options.strategy,
        seed: options.seed,
        files: Vec::new(),
        findings: Vec::new(),
        targets: Vec::new(),
        notes,
    };
    if targets.is_empty() {
        return Ok(report);
    }
    ensure!(
        model.is_some() || options.strategy == Strategy::Best,
        Problem::misuse(
            "only the strategy `best` works without a model",
            "name a model with `--model`"
        )
    );

    let mut sandbox = start_sandbox(&project, &targets, options, cancel)?;
    if let Some(base) = report
        .base
        .as_ref()
        .filter(|_| targets.iter().any(Target::has_changed))
    {
        sandbox.unpack_base(&project.archive_at(base)?)?;
    }
    tracing::info!("Running the project's own tests");
    let baseline = Baseline::measure(&mut sandbox, &targets)?;
    report.notes.extend(baseline.notes.iter().cloned());

    let budget = options.budget.min(MAX_BUDGET);
    let deadline = Instant::now() + budget;
    let mut subjects = Vec::from_iter(
        targets
            .into_iter()
            .enumerate()
            .map(|(id, target)| Subject::new(id, target, &baseline)),
    );
    subject::run_own_tests(&mut sandbox, &mut subjects, budget.mul_f64(MUTANT_SHARE))?;

    let mut author = Author::new(model, options.seed, cancel);
    let mut growths = grow::all(
        &mut sandbox,
        &project,
        &subjects,
        &mut author,
        options,
        deadline,
    )?;
    report.notes.extend(author.notes());
    report.findings = growths
        .iter_mut()
        .flat_map(|growth| std::mem::take(&mut growth.findings))
        .collect();

    let tests = growths
        .iter()
        .flat_map(|growth| growth.tests.iter().cloned())
        .collect();
    let shipment = gates::Gates {
        sandbox: &mut sandbox,
        project: &project,
        subjects: &subjects,
        baseline: &baseline,
    }
    .pass(tests)?;
    report.targets = subjects
        .iter()
        .zip(&growths)
        .map(|(subject, growth)| tally::target(subject, growth, &shipment))
        .collect();
    report.files = shipment.files;
    Ok(report)
}

/// Runs `files` under pytest in the sandbox, against the project in `options.dir`, and gives the
/// node ids (`file::name`) of the tests that do not pass.
pub fn failing_tests(
    options: &Options,
    files: &[TestFile],
    cancel: &Cancel,
) -> Result<Vec<String>> {
    let mut sandbox = start_sandbox(&Project::open(&options.dir)?, &[], options, cancel)?;
    let run = sandbox.suite(&SuiteJob {
        paths: files.iter().map(|file| file.path.clone()).collect(),
        new_files: files,
        hash_seed: 0,
        measure: &[],
        seconds: SUITE_TIME.as_secs_f64(),
    })?;
    ensure!(!run.tests.is_empty(), "pytest ran no test:\n{}", run.output);
    let failing = run
        .tests
        .into_iter()
        .filter(|test| test.result != TestResult::Passed);
    Ok(failing.map(|test| test.id).collect())
}

fn start_sandbox(
    project: &Project,
    targets: &[Target],
    options: &Options,
    cancel: &Cancel,
) -> Result<Sandbox> {
    let recipe = project.recipe(&options.config, &options.cache_scope);
    let mut sandbox = Sandbox::start(options.sandbox, &recipe, &project.archive()?, cancel)?;
    let roots: BTreeSet<String> = targets
        .iter()
        .map(|target| project.import_root(&target.path).to_owned())
        .collect();
    let test_folder = targets
        .first()
        .map(|target| project.test_folder(&target.path));
    sandbox.configure(&Vec::from_iter(roots), &test_folder.unwrap_or_default())?;
    Ok(sandbox)
}
