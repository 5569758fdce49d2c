//! What an evaluation is asked to do.

use std::path::PathBuf;
use std::time::Duration;

use crate::report::Strategy;
use crate::tasks::{Task, TaskEnvironment};

pub struct Plan {
    pub tasks: Vec<Task>,
    pub out: PathBuf,
    pub strategy: Strategy,
    pub steps: u32,
    /// Each task runs with the seeds `0..seeds`.
    pub seeds: u64,
    /// For one task and seed.
    pub budget: Duration,
    pub workplace: TaskEnvironment,
    /// Tasks at a time, if the model can be shared.
    pub jobs: usize,
}
