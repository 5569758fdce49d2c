//! The request to search for differences between the two commits, and its answer.

use serde::{Deserialize, Serialize};

use super::protocol::{Layout, Span};

#[derive(Serialize)]
pub struct ComparisonJob<'a> {
    pub layout: &'a Layout,
    pub test_folder: &'a str,
    pub sources: &'a [ChangedSource],
    /// The functions to look at. Without any, all that have changed are.
    pub wanted: &'a [Span],
    /// All test code, which a program takes in instead of importing it.
    pub test_files: Vec<&'a str>,
    pub changed_tests: &'a [ChangedSource],
    /// The tests to start from, the most promising first.
    pub tests: Vec<&'a str>,
    pub failing_tests: Vec<&'a str>,
    /// Manuals, whose examples are started from too.
    pub documents: Vec<&'a str>,
    pub suspects: &'a [Suspect],
    pub seed: u64,
    pub seconds: f64,
}

/// A file's path on each side where it exists.
#[derive(Serialize)]
pub struct ChangedSource {
    pub old: Option<String>,
    pub new: Option<String>,
    pub module: String,
}

/// A script that may show a difference. Each value that it computes and drops is compared.
#[derive(Clone, Serialize)]
pub struct Suspect {
    /// What a difference that it shows gives as its `origin`.
    pub name: String,
    pub source: String,
    pub fixtures: Vec<String>,
    pub is_natural: bool,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Comparison {
    /// One for each cause, the most worrying first.
    pub differences: Vec<Difference>,
    /// The base's tests that the change edits or removes, and that see other results now.
    pub outdated_tests: Vec<String>,
    /// How many were run on both commits.
    pub programs: u64,
}

#[derive(Clone, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Difference {
    pub path: String,
    pub name: String,
    pub line: u32,
    /// The lines of that file which the programs that show it run.
    pub lines: Vec<u32>,
    pub kind: DifferenceKind,
    /// The statements before the expression, without imports.
    pub set_up: Vec<String>,
    /// Empty if no single one differs.
    pub expression: String,
    /// Each is a value, or an error's class, or empty for a statement that just ends.
    pub before: String,
    pub after: String,
    /// The message of the head's error, or else of the base's.
    pub error: String,
    /// The test, manual or suspect that the program was made from.
    pub origin: String,
    pub is_natural: bool,
    pub explanation: Option<Explanation>,
    /// The names in the code that causes it.
    pub terms: Vec<String>,
    /// The words that the function's docstring has gained.
    pub documentation: String,
    pub reproducer: String,
    pub reproducer_path: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum DifferenceKind {
    NowRaises,
    #[default]
    Value,
    NoLongerRaises,
    OtherError,
    /// An object's attribute or class, which the program itself does not look at.
    State,
    /// Of a dictionary's keys.
    Order,
    Output,
    Warning,
}

/// What shows that the author knows of a difference.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Explanation {
    /// A test that the change adds, edits or removes shows the like.
    Test,
    /// So does a test that fails now.
    FailingTest,
    /// The new code names the case or the result.
    Code,
}

/// How a reproducer has ended on one commit.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Reproduction {
    /// `None` if it was not run, or had no time to end.
    pub exit_code: Option<i32>,
    pub output: String,
}
