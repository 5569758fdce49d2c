//! One candidate of the pool, with all that is known of it.

use fixedbitset::FixedBitSet;

use crate::extend::draft::Body;
use crate::greedy::Checked;
use crate::propose::Scenario;
use crate::report::Origin;
use crate::sandbox::protocol::{Comparison, Outcome, RaisedError};

pub struct Entry {
    pub scenario: Scenario,
    pub origin: Origin,
    pub cost: u32,
    /// Of the mutants, those in `tried` that it kills.
    pub checked: Checked,
    pub outcome: Outcome,
    pub error: Option<RaisedError>,
    pub(super) comparisons: Vec<Comparison>,
    /// `None` until it has been observed.
    pub(super) tried: Option<FixedBitSet>,
    pub(super) is_eligible: bool,
    pub(super) is_implausible: bool,
    /// The test that it makes, once that is confirmed.
    pub(super) body: Option<Body>,
}

impl Entry {
    pub(super) fn path(&self) -> Checked {
        Checked {
            mutants: FixedBitSet::new(),
            ..self.checked.clone()
        }
    }
}
