//! What the project itself shows of how a target is used: in its docstrings, its tests and their
//! fixtures, and the calls that those make when they run.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::rc::Rc;
use std::time::Duration;

use anyhow::Result;

use super::prepared_target::{PreparedTarget, spans};
use crate::project::Project;
use crate::project::baseline::{SUITE_TIME, file_of};
use crate::propose::harvest::{self, TestSource};
use crate::propose::prompt::MAX_EXAMPLE_BYTES;
use crate::propose::{Fixture, Scenario, Search};
use crate::python::Function;
use crate::sandbox::Sandbox;
use crate::sandbox::protocol::RecordingJob;

const MAX_TESTS: usize = 40;
const MAX_SCENARIOS: usize = 250;
const SCENARIOS_FROM_A_TEST: usize = 12;
const MAX_RELATED_FILES: usize = 3;

#[derive(Default)]
pub struct Examples {
    /// Calls that are likely to reach the target.
    pub scenarios: Vec<Scenario>,
    /// Calls from related tests, which may hold an object that the target can be called on.
    pub nearby: Vec<Scenario>,
    pub fixtures: Vec<Fixture>,
    /// The test to show the model.
    pub nearest_test: Option<String>,
}

impl Examples {
    /// One that starts from these.
    pub fn search(&self, function: &Function, project: &Project, seed: u64) -> Search {
        Search::new(function, project, &self.scenarios, &self.fixtures, seed)
    }

    pub fn of(subject: &PreparedTarget, project: &Project) -> Self {
        let function = subject.function();
        let mut scenarios = harvest::from_docstring(function);
        let calls = harvest::from_call_sites(function).into_iter();
        scenarios.extend(calls.filter(|call| call.fixtures().is_empty()));

        let mut shown = Vec::new();
        let mut seen = BTreeSet::new();
        let ids = varied_tests(subject)
            .into_iter()
            .filter_map(|id| id.split('[').next());
        let mut written = Vec::new();
        for id in ids.filter(|id| seen.insert(*id)) {
            let Ok(module) = project.parse(file_of(id)) else {
                continue;
            };
            let is_named = |test: &TestSource<'_>| {
                let class = test
                    .class
                    .map(|class| format!("{}::", class.name))
                    .unwrap_or_default();
                id == format!("{}::{class}{}", file_of(id), test.def.name)
            };
            if let Some(test) = TestSource::all_in(&module).into_iter().find(is_named) {
                written.extend(
                    test.scenarios(&Rc::new(module.imports()))
                        .into_iter()
                        .take(SCENARIOS_FROM_A_TEST),
                );
                shown.push(module.dedented(test.def));
            }
        }
        scenarios.extend(written.into_iter().take(MAX_SCENARIOS));
        scenarios.extend(subject.recorded.iter().take(MAX_SCENARIOS).cloned());

        let mut nearby = Vec::new();
        let related = project.related_tests(std::slice::from_ref(&subject.target));
        for module in related
            .iter()
            .take(MAX_RELATED_FILES)
            .flat_map(|path| project.parse(path))
        {
            let mut tests = TestSource::all_in(&module);
            tests.sort_by_key(|test| !module.source(test.def).contains(function.outermost_name()));
            let known = Rc::new(module.imports());
            for test in tests.iter().take(MAX_TESTS) {
                nearby.extend(test.scenarios(&known).into_iter().take(3));
                shown.push(module.dedented(test.def));
            }
        }
        shown.retain(|source| source.len() <= MAX_EXAMPLE_BYTES);
        let conftests = project
            .conftests(&subject.focus.test_folder)
            .flat_map(|path| project.parse(path));
        Self {
            scenarios,
            nearby,
            fixtures: conftests
                .flat_map(|module| Fixture::all_in(&module))
                .collect(),
            nearest_test: shown
                .into_iter()
                .min_by_key(|source| !source.contains(function.name())),
        }
    }
}

/// Tests that reach the target, first those that run lines which few others do.
fn varied_tests(subject: &PreparedTarget) -> Vec<&str> {
    let mut waiting = Vec::from_iter(&subject.reaching);
    let mut visits: BTreeMap<u32, u64> = BTreeMap::new();
    let mut chosen = Vec::new();
    while chosen.len() < MAX_TESTS {
        let novelty =
            |line: &u32| (1u64 << 32) >> (4 * visits.get(line).copied().unwrap_or(0)).min(32);
        let best = (0..waiting.len())
            .min_by_key(|index| Reverse(waiting[*index].lines.iter().map(novelty).sum::<u64>()));
        let Some(test) = best.map(|index| waiting.remove(index)) else {
            break;
        };
        test.lines
            .iter()
            .for_each(|line| *visits.entry(*line).or_default() += 1);
        chosen.push(test.id.as_str());
    }
    chosen
}

/// Runs tests that reach the subjects, and gives each subject the calls that did.
pub fn record(
    sandbox: &mut Sandbox,
    project: &Project,
    subjects: &mut [PreparedTarget],
    budget: Duration,
) -> Result<()> {
    // In turns, so that each subject has some however soon the time ends.
    let lists = Vec::from_iter(subjects.iter().map(varied_tests));
    let turns = (0..MAX_TESTS).flat_map(|turn| {
        lists
            .iter()
            .filter_map(move |tests| tests.get(turn).copied())
    });
    let mut seen = HashSet::new();
    let tests = Vec::from_iter(turns.filter(|test| seen.insert(*test)));
    if tests.is_empty() {
        return Ok(());
    }
    let calls = sandbox.record(&RecordingJob {
        paths: Vec::from_iter(BTreeSet::from_iter(tests.iter().map(|test| file_of(test)))),
        tests,
        sources: project.source_files().collect(),
        spans: spans(subjects),
        budget: budget.as_secs_f64(),
        seconds: (budget + SUITE_TIME).as_secs_f64(),
    })?;
    let mut seen = HashSet::new();
    for call in calls
        .iter()
        .filter(|call| seen.insert((call.target, &call.source)))
    {
        if let Some(subject) = subjects.get_mut(call.target) {
            subject
                .recorded
                .extend(harvest::from_recording(&call.source));
        }
    }
    Ok(())
}
