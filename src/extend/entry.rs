//! One candidate of the archive, with all that is known of it.

use fixedbitset::FixedBitSet;

use super::draft::Body;
use super::quality::Verdict;
use crate::greedy::Checked;
use crate::propose::Scenario;
use crate::report::Origin;
use crate::sandbox::cases::CaseRun;
use crate::sandbox::protocol::{Comparison, Outcome, RaisedError};

pub struct Entry {
    /// The recipe from which search can make others. A written test has none.
    pub scenario: Option<Scenario>,
    /// The test as it would ship. A scenario has it once it is confirmed.
    pub body: Option<Body>,
    pub is_confirmed: bool,
    pub origin: Origin,
    pub cost: u32,
    pub verdict: Verdict,
    pub is_implausible: bool,
    /// Only a new line is a reason to choose it.
    pub needs_coverage: bool,
    /// Of the mutants, those in `tried` that it kills.
    pub checked: Checked,
    /// `None` until it has been observed.
    pub tried: Option<FixedBitSet>,
    /// The ids of all targets that it enters, once it is confirmed.
    pub reached: Vec<usize>,
    pub outcome: Outcome,
    pub error: Option<RaisedError>,
    pub comparisons: Vec<Comparison>,
}

impl Entry {
    pub fn traced(run: CaseRun, checked: Checked, origin: Origin, cost: u32) -> Self {
        Self {
            scenario: None,
            body: None,
            is_confirmed: false,
            origin,
            cost,
            verdict: Ok(()),
            is_implausible: false,
            needs_coverage: false,
            checked,
            tried: None,
            reached: Vec::new(),
            outcome: run.trial.outcome,
            error: run.trial.error,
            comparisons: run.trial.comparisons,
        }
    }

    pub fn is_eligible(&self) -> bool {
        self.verdict.is_ok()
    }

    /// Its lines and branches.
    pub fn path(&self) -> Checked {
        Checked {
            mutants: FixedBitSet::new(),
            ..self.checked.clone()
        }
    }

    /// What counts when it is chosen.
    pub fn merit(&self) -> Checked {
        if self.needs_coverage {
            self.path()
        } else {
            self.checked.clone()
        }
    }

    pub fn coverage_gain(&self, state: &Checked) -> usize {
        self.checked.lines.difference_count(&state.lines)
            + self.checked.branches.difference_count(&state.branches)
    }
}
