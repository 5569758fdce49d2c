//! What growing one target's suite takes and gives, whatever the strategy.

use std::time::Instant;

use super::Options;
use super::draft::Test;
use super::examples::Examples;
use super::model_proposer::ModelProposer;
use crate::greedy::Checked;
use crate::project::Project;
use crate::report::{CandidateCounts, Finding};

#[derive(Default)]
pub struct Growth {
    pub tests: Vec<Test>,
    pub findings: Vec<Finding>,
    pub counts: CandidateCounts,
    /// What stood in the way of a test, if anything is known to have.
    pub obstacle: Option<String>,
    pub has_run: bool,
}

/// What the growth of one suite draws on, besides the sandbox.
pub struct GrowthContext<'a, 'model> {
    pub project: &'a Project,
    pub options: &'a Options,
    pub proposer: &'a mut ModelProposer<'model>,
    pub examples: Examples,
    pub start: Checked,
    pub deadline: Instant,
}
