//! Every way to write tests. The public [`Strategy`] has only the first five, since a further
//! variant would break the programs that match on it.

use serde::{Deserialize, Serialize};

use crate::report::Strategy;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Method {
    /// Many candidates a step, observed assertions, and a gain of lines, branches and mutants
    #[default]
    Best,
    /// The paper's loop: one sample a step, lines only, no repair
    Paper,
    /// Baseline: the whole suite in one reply
    Direct,
    /// Baseline: one test a step, with the earlier tests as the only feedback
    Blind,
    /// Baseline: as `blind`, plus the numbers of the uncovered lines
    Guided,
    /// Baseline: the function's intent first, then tests that are repaired from their errors
    Chattester,
    /// Baseline: a prompt for each path through the function
    Symprompt,
    /// Baseline: search for coverage, with calls from the model whenever it stalls
    Codamosa,
    /// Baseline in TestCTRL's style: a plan before each test, and no feedback
    Reasoning,
    /// Ablation: `paper` without the marks on uncovered lines
    Unmarked,
    /// Ablation: `best` with only the model's tests
    NoSearch,
}

impl Method {
    /// The loop that it runs in, which is what a report names.
    #[cfg(feature = "research")]
    pub fn strategy(self) -> Strategy {
        match self {
            Self::Best | Self::Codamosa | Self::NoSearch => Strategy::Best,
            Self::Direct => Strategy::Direct,
            Self::Blind | Self::Symprompt | Self::Chattester => Strategy::Blind,
            Self::Guided => Strategy::Guided,
            Self::Paper | Self::Reasoning | Self::Unmarked => Strategy::Paper,
        }
    }
}

impl From<Strategy> for Method {
    fn from(strategy: Strategy) -> Self {
        match strategy {
            Strategy::Best => Self::Best,
            Strategy::Paper => Self::Paper,
            Strategy::Direct => Self::Direct,
            Strategy::Blind => Self::Blind,
            Strategy::Guided => Self::Guided,
        }
    }
}
