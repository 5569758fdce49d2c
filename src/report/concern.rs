//! The parts of a finding that [`Finding`] has no fields for. A new field there would break the
//! Rust programs that build one.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Finding;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Concern {
    /// A user would give the input, and nothing in the change explains the result.
    High,
    #[default]
    Low,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Detail {
    pub concern: Concern,
    /// The line of the finding's file that causes it.
    pub line: Option<u32>,
    /// A Python script that prints what differs, or a test module if it has a path.
    pub reproducer: Option<String>,
    /// Where to save the test module, relative to the project's root.
    pub reproducer_path: Option<String>,
}

/// By each finding's message, which is unique in a report and stays when the report is moved into
/// a folder or joined with another.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Details(BTreeMap<String, Detail>);

impl Details {
    /// Those of a stored report. A finding of an older release is of low concern.
    pub fn read(report: &Value) -> Self {
        let findings = report["findings"].as_array().into_iter().flatten();
        let entry = |finding: &Value| {
            let message = finding["message"].as_str()?.to_owned();
            Some((message, Detail::deserialize(finding).ok()?))
        };
        Self(findings.filter_map(entry).collect())
    }

    /// Adds the fields to each finding of a serialised report.
    pub fn write(&self, report: &mut Value) {
        for finding in report["findings"].as_array_mut().into_iter().flatten() {
            let known = finding["message"].as_str().and_then(|key| self.0.get(key));
            if let (Value::Object(added), Value::Object(fields)) =
                (json!(known.cloned().unwrap_or_default()), finding)
            {
                fields.extend(added);
            }
        }
    }

    pub fn of(&self, finding: &Finding) -> Detail {
        self.0.get(&finding.message).cloned().unwrap_or_default()
    }

    pub fn insert(&mut self, finding: &Finding, detail: Detail) {
        self.0.insert(finding.message.clone(), detail);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::FindingKind;

    #[test]
    fn details_are_stored_in_their_finding_and_an_older_one_is_of_low_concern() {
        let finding = |message: &str| Finding {
            kind: FindingKind::BehaviourChange,
            path: "shop.py".into(),
            name: "total".into(),
            message: message.into(),
        };
        let detail = Detail {
            concern: Concern::High,
            line: Some(7),
            reproducer: Some("print(1)\n".into()),
            reproducer_path: None,
        };
        let mut details = Details::default();
        details.insert(&finding("new"), detail.clone());
        let mut stored = json!({"findings": [finding("new")]});
        details.write(&mut stored);

        assert_eq!(stored["findings"][0]["concern"], "high");
        assert_eq!(Details::read(&stored).of(&finding("new")), detail);
        let older = Details::read(&json!({"findings": [finding("old")]}));
        assert_eq!(older.of(&finding("old")).concern, Concern::Low);
    }
}
