//! What the project's own tests do before any is added.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use anyhow::Result;

use super::targets::Target;
use super::{Project, advice_on_variable};
use crate::error::Problem;
use crate::sandbox::Sandbox;
use crate::sandbox::protocol::{
    ReachingTest, Span, SpanCoverage, SuiteJob, SuiteRun, TestResult, TestRun,
};

const NONE_FOUND: &str = "pytest finds none of the project's tests, so all lines count as uncovered. Give it the names of their files with `python_files`, and their folder with `testpaths`.";
/// For a run of tests that are known to end.
pub const SUITE_TIME: Duration = Duration::from_secs(30 * 60);
const DEFAULT_TEST_SECONDS: f64 = 3.0;
const MAX_TEST_SECONDS: f64 = 15.0;
/// pytest's codes for a run that went through: all passed, some failed, or none exist.
const COMPLETED: [i32; 3] = [0, 1, 5];
/// Its code for a run that was interrupted, or that has given up.
const INTERRUPTED: i32 = 2;
/// How many tests may end the interpreter, each at the cost of another run.
const MAX_CRASHES: usize = 3;
/// In a slow suite, no test may take more of the time than this.
const SHARE_OF_ONE_TEST: f64 = 0.25;
/// Starts a line of the runner's output that is meant for the report.
const NOTE: &str = "Note from TestDecision: ";

pub struct Baseline {
    pub spans: Vec<Span>,
    /// For each target; `None` where the project's Coverage.py settings omit its file.
    pub coverage: Vec<Option<SpanCoverage>>,
    pub tests: BTreeMap<String, TestRun>,
    /// Files that the suite itself writes.
    pub dirtied: BTreeSet<String>,
    pub notes: Vec<String>,
    /// Of the run that gave these results.
    pub(crate) duration: Duration,
    /// What was collected, and what of that did not run. Later runs keep to the same tests.
    paths: Option<Vec<String>>,
    left_out: Vec<String>,
}

pub fn file_of(test_id: &str) -> &str {
    test_id.split("::").next().unwrap_or(test_id)
}

impl Baseline {
    /// A suite that needs more than `time` gives way to the tests that are related to the targets.
    pub fn measure(
        sandbox: &mut Sandbox,
        project: &Project,
        targets: &[Target],
        time: Duration,
    ) -> Result<Self> {
        let span = |target: &Target| Span {
            path: target.path.clone(),
            first: *target.function.body_lines().start(),
            last: *target.function.body_lines().end(),
        };
        let spans: Vec<Span> = targets.iter().map(span).collect();
        let mut job = SuiteJob {
            paths: project.suite_paths(),
            measure: &spans,
            seconds: time.as_secs_f64(),
            may_give_up: true,
            ..SuiteJob::default()
        };
        let mut crashers = Vec::new();
        let (mut run, mut duration) = run_past_crashes(sandbox, &job, &mut crashers)?;
        let is_slow = is_cut_short(&run) && !run.unfinished.is_empty();
        let mut notes = Vec::new();
        let mut paths = Some(job.paths.clone());
        if is_slow {
            tracing::info!("The suite is slow, so only the tests related to the change will run");
            let size = run.tests.len() + run.unfinished.len();
            let everything = Vec::from_iter(
                run.tests
                    .into_iter()
                    .map(|test| test.id)
                    .chain(run.unfinished),
            );
            job.paths = project
                .related_tests(targets)
                .into_iter()
                .map(str::to_owned)
                .collect();
            (job.may_give_up, job.seconds_each) = (false, Some(job.seconds * SHARE_OF_ONE_TEST));
            paths = Some(job.paths.clone()).filter(|paths| !paths.is_empty());
            (run, duration) = match paths {
                Some(_) => run_past_crashes(sandbox, &job, &mut crashers)?,
                None => timed_run(sandbox, &job, &everything)?,
            };
            notes.push(format!(
                "The project's {size} tests take longer than {}, so the figures come from {} that are related to the change. To run more, raise `suite_budget` in .testdecision.yml, and any `--time-limit`.",
                humantime::format_duration(time),
                run.tests.len()
            ));
        }
        let is_completed = run.exit_code.is_some_and(|code| COMPLETED.contains(&code))
            || (is_slow && is_cut_short(&run));
        let Some(coverage) = run
            .coverage
            .filter(|coverage| is_completed && coverage.len() == spans.len())
        else {
            let hint = match run.exit_code {
                None => {
                    "raise `suite_budget` in .testdecision.yml and any `--time-limit`, or narrow the suite with `tests`"
                        .into()
                }
                Some(_) if let Some(advice) = advice_on_variable(&run.output) => advice,
                Some(_) => format!(
                    "if a package or plugin is missing, add this to .testdecision.yml with its name for PACKAGE:\n{}\nVariables go under `env`, and the folders to collect under `tests`",
                    project.setup_with_placeholder(targets)
                ),
            };
            let hint = match project.advice_on_services(true) {
                Some(advice) => format!("{advice}\nOtherwise, {hint}"),
                None => hint,
            };
            let command = [&["pytest".to_owned()], &job.paths[..]].concat().join(" ");
            let message = format!(
                "`{command}` did not get through the project's own tests:\n{}",
                run.output.trim_end()
            );
            return Err(Problem::new(message, hint).into());
        };
        notes.extend(
            crashers
                .iter()
                .map(|test| format!("`{test}` ends the interpreter, so it was left out.")),
        );
        let own_notes = run
            .output
            .lines()
            .filter_map(|line| line.strip_prefix(NOTE));
        notes.extend(own_notes.map(str::to_owned));
        // unittest has no fixtures, so what asks for one is a helper that is named like a test.
        let has_fixtures = project.uses_pytest();
        let real = (run.tests.iter()).filter(|test| has_fixtures || !lacks_fixture(test));
        let real = Vec::from_iter(real);
        notes.extend(failures(&real, || project.setup_with_placeholder(targets)));
        if run.tests.is_empty() && !is_slow && project.test_text().contains("def test") {
            notes.push(NONE_FOUND.into());
        }
        let has_trouble = real.iter().any(|test| test.result != TestResult::Passed);
        notes.extend(project.advice_on_services(has_trouble));
        notes.extend(project.note_on_lock());
        Ok(Self {
            notes,
            duration,
            coverage,
            tests: run
                .tests
                .into_iter()
                .map(|test| (test.id.clone(), test))
                .collect(),
            dirtied: run.dirtied.into_iter().collect(),
            paths,
            left_out: [crashers, run.unfinished].concat(),
            spans,
        })
    }

    /// A run of `paths` alone, without the tests that could not finish.
    pub fn job_for(&self, paths: Vec<String>) -> SuiteJob<'_> {
        SuiteJob {
            paths,
            left_out: &self.left_out,
            seconds: SUITE_TIME.as_secs_f64(),
            ..SuiteJob::default()
        }
    }

    /// What to collect for a run of the same tests together with new files.
    pub fn paths_with(&self, new: &[String]) -> Vec<String> {
        match self.paths.as_deref() {
            Some([]) => Vec::new(),
            paths => {
                let paths = paths.unwrap_or_default();
                let is_apart =
                    |file: &&String| !paths.iter().any(|path| super::is_within(file, path));
                new.iter().filter(is_apart).chain(paths).cloned().collect()
            }
        }
    }

    /// The passing tests that execute the target, the quickest first.
    pub fn reaching(&self, target: usize) -> Vec<ReachingTest> {
        self.reaching_with(target, TestResult::Passed)
    }

    pub(crate) fn reaching_with(&self, target: usize, result: TestResult) -> Vec<ReachingTest> {
        let mut lines: BTreeMap<&str, Vec<u32>> = BTreeMap::new();
        for (line, tests) in self.coverage[target]
            .iter()
            .flat_map(|coverage| &coverage.reached_by)
        {
            tests
                .iter()
                .for_each(|test| lines.entry(test).or_default().push(*line));
        }
        let found = lines.into_iter().filter_map(|(id, lines)| {
            let test = self.tests.get(id).filter(|test| test.result == result)?;
            Some(ReachingTest {
                id: id.to_owned(),
                seconds: test.seconds,
                lines,
            })
        });
        let mut tests: Vec<_> = found.collect();
        // Coarse, so that noise in the timings does not change the order from run to run.
        tests.sort_by_key(|test| (test.seconds * 10.0) as u64);
        tests
    }

    /// The time that one new test may take: longer where the project's own are slow.
    pub fn seconds_for_a_test(&self, target: usize) -> f64 {
        let quickest = self
            .reaching(target)
            .first()
            .map_or(0.0, |test| test.seconds);
        (3.0 * quickest).clamp(DEFAULT_TEST_SECONDS, MAX_TEST_SECONDS)
    }
}

fn is_cut_short(run: &SuiteRun) -> bool {
    run.exit_code.is_none_or(|code| code == INTERRUPTED)
}

/// Runs the job again without each test that ends the interpreter, and adds those to `crashers`.
fn run_past_crashes(
    sandbox: &mut Sandbox,
    job: &SuiteJob<'_>,
    crashers: &mut Vec<String>,
) -> Result<(SuiteRun, Duration)> {
    loop {
        let (run, duration) = timed_run(sandbox, job, crashers)?;
        let has_crashed =
            run.coverage.is_none() && run.exit_code.is_some() && crashers.len() < MAX_CRASHES;
        match run.unfinished.first().filter(|_| has_crashed) {
            Some(test) => crashers.push(test.clone()),
            None => return Ok((run, duration)),
        }
    }
}

fn timed_run(
    sandbox: &mut Sandbox,
    job: &SuiteJob<'_>,
    left_out: &[String],
) -> Result<(SuiteRun, Duration)> {
    let started = Instant::now();
    let run = sandbox.suite(&SuiteJob {
        left_out,
        ..job.clone()
    })?;
    Ok((run, started.elapsed()))
}

fn lacks_fixture(test: &TestRun) -> bool {
    test.cause.starts_with("fixture '") && test.cause.ends_with("not found")
}

/// `setup` gives the setting that would add a package.
fn failures(tests: &[&TestRun], setup: impl Fn() -> String) -> Vec<String> {
    let is_lacking =
        |test: &&TestRun| test.cause.starts_with("ModuleNotFoundError") || lacks_fixture(test);
    let note = |(result, what): (TestResult, &str)| {
        let affected = Vec::from_iter(tests.iter().copied().filter(|test| test.result == result));
        let example = affected
            .iter()
            .copied()
            .find(is_lacking)
            .or(affected.first().copied())?;
        let cause = if example.cause.is_empty() {
            String::new()
        } else {
            format!(" with `{}`", example.cause.replace('`', "'"))
        };
        let mut note = format!(
            "{what} ({}, such as `{}`{cause}).",
            affected.len(),
            example.id
        );
        if is_lacking(&example) {
            note += &format!(
                " To install what is missing, add this to .testdecision.yml with the name of its package for PACKAGE: `{}`",
                setup()
            );
        }
        note.extend(advice_on_variable(&example.cause).map(|advice| format!(" {advice}")));
        Some(note)
    };
    let kinds = [
        (
            TestResult::Failed,
            "Some of the project's tests fail before any is added",
        ),
        (
            TestResult::Uncollected,
            "pytest cannot import some of the project's test files",
        ),
    ];
    kinds.into_iter().filter_map(note).collect()
}
