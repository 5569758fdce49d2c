//! A stored job, the worker that takes it, and how that ends.

use std::time::Duration;

use apalis_core::worker::context::WorkerContext;
use serde::{Deserialize, Serialize};
use ulid::Ulid;

use crate::bot::Job;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    /// The quick jobs. Its name is stored in databases and shown in metrics.
    Desk,
    Runs,
}

impl Lane {
    pub const ALL: [Self; 2] = [Self::Desk, Self::Runs];

    pub fn name(self) -> &'static str {
        match self {
            Self::Desk => "desk",
            Self::Runs => "runs",
        }
    }
}

/// One worker thread, as the database knows it.
#[derive(Clone)]
pub struct WorkerId {
    pub(super) lane: Lane,
    pub(super) context: WorkerContext,
}

impl WorkerId {
    pub fn new(lane: Lane) -> Self {
        let name = format!(
            "{}-{}-{}",
            lane.name(),
            std::process::id(),
            Ulid::generate()
        );
        let context = WorkerContext::new(&name);
        Self { lane, context }
    }
}

/// A job as it is stored.
#[derive(Clone, Serialize, Deserialize)]
pub struct Entry {
    pub job: Job,
    /// Why the last try has failed.
    pub last_error: Option<String>,
    pub(super) epoch: i64,
    pub(super) turn: i64,
}

/// A job that a worker has taken.
#[derive(Clone)]
pub struct Lease {
    pub id: String,
    pub entry: Entry,
    /// Tries that have failed, or whose worker has died.
    pub failures: u32,
    /// It was begun earlier and has become pointless since, so it only needs tidying up.
    pub is_pointless: bool,
    pub(super) worker_id: WorkerId,
    pub(super) epoch_at_start: i64,
}

pub enum Settlement {
    Done {
        note: String,
        next: Option<Box<Job>>,
    },
    Failed {
        reason: String,
    },
    /// Back into the queue, with the lease's entry and count of failures.
    Later(Duration),
}
