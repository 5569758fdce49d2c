//! What the loop asks of whatever runs its candidates.

use anyhow::Result;
use fixedbitset::FixedBitSet;

use super::budget::Budget;
use super::draft::Draft;
use crate::sandbox::cases::CaseRun;
use crate::sandbox::protocol::{ExampleMismatch, Role};

/// Runs candidates for one target.
pub trait Executor {
    /// One run for each draft, in order.
    fn run(&mut self, drafts: &[Draft<'_>], job: &Job) -> Result<Vec<CaseRun>>;

    /// The examples of the target's docstring that the code contradicts.
    fn check_examples(&mut self, docstring: &str) -> Result<Vec<ExampleMismatch>>;

    fn run_one(&mut self, draft: Draft<'_>, job: &Job) -> Result<CaseRun> {
        Ok(self.run(&[draft], job)?.remove(0))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Care {
    /// Many in one process, each with a moment's time.
    Quick,
    /// Many in one process, each with a real test's time.
    Patient,
    /// Each in a process of its own, and checked for leaked state.
    Isolated,
}

#[derive(Clone)]
pub struct Job {
    pub role: Role,
    pub care: Care,
    /// Runs after the first. A scenario is observed in each.
    pub repeats: u32,
    /// Whether to report the operands of the target's comparisons.
    pub compare: bool,
    /// Whether a failed `assert` shows its values.
    pub explain: bool,
    /// For finished tests to kill.
    pub mutants: FixedBitSet,
    /// A candidate that has not started by then stays unrun.
    pub budget: Option<Budget>,
    /// The time for one candidate's mutants, if it is not the most that is ever allowed.
    pub mutant_budget: Option<Budget>,
}

impl Job {
    /// One isolated run, whose answer is needed even when the budget is spent.
    pub fn isolated() -> Self {
        Self {
            role: Role::Main,
            care: Care::Isolated,
            repeats: 0,
            compare: false,
            explain: false,
            mutants: FixedBitSet::new(),
            budget: None,
            mutant_budget: None,
        }
    }

    /// Enough runs to see what differs between them.
    pub fn repeated(role: Role) -> Self {
        Self {
            role,
            repeats: 2,
            ..Self::isolated()
        }
    }

    pub fn batch(care: Care, budget: Budget) -> Self {
        Self {
            care,
            budget: Some(budget),
            ..Self::isolated()
        }
    }
}
