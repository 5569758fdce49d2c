//! Where jobs wait between a delivery and a worker.

mod database;
mod lease;
mod rules;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use jiff::Timestamp;
use tokio::sync::Notify;

use self::database::Database;
use self::database::Value::{Number, Text};
pub use self::lease::{Entry, Lane, Lease, Settlement, WorkerId};
use self::rules::{admit, insert, lane_of, pull_request_row, settle};
use crate::bot::Job;

#[derive(Clone)]
pub struct Queue {
    database: Database,
    /// Wakes this process's workers. Those of other processes poll.
    changed: Arc<Notify>,
}

impl Queue {
    pub async fn open(url: &str) -> Result<Self> {
        Ok(Self {
            database: Database::open(url).await?,
            changed: Arc::default(),
        })
    }

    /// Stores the job for good and gives its id, unless one with this `key` has been seen.
    pub async fn push(&self, job: Job, key: Option<String>) -> Result<Option<String>> {
        let id = self.database.transact(async move |transaction| {
            let seen =
                "SELECT COUNT(*) FROM apalis.jobs WHERE job_type = $1 AND idempotency_key = $2";
            if let Some(key) = &key
                && transaction
                    .numbers(seen, &[Text(lane_of(&job).name()), Text(key)])
                    .await?
                    != [0]
            {
                return Ok(None);
            }
            insert(transaction, job, key).await.map(Some)
        });
        let id = id.await?;
        self.changed.notify_waiters();
        Ok(id)
    }

    /// Returns after `longest`, or as soon as this process has changed the queue.
    pub async fn idle(&self, longest: Duration) {
        tokio::time::timeout(longest, self.changed.notified())
            .await
            .ok();
    }

    /// The next job that is due, if there is one.
    pub async fn take(&self, worker_id: &WorkerId) -> Result<Option<Lease>> {
        // Each job that is passed over gets its own transaction, so deliveries can come between.
        loop {
            let step = self.database.transact(async |transaction| {
                match transaction
                    .claim(worker_id.lane.name(), &worker_id.context)
                    .await?
                {
                    Some(task) => admit(transaction, worker_id, task).await.map(Some),
                    None => Ok(None),
                }
            });
            match step.await? {
                Some(None) => {}
                settled => return Ok(settled.flatten()),
            }
        }
    }

    /// Whether the worker should go on with it.
    pub async fn is_wanted(&self, lease: &Lease) -> Result<bool> {
        let held = "SELECT COUNT(*) FROM apalis.jobs WHERE id = $1 AND lock_by = $2";
        let check = self.database.transact(async |transaction| {
            let values = [Text(&lease.id), Text(lease.worker_id.context.name())];
            let is_ours = transaction.numbers(held, &values).await? == [1];
            let row = pull_request_row(transaction, &lease.entry.job).await?;
            Ok(is_ours && row.epoch == lease.epoch_at_start)
        });
        check.await
    }

    /// Does nothing if the job has meanwhile gone to another worker.
    pub async fn settle(&self, lease: &Lease, settlement: &Settlement) -> Result<()> {
        (self
            .database
            .transact(async |transaction| settle(transaction, lease, settlement).await))
        .await?;
        self.changed.notify_waiters();
        Ok(())
    }

    /// Shows that the worker lives, and puts back the jobs of those that have been silent for
    /// `timeout`. Gives how many.
    pub async fn beat(&self, worker_id: &WorkerId, timeout: Duration) -> Result<u64> {
        let beat = self.database.transact(async |transaction| {
            transaction
                .keep_alive(worker_id.lane.name(), &worker_id.context)
                .await?;
            transaction.rescue(worker_id.lane.name(), timeout).await
        });
        beat.await
    }

    /// For each of [`Lane::ALL`], how many jobs wait and how many run.
    pub async fn load(&self) -> Result<[[i64; 2]; 2]> {
        let count = "SELECT COUNT(*) FILTER (WHERE status = 'Pending'), COUNT(*) FILTER (WHERE status = 'Running')
                     FROM apalis.jobs WHERE job_type = $1 AND status IN ('Pending', 'Running')";
        let load = self.database.transact(async move |transaction| {
            let [desk, runs] = Lane::ALL.map(|lane| [Text(lane.name())]);
            Ok([
                transaction.numbers(count, &desk).await?,
                transaction.numbers(count, &runs).await?,
            ])
        });
        load.await
    }

    /// Forgets what ended more than `age` ago, and gives the number of jobs.
    pub async fn prune(&self, age: Duration) -> Result<u64> {
        let before = [Number(
            Timestamp::now()
                .as_second()
                .saturating_sub_unsigned(age.as_secs())
                .max(0),
        )];
        let prune = self.database.transact(async |transaction| {
            let jobs = "DELETE FROM apalis.jobs WHERE status IN ('Done', 'Killed') AND done_at <= to_timestamp($1)";
            let workers = "DELETE FROM apalis.workers WHERE last_seen < to_timestamp($1)
                           AND id NOT IN (SELECT lock_by FROM apalis.jobs WHERE lock_by IS NOT NULL)";
            let pull_requests = "DELETE FROM testdecision_pull_requests WHERE touched_at < $1";
            let pruned = transaction.execute(jobs, &before).await?;
            transaction.execute(workers, &before).await?;
            transaction.execute(pull_requests, &before).await?;
            Ok(pruned)
        });
        prune.await
    }
}
