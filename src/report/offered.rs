//! The parts of the JSON report that [`Report`] has no fields for. A new field or variant there
//! would break the Rust programs that build or match one.

use serde::Serialize;
use serde_json::{Value, json};

use super::Report;

pub struct FullReport {
    pub report: Report,
    pub candidates: Vec<CandidateReport>,
    pub corrections: Vec<CorrectionReport>,
}

/// An offered test.
#[derive(Serialize)]
pub struct CandidateReport {
    pub path: String,
    /// As pytest names it, without its parameters. Empty for a file that cannot be read.
    pub name: String,
    pub verdict: Verdict,
    pub reason: Option<String>,
    /// The new file that holds it, if it is kept.
    pub file: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Kept,
    NoGain,
    Failed,
    Flaky,
    Rejected,
}

/// A value that the model expected in a shipped test, where the code gives another.
#[derive(Serialize)]
pub struct CorrectionReport {
    pub file: String,
    pub name: String,
    pub expression: String,
    pub expected: String,
    pub actual: String,
}

impl FullReport {
    pub fn to_json(&self) -> Value {
        let mut whole = json!(self.report);
        for (index, target) in self.report.targets.iter().enumerate() {
            for (position, test) in target.tests.iter().enumerate() {
                // A file of offered tests holds no others.
                if self
                    .candidates
                    .iter()
                    .any(|candidate| candidate.file.as_ref() == Some(&test.file))
                {
                    whole["targets"][index]["tests"][position]["origin"] = json!("offered");
                }
            }
        }
        whole["candidates"] = json!(self.candidates);
        whole["corrections"] = json!(self.corrections);
        whole
    }
}
