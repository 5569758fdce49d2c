//! The messages by which the runner has pytest run candidates.

use serde::{Deserialize, Serialize};

use super::protocol::{Outcome, Span, Trial};

/// A candidate: the source of a test module.
#[derive(Clone, Debug, Default, Serialize)]
pub struct CaseSpec {
    pub source: String,
    /// The tests to run, as pytest names them after the file. With none, all run.
    pub names: Vec<String>,
    /// Present if the source marks a call whose outcome the runner is to describe.
    pub observe: Option<ObserveSpec>,
    pub allowed: &'static [Permission],
    /// It asks for none of the project's fixtures, so it can run beside another.
    pub is_contained: bool,
    /// The folder whose `conftest.py` applies, if it is not the target's own test folder.
    #[serde(skip)]
    pub folder: Option<String>,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct ObserveSpec {
    /// Expressions whose change through the call is worth asserting.
    pub watch: Vec<String>,
    /// Subjects that are known to differ between runs.
    pub unstable: Vec<String>,
    /// False for a procedure, of which `is None` says nothing.
    pub returns_value: bool,
    /// A changed copy of a project's test. Only its call counts, and the host chooses its checks.
    pub is_variant: bool,
}

/// What the guards stop unless a case is allowed it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Permission {
    Process,
    Loopback,
    Tracer,
}

/// What to find out about each case of a batch.
#[derive(Clone, Debug, Default, Serialize)]
pub struct RunPlan {
    /// How often a case runs again after it has been traced. A marked call is observed each time.
    pub repeats: u32,
    /// Each mutant to try, with the index of the line that a case must reach to kill it.
    pub mutants: Vec<(usize, usize)>,
    /// Other functions, to learn which of them the first repeat enters.
    pub spans: Vec<Span>,
    /// Whether to report the operands of the target's comparisons.
    pub compare: bool,
    /// A fork for each case, instead of one for the batch, and a check for leaked state.
    pub isolate: bool,
    pub shift_clock: bool,
    /// Whether a failed `assert` shows its values.
    pub explain: bool,
    /// Lines of the target that one run may execute.
    pub max_steps: u64,
    pub seconds_each: f64,
    /// After this, a case tries no further mutant.
    pub mutant_seconds: f64,
    pub seconds: f64,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CaseRun {
    pub trial: Trial,
    pub failure: Option<Failure>,
    pub refusal: Option<Refusal>,
    #[serde(default)]
    pub recorded: Vec<Recorded>,
    /// Indexes into the plan's spans, each with a checksum of the way that it takes through that.
    #[serde(default)]
    pub reached: Vec<(usize, u32)>,
    /// What its test was given so that it could run.
    #[serde(skip)]
    pub needs: Needs,
}

impl CaseRun {
    pub fn entered(&self) -> Vec<usize> {
        self.reached.iter().map(|(span, _)| *span).collect()
    }

    pub fn with_outcome(outcome: Outcome) -> Self {
        Self {
            trial: Trial {
                outcome,
                ..Trial::default()
            },
            ..Self::default()
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Needs {
    /// A working folder that it may write into.
    pub scratch: bool,
    pub event_loop: bool,
    /// pytest-django's fixture `db`.
    pub database: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Failure {
    pub phase: Phase,
    pub kind: String,
    pub message: String,
    /// Those of the test and of the project, the innermost last.
    pub frames: Vec<Frame>,
    /// The end of what it printed.
    pub output: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Phase {
    Collect,
    Setup,
    Call,
    Teardown,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Frame {
    /// `None` in the candidate itself.
    pub path: Option<String>,
    pub line: u32,
    pub source: String,
}

/// Why the runner has gone no further with a case.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Refusal {
    StartsProcess,
    UsesNetwork,
    WritesOutside,
    WritesWorkingFolder,
    TouchesTracer,
    ChangesState,
    FailsWhenRepeated,
    Unstable,
    Unwritable,
}

/// A place in a test that saw another value than it expected.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Recorded {
    pub site: usize,
    /// `None` if it saw several, or one that has no literal.
    pub value: Option<String>,
    /// The module and name of each class that the value mentions.
    pub imports: Vec<(String, String)>,
}
