//! A target made ready for the loop: its lines, branches and mutants, numbered.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::Result;
use fixedbitset::FixedBitSet;

use crate::greedy::Checked;
use crate::project::Project;
use crate::project::baseline::{Baseline, SUITE_TIME, file_of};
use crate::project::targets::Target;
use crate::propose::{Rng, Scenario};
use crate::python::Function;
use crate::python::mutation::{self, Mutant};
use crate::sandbox::Sandbox;
use crate::sandbox::protocol::{
    Arc, Focus, MutantJob, MutantTarget, ReachingTest, Span, SpanCoverage, TestResult, Trial,
};

const MAX_MUTANTS: usize = 300;

pub struct PreparedTarget {
    pub target: Target,
    pub focus: Focus,
    /// Each with the index of the line that a test must reach to kill it.
    pub mutants: Vec<(Mutant, usize)>,
    /// What the project's own tests check.
    pub before: Checked,
    /// Mutants that those tests had no time for. They count nowhere.
    pub unsettled: FixedBitSet,
    pub reaching: Vec<ReachingTest>,
    /// Those that reach it and fail, often because of the change.
    pub failing: Vec<ReachingTest>,
    /// The ids of all that fail, whether or not they get as far as the target.
    pub broken: Vec<String>,
    /// Test files that pytest cannot import. No test that joins one can pass.
    pub unimportable: BTreeSet<String>,
    /// The files that the baseline has run, which in a slow suite are not all.
    pub files_run: BTreeSet<String>,
    /// Calls through which those tests were seen to reach it.
    pub recorded: Vec<Scenario>,
    pub seconds_for_a_test: f64,
}

impl PreparedTarget {
    pub fn new(id: usize, target: Target, project: &Project, baseline: &Baseline) -> Self {
        let mut subject = Self::measured(id, target, baseline.coverage[id].as_ref());
        subject.focus.test_folder = project.test_folder(&subject.target.path);
        subject.reaching = baseline.reaching(id);
        subject.failing = baseline.reaching_with(id, TestResult::Failed);
        let ids_with = |result: TestResult| {
            let tests = baseline.tests.iter();
            (tests.filter(move |(_, test)| test.result == result)).map(|(id, _)| id.clone())
        };
        subject.broken = ids_with(TestResult::Failed).collect();
        subject.unimportable = ids_with(TestResult::Uncollected).collect();
        let files = BTreeSet::from_iter(baseline.tests.keys().map(|id| file_of(id)));
        subject.files_run = files.into_iter().map(String::from).collect();
        subject.seconds_for_a_test = baseline.seconds_for_a_test(id);
        subject
    }

    /// One that has no project around it.
    pub fn measured(id: usize, target: Target, coverage: Option<&SpanCoverage>) -> Self {
        let lines: BTreeSet<u32> = coverage
            .iter()
            .flat_map(|c| c.covered_lines.iter().chain(&c.missing_lines))
            .copied()
            .collect();
        let branches: BTreeSet<Arc> = coverage
            .iter()
            .flat_map(|c| c.covered_branches.iter().chain(&c.missing_branches))
            .copied()
            .collect();
        let lines = Vec::from_iter(lines);
        let mutants = sample_mutants(&target, &lines);
        let function = &target.function;
        let edits = mutants.iter().map(|(mutant, _)| mutant.edit(function));
        let focus = Focus {
            source: mutation::standalone(function),
            instrumented: mutation::instrumented(function),
            mutants: edits
                .map(|(range, text)| (range.start, range.end, text))
                .collect(),
            lines,
            branches: Vec::from_iter(branches),
            ..locate(id, &target, function)
        };
        let mut subject = Self {
            target,
            focus,
            mutants,
            before: Checked::default(),
            unsettled: FixedBitSet::new(),
            reaching: Vec::new(),
            failing: Vec::new(),
            broken: Vec::new(),
            unimportable: BTreeSet::new(),
            files_run: BTreeSet::new(),
            recorded: Vec::new(),
            seconds_for_a_test: 0.0,
        };
        subject.before = coverage
            .map(|coverage| subject.covered_in(coverage))
            .unwrap_or_default();
        subject
    }

    pub fn id(&self) -> usize {
        self.focus.id
    }

    pub fn function(&self) -> &Function {
        &self.target.function
    }

    /// The focus for its version at the base commit, if that differs.
    pub fn earlier_focus(&self) -> Option<Focus> {
        let earlier = self
            .target
            .earlier
            .as_ref()
            .filter(|_| self.target.has_changed())?;
        Some(Focus {
            test_folder: self.focus.test_folder.clone(),
            ..locate(self.id(), &self.target, earlier)
        })
    }

    /// Where the loop starts: nothing in it is worth a test.
    pub fn start(&self) -> Checked {
        let mut start = self.before.clone();
        start.mutants.union_with(&self.unsettled);
        start
    }

    pub fn everything(&self) -> Checked {
        Checked {
            lines: (0..self.focus.lines.len()).collect(),
            branches: (0..self.focus.branches.len()).collect(),
            mutants: (0..self.mutants.len()).collect(),
        }
    }

    /// Indexes that the subject does not have are dropped, since a reply is untrusted.
    pub fn checked(&self, trial: &Trial) -> Checked {
        let within = |indexes: &[usize], count: usize| {
            let mut set = FixedBitSet::with_capacity(count);
            set.extend(indexes.iter().copied().filter(|index| *index < count));
            set
        };
        Checked {
            lines: within(&trial.lines, self.focus.lines.len()),
            branches: within(&trial.branches, self.focus.branches.len()),
            mutants: within(&trial.killed, self.mutants.len()),
        }
    }

    pub fn covered_in(&self, coverage: &SpanCoverage) -> Checked {
        self.covering(
            coverage.covered_lines.iter().copied(),
            &coverage.covered_branches,
        )
    }

    pub fn covering(&self, lines: impl Iterator<Item = u32>, arcs: &[Arc]) -> Checked {
        Checked {
            lines: lines
                .filter_map(|line| self.focus.lines.binary_search(&line).ok())
                .collect(),
            branches: arcs
                .iter()
                .filter_map(|arc| self.focus.branches.binary_search(arc).ok())
                .collect(),
            mutants: FixedBitSet::new(),
        }
    }

    pub fn uncovered_lines(&self, state: &Checked) -> BTreeSet<u32> {
        let lines = self.focus.lines.iter().enumerate();
        lines
            .filter(|(index, _)| !state.lines.contains(*index))
            .map(|(_, line)| *line)
            .collect()
    }

    pub fn live_mutants(&self, state: &Checked) -> FixedBitSet {
        (0..self.mutants.len())
            .filter(|mutant| !state.mutants.contains(*mutant))
            .collect()
    }

    /// Those on lines that are covered and unchanged. A function that has not changed has none.
    pub fn mutants_beside_change(&self) -> FixedBitSet {
        let changed = self.changed_statements();
        let is_beside = |line: usize| self.before.lines.contains(line) && !changed.contains(line);
        let mutants = 0..self.mutants.len();
        mutants
            .filter(|mutant| !changed.is_clear() && is_beside(self.mutants[*mutant].1))
            .collect()
    }

    /// The statements that hold a changed line. A changed signature counts for the first.
    pub fn changed_statements(&self) -> FixedBitSet {
        let statement = |line: &u32| {
            self.focus
                .lines
                .partition_point(|start| start <= line)
                .saturating_sub(1)
        };
        self.target.changed_lines.iter().map(statement).collect()
    }
}

/// Each from its first decorator.
pub fn spans(subjects: &[PreparedTarget]) -> Vec<Span> {
    let span = |PreparedTarget { focus, .. }: &PreparedTarget| Span {
        path: focus.path.clone(),
        first: focus.first_line,
        last: focus.last_line,
    };
    subjects.iter().map(span).collect()
}

fn locate(id: usize, target: &Target, version: &Function) -> Focus {
    Focus {
        id,
        module: target.function.module.name.clone(),
        path: target.path.clone(),
        name: version.name().to_owned(),
        first_line: *version.lines().start(),
        def_line: version.def_line(),
        last_line: *version.lines().end(),
        ..Focus::default()
    }
}

/// In a fixed random order with those on changed lines first, so that any start of it is a fair sample.
fn sample_mutants(target: &Target, lines: &[u32]) -> Vec<(Mutant, usize)> {
    let placed = |mutant: Mutant| {
        lines
            .binary_search(&mutant.statement_line)
            .ok()
            .map(|line| (mutant, line))
    };
    let mut mutants: Vec<_> = mutation::mutants(&target.function)
        .into_iter()
        .filter_map(placed)
        .collect();
    Rng::new(0).shuffle(&mut mutants);
    mutants.sort_by_key(|(mutant, _)| !target.changed_lines.contains(&mutant.line));
    mutants.truncate(MAX_MUTANTS);
    mutants
}

/// Finds the mutants that the project's own tests kill.
pub fn run_own_tests(
    sandbox: &mut Sandbox,
    subjects: &mut [PreparedTarget],
    budget: Duration,
) -> Result<()> {
    for subject in subjects.iter_mut() {
        let reached: BTreeSet<u32> = subject
            .reaching
            .iter()
            .flat_map(|test| test.lines.iter().copied())
            .collect();
        let mutants = subject.mutants.iter().enumerate();
        subject.unsettled = mutants
            .filter(|(_, (mutant, _))| reached.contains(&mutant.statement_line))
            .map(|(index, _)| index)
            .collect();
    }
    let reached = || {
        subjects
            .iter()
            .filter(|subject| !subject.unsettled.is_clear())
    };
    let files: BTreeSet<&str> = reached()
        .flat_map(|subject| &subject.reaching)
        .map(|test| file_of(&test.id))
        .collect();
    if files.is_empty() {
        return Ok(());
    }
    tracing::info!("Running them against mutants");
    let targets = reached().map(|subject| MutantTarget {
        focus: &subject.focus,
        mutants: subject
            .unsettled
            .ones()
            .map(|index| (index, subject.mutants[index].0.statement_line))
            .collect(),
        tests: &subject.reaching,
    });
    let verdicts = sandbox.suite_mutants(&MutantJob {
        paths: files.into_iter().map(str::to_owned).collect(),
        targets: targets.collect(),
        budget: budget.as_secs_f64(),
        seconds: (budget + SUITE_TIME).as_secs_f64(),
    })?;
    for verdict in verdicts {
        if let Some(subject) = subjects
            .get_mut(verdict.focus)
            .filter(|subject| subject.unsettled.contains(verdict.mutant))
        {
            subject.unsettled.remove(verdict.mutant);
            subject
                .before
                .mutants
                .extend(verdict.is_killed.then_some(verdict.mutant));
        }
    }
    Ok(())
}
