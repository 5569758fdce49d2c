//! The messages between the host and the runner in `sandbox-image/`. Replies are untrusted: the
//! project's code runs beside the runner and could have written them.

use std::collections::{BTreeMap, HashMap};

use serde::{Deserialize, Serialize};

use crate::report::TestFile;

/// From one line to another. A negative line is the exit from a function.
pub type Arc = (i32, i32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Tree {
    Project,
    /// The project at the base commit.
    Base,
}

/// A process in which the project is imported.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    Main,
    /// The same code with another hash seed and time zone, to show what is not stable.
    Twin,
    Base,
}

/// How the project's tests are run.
#[derive(Debug, Serialize)]
pub struct Layout {
    /// The project's place in the archive. All other paths start from there.
    pub folder: String,
    /// The folders that modules are imported from.
    pub roots: Vec<String>,
    pub variables: BTreeMap<String, String>,
}

/// The function that a worker traces and mutates.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Focus {
    pub id: usize,
    pub module: String,
    pub path: String,
    /// The folder whose `conftest.py` applies to its tests.
    pub test_folder: String,
    pub name: String,
    pub first_line: u32,
    pub def_line: u32,
    pub last_line: u32,
    /// A module that holds only this function, on its real lines.
    pub source: String,
    /// The same, with each comparison's operands reported.
    pub instrumented: String,
    /// For each mutant, a byte range of `source` and its replacement.
    pub mutants: Vec<(usize, usize, String)>,
    /// Trials name lines and branches by their index in these lists.
    pub lines: Vec<u32>,
    pub branches: Vec<Arc>,
}

/// A call with its set-up, whose outcome the runner is to describe.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Probe {
    pub imports: String,
    pub fixtures: Vec<String>,
    pub setup: String,
    pub call: String,
    /// Expressions whose change through the call is worth asserting.
    pub watch: Vec<String>,
    /// Subjects that are known to differ between runs.
    pub unstable: Vec<String>,
    /// False for a procedure, of which `is None` says nothing.
    pub returns_value: bool,
    /// Set when `setup` defines a whole test with its own assertions, which runs instead of `call`.
    pub written: Option<WrittenTest>,
}

#[derive(Clone, Debug, Serialize)]
pub struct WrittenTest {
    pub function: String,
    /// One case of a parametrised test, or all of them.
    pub case: Option<usize>,
}

/// What to find out about each probe of a batch.
#[derive(Clone, Debug, Serialize)]
pub struct Plan {
    /// How often to observe the result. With zero, a probe is only traced.
    pub observations: u32,
    /// Each mutant to try, with the index of the line that a probe must reach to kill it.
    pub mutants: Vec<(usize, usize)>,
    pub compare: bool,
    /// A fork for each probe, instead of one for the batch.
    pub isolate: bool,
    pub shift_clock: bool,
    /// Lines of the target that one run may execute.
    pub max_steps: u64,
    pub seconds_each: f64,
    pub seconds: f64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Returned,
    /// The project's code raised an error on purpose.
    Raised,
    /// The project's code met an error that it does not raise itself.
    Crashed,
    /// The candidate's own code failed.
    Failed,
    /// It hung, flooded its output, ran out of memory or ended its process.
    Stopped,
    /// It ran, but no acceptable test can be made of it.
    Refused,
    /// The batch's time ran out first.
    #[default]
    Unrun,
}

impl Outcome {
    pub fn is_testable(self) -> bool {
        matches!(self, Self::Returned | Self::Raised)
    }
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Trial {
    pub outcome: Outcome,
    pub reason: Option<String>,
    #[serde(default)]
    pub lines: Vec<usize>,
    #[serde(default)]
    pub branches: Vec<usize>,
    #[serde(default)]
    pub comparisons: Vec<Comparison>,
    pub error: Option<RaisedError>,
    pub observation: Option<Observation>,
    #[serde(default)]
    pub killed: Vec<usize>,
    /// Mutants that ran into the time limit, and so are costly to try again.
    #[serde(default)]
    pub slow_mutants: Vec<usize>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Comparison {
    pub index: usize,
    pub distance: f64,
    pub left: Operand,
    pub right: Operand,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(untagged)]
pub enum Operand {
    Number(f64),
    Text(String),
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RaisedError {
    pub kind: String,
    pub message: String,
    /// The last line of the target's file in the traceback.
    pub line: Option<u32>,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Observation {
    pub checks: Vec<Check>,
    pub raises: Option<String>,
    /// The stable start of the raised error's message.
    pub message: String,
    pub warns: Option<String>,
    pub printed: String,
    /// The module and name of each class that the fields above mention.
    pub imports: Vec<(String, String)>,
    pub consumption: Consumption,
    /// The call writes into its working folder.
    #[serde(default)]
    pub needs_scratch: bool,
    /// The setup or the call needs a running event loop.
    #[serde(default)]
    pub needs_loop: bool,
    pub unstable: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Check {
    pub subject: String,
    pub relation: Relation,
    pub expected: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Relation {
    Equals,
    Is,
    Instance,
}

/// How the value of a call became its result.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Consumption {
    #[default]
    Plain,
    Await,
    List,
    /// The first five items of an iterator that is long or endless.
    First,
    AsyncList,
    /// What a context manager gives, while it is open.
    Enter,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ExampleMismatch {
    pub source: String,
    pub expected: String,
    pub got: String,
}

/// One run of real pytest.
#[derive(Clone, Debug, Default, Serialize)]
pub struct SuiteJob<'a> {
    /// What to collect. When empty, the project's own settings decide.
    pub paths: Vec<String>,
    /// The ids of tests that must not run.
    pub left_out: &'a [String],
    pub new_files: &'a [TestFile],
    /// Also decides the order of the new tests.
    pub hash_seed: u32,
    pub measure: &'a [Span],
    pub seconds: f64,
    /// A limit for each of the project's own tests.
    pub seconds_each: Option<f64>,
    /// Whether to stop as soon as the run is sure to take far more than `seconds`.
    pub may_give_up: bool,
}

#[derive(Clone, Debug, Serialize)]
pub struct Span {
    pub path: String,
    pub first: u32,
    pub last: u32,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SuiteRun {
    pub tests: Vec<TestRun>,
    /// Collected tests that took too long, ended the interpreter or never had their turn, in order.
    pub unfinished: Vec<String>,
    /// One entry for each span: `None` where Coverage.py's settings omit the file.
    pub coverage: Option<Vec<Option<SpanCoverage>>>,
    /// Files that the run added, changed or removed.
    pub dirtied: Vec<String>,
    /// `None` when the time ran out.
    pub exit_code: Option<i32>,
    pub output: String,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TestRun {
    pub id: String,
    pub result: TestResult,
    pub seconds: f64,
    /// The line that names its error, if it had one.
    pub cause: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TestResult {
    Passed,
    Failed,
    Skipped,
    /// A file that pytest could not import.
    Uncollected,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SpanCoverage {
    pub covered_lines: Vec<u32>,
    pub missing_lines: Vec<u32>,
    pub covered_branches: Vec<Arc>,
    pub missing_branches: Vec<Arc>,
    /// Each line with the tests that execute it.
    pub reached_by: Vec<(u32, Vec<String>)>,
    /// For the new tests only.
    pub arcs_by_test: HashMap<String, Vec<Arc>>,
}

/// The project's own tests, watched for the calls through which they reach the targets.
#[derive(Debug, Serialize)]
pub struct RecordingJob<'a> {
    pub paths: Vec<&'a str>,
    /// In the order in which they get their turn.
    pub tests: Vec<&'a str>,
    /// The project's modules, without its tests.
    pub sources: Vec<&'a str>,
    /// Each target, from its first decorator.
    pub spans: Vec<Span>,
    /// Time for the tests; `seconds` also allows for collecting them.
    pub budget: f64,
    pub seconds: f64,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RecordedCall {
    /// An index into the job's spans.
    pub target: usize,
    /// Imports and statements, of which the last reaches the target.
    pub source: String,
}

/// The project's own tests against mutants.
#[derive(Debug, Serialize)]
pub struct MutantJob<'a> {
    pub paths: Vec<String>,
    pub targets: Vec<MutantTarget<'a>>,
    /// Time for the mutants; `seconds` also allows for collecting the tests.
    pub budget: f64,
    pub seconds: f64,
}

#[derive(Debug, Serialize)]
pub struct MutantTarget<'a> {
    pub focus: &'a Focus,
    /// Each mutant with its line.
    pub mutants: Vec<(usize, u32)>,
    pub tests: &'a [ReachingTest],
}

#[derive(Debug, Serialize)]
pub struct ReachingTest {
    pub id: String,
    pub seconds: f64,
    pub lines: Vec<u32>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct MutantVerdict {
    pub focus: usize,
    pub mutant: usize,
    pub is_killed: bool,
}
