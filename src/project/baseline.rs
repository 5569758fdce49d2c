//! What the project's own tests do before any is added.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::Result;

use super::targets::Target;
use crate::error::Problem;
use crate::sandbox::Sandbox;
use crate::sandbox::protocol::{ReachingTest, Span, SpanCoverage, SuiteJob, TestResult, TestRun};

pub const SUITE_TIME: Duration = Duration::from_secs(30 * 60);
const DEFAULT_TEST_SECONDS: f64 = 3.0;
const MAX_TEST_SECONDS: f64 = 15.0;
/// pytest's codes for a run that went through: all passed, some failed, or none exist.
const COMPLETED: [i32; 3] = [0, 1, 5];

pub struct Baseline {
    pub spans: Vec<Span>,
    /// For each target; `None` where the project's Coverage.py settings omit its file.
    pub coverage: Vec<Option<SpanCoverage>>,
    pub tests: BTreeMap<String, TestRun>,
    /// Files that the suite itself writes.
    pub dirtied: BTreeSet<String>,
    pub notes: Vec<String>,
}

pub fn file_of(test_id: &str) -> &str {
    test_id.split("::").next().unwrap_or(test_id)
}

impl Baseline {
    pub fn measure(sandbox: &mut Sandbox, targets: &[Target]) -> Result<Self> {
        let span = |target: &Target| Span {
            path: target.path.clone(),
            first: *target.function.body_lines().start(),
            last: *target.function.body_lines().end(),
        };
        let spans: Vec<Span> = targets.iter().map(span).collect();
        let run = sandbox.suite(&SuiteJob {
            paths: Vec::new(),
            new_files: &[],
            hash_seed: 0,
            measure: &spans,
            seconds: SUITE_TIME.as_secs_f64(),
        })?;
        let is_completed = run.exit_code.is_some_and(|code| COMPLETED.contains(&code));
        let Some(coverage) = run
            .coverage
            .filter(|coverage| is_completed && coverage.len() == spans.len())
        else {
            return Err(Problem::new(
                format!("`pytest` did not get through the project's own tests:\n{}", run.output.trim_end()),
                "if something is missing, list the commands that install it under `setup` in .testdecision.yml; the suite may take up to 30 minutes",
            )
            .into());
        };
        Ok(Self {
            notes: notes(&run.tests),
            spans,
            coverage,
            tests: run
                .tests
                .into_iter()
                .map(|test| (test.id.clone(), test))
                .collect(),
            dirtied: run.dirtied.into_iter().collect(),
        })
    }

    /// The passing tests that execute the target, the quickest first.
    pub fn reaching(&self, target: usize) -> Vec<ReachingTest> {
        let mut lines: BTreeMap<&str, Vec<u32>> = BTreeMap::new();
        for (line, tests) in self.coverage[target]
            .iter()
            .flat_map(|coverage| &coverage.reached_by)
        {
            tests
                .iter()
                .for_each(|test| lines.entry(test).or_default().push(*line));
        }
        let passing = lines.into_iter().filter_map(|(id, lines)| {
            let test = self
                .tests
                .get(id)
                .filter(|test| test.result == TestResult::Passed)?;
            Some(ReachingTest {
                id: id.to_owned(),
                seconds: test.seconds,
                lines,
            })
        });
        let mut tests: Vec<_> = passing.collect();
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

fn notes(tests: &[TestRun]) -> Vec<String> {
    let kinds = [
        (
            TestResult::Failed,
            "Some of the project's tests fail before any is added",
            "",
        ),
        (
            TestResult::Uncollected,
            "pytest cannot import some of the project's test files",
            " If they need a package, install it under `setup` in .testdecision.yml.",
        ),
    ];
    let note = |(result, what, next_step): (TestResult, &str, &str)| {
        let ids: Vec<&str> = tests
            .iter()
            .filter(|test| test.result == result)
            .map(|test| &*test.id)
            .collect();
        Some(format!(
            "{what} ({}, such as `{}`).{next_step}",
            ids.len(),
            ids.first()?
        ))
    };
    kinds.into_iter().filter_map(note).collect()
}
