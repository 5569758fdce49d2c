//! Judges written tests on modules that stand alone, as fast as training needs it. The prompt, the
//! reading of a reply and the trial are those of `--strategy paper`.

use std::collections::BTreeSet;
use std::rc::Rc;

use anyhow::{Context, Result, ensure};

use super::executor::Job;
use super::part::start_sandbox;
use super::prepared_target::PreparedTarget;
use super::sandbox_executor::{plan, written_case};
use super::{Options, quality};
use crate::cancel::Cancel;
use crate::greedy::Checked;
use crate::project::Project;
use crate::project::targets::Target;
use crate::propose::prompt::{Feedback, Prompt};
use crate::propose::reply;
use crate::propose::test_case::TestCase;
use crate::python::{Function, Module, NoSources};
use crate::sandbox::protocol::{Outcome, SpanCoverage};
use crate::sandbox::{RunnerError, Sandbox};

pub const MODULE_NAME: &str = "mod";
pub const MODULE_FILE: &str = "mod.py";
/// The paper's limit.
const SECONDS_FOR_A_TEST: f64 = 3.0;

/// A function in a module named `mod`.
pub struct Exercise {
    module: String,
    subject: PreparedTarget,
}

impl Exercise {
    /// `statements` are the module's lines that count for coverage. It runs nothing.
    pub fn new(module: &str, target: &str, statements: &[u32]) -> Result<Self> {
        let mut parsed = Module::parse(module).context("the module does not parse")?;
        parsed.name = MODULE_NAME.into();
        let mut functions = Function::all_in(&Rc::new(parsed)).into_iter();
        let function = functions.rfind(|function| function.qualified_name() == target);
        let function =
            function.with_context(|| format!("the module has no function `{target}`"))?;
        let coverage = SpanCoverage {
            missing_lines: Vec::from_iter(
                statements
                    .iter()
                    .copied()
                    .filter(|line| function.body_lines().contains(line)),
            ),
            ..SpanCoverage::default()
        };
        let mut subject =
            PreparedTarget::measured(0, Target::new(MODULE_FILE, function, &[]), Some(&coverage));
        subject.seconds_for_a_test = SECONDS_FOR_A_TEST;
        Ok(Self {
            module: module.into(),
            subject,
        })
    }

    /// The function's own statements.
    pub fn lines(&self) -> &[u32] {
        &self.subject.focus.lines
    }

    pub fn mutant_count(&self) -> usize {
        self.subject.mutants.len()
    }

    pub fn uncovered(&self, state: &Checked) -> BTreeSet<u32> {
        self.subject.uncovered_lines(state)
    }

    /// The state in which all but the lines `uncovered` are covered.
    pub fn state(&self, uncovered: &BTreeSet<u32>) -> Checked {
        let covered = self
            .lines()
            .iter()
            .copied()
            .filter(|line| !uncovered.contains(line));
        self.subject.covering(covered, &[])
    }

    fn request(&self) -> Prompt<'_> {
        Prompt {
            function: self.subject.function(),
            example: None,
            sources: Some(&NoSources),
        }
    }

    pub fn prompt(&self, state: &Checked) -> String {
        self.request()
            .render(&Feedback::Marked(&self.uncovered(state)))
    }

    pub fn reply_start(&self) -> String {
        self.request().reply_start()
    }

    #[cfg(feature = "research")]
    pub(crate) fn function(&self) -> &Function {
        self.subject.function()
    }

    #[cfg(feature = "research")]
    pub(crate) fn plan_start(&self) -> String {
        self.request().plan_start()
    }
}

/// One warm sandbox.
pub struct RewardSandbox(Sandbox);

impl RewardSandbox {
    /// The project in `options.dir` decides what is installed.
    pub fn start(options: &Options, cancel: &Cancel) -> Result<Self> {
        let project = Project::open(&options.dir, &options.config)?;
        let mut sandbox = start_sandbox(&project, &[], options, cancel)?;
        // The first request would otherwise wait for pytest to start.
        sandbox.statements("")?;
        Ok(Self(sandbox))
    }

    pub fn exercise(&mut self, module: &str, target: &str) -> Result<Exercise> {
        Exercise::new(module, target, &self.0.statements(module)?)
    }

    /// What the first test of each reply checks, or `None` if it is missing, fails or cheats.
    pub fn judge(
        &mut self,
        exercise: &Exercise,
        replies: &[&str],
        with_mutants: bool,
    ) -> Result<Vec<Option<Checked>>> {
        let subject = &exercise.subject;
        let case = |text: &&str| {
            let tests = reply::tests_in(text, subject.function(), |module| module == MODULE_NAME);
            let first = tests.cases.into_iter().next();
            first.filter(|case| quality::of_source(case, subject.function().name()).is_ok())
        };
        let cases = Vec::from_iter(replies.iter().map(case));
        let runnable = Vec::from_iter(cases.iter().flatten().map(written_case));
        let mutants = (0..subject.mutants.len())
            .filter(|_| with_mutants)
            .collect();
        let mut plan = plan(
            subject,
            &runnable,
            &Job {
                mutants,
                ..Job::isolated()
            },
        );
        // A reward must not depend on the machine's speed, so every mutant gets its turn.
        plan.mutant_seconds = plan.mutants.len() as f64 * 2.0 * SECONDS_FOR_A_TEST;
        plan.seconds += runnable.len() as f64 * plan.mutant_seconds;
        let runs = self
            .0
            .run_exercise(&exercise.module, &subject.focus, &runnable, &plan)?;
        ensure!(
            runs.iter().all(|run| run.trial.outcome != Outcome::Unrun),
            RunnerError("the sandbox has not run every test".into())
        );
        let mut runs = runs.iter();
        let verdict = |case: &Option<TestCase>| {
            let (case, run) = (case.as_ref()?, runs.next()?);
            quality::of_written(case, subject.function(), run)
                .ok()
                .map(|_| subject.checked(&run.trial))
        };
        Ok(cases.iter().map(verdict).collect())
    }
}
