//! The messages of an install.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct InstallStep {
    pub command: String,
    /// Each of these runs if the command fails. One that succeeds is enough.
    pub fallbacks: Vec<String>,
    pub is_required: bool,
}

impl InstallStep {
    pub fn required(command: String) -> Self {
        Self {
            command,
            fallbacks: Vec::new(),
            is_required: true,
        }
    }
}

#[derive(Serialize)]
pub struct InstallJob<'a> {
    /// Makes the virtual environment, in a sandbox that has none yet.
    pub python: &'a str,
    pub folder: &'a str,
    pub steps: &'a [InstallStep],
    pub locked: &'a [String],
    pub version: &'a str,
    pub variables: BTreeMap<String, String>,
    pub seconds: u64,
}

/// The first required step that failed.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct InstallFailure {
    pub command: String,
    pub output: String,
}
