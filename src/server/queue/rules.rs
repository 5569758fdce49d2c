//! Who goes next:
//!
//! - Tenants take turns, so a busy one cannot starve the rest.
//! - One job at a time may write to a pull request.
//! - A new head, a `stop` or a closing makes the earlier runs pointless.

use std::time::Duration;

use anyhow::{Context, Result};
use apalis_core::task::builder::TaskBuilder;
use apalis_core::task::task_id::TaskId;
use jiff::Timestamp;
use ulid::Ulid;

use super::database::Transaction;
use super::database::Value::{Bytes, Number, Text};
use super::{Entry, Lane, Lease, Settlement, WorkerId};
use crate::bot::{Job, Task};

/// How long a job stands back when another has its pull request.
const BUSY_RETRY_DELAY: Duration = Duration::from_secs(1);
/// apalis takes the highest priority first, and keeps it in 32 bits.
const LAST_TURN: i64 = i32::MAX as i64;

pub struct PullRequestRow {
    pub epoch: i64,
    last_stop: i64,
}

pub fn lane_of(job: &Job) -> Lane {
    if job.is_run() { Lane::Runs } else { Lane::Desk }
}

/// An installation of the App, or else an owner or top-level group.
fn tenant_of(job: &Job) -> String {
    let repository = &job.repository;
    let owner = || {
        repository
            .name
            .split('/')
            .next()
            .unwrap_or_default()
            .to_owned()
    };
    let who = repository
        .installation
        .map_or_else(owner, |id| id.to_string());
    format!("{}/{who}", repository.forge)
}

pub async fn pull_request_row(transaction: &mut Transaction, job: &Job) -> Result<PullRequestRow> {
    let read = "SELECT COALESCE(MAX(epoch), 0), COALESCE(MAX(last_stop), 0) FROM testdecision_pull_requests WHERE subject = $1";
    let [epoch, last_stop] = transaction.numbers(read, &[Text(&job.subject())]).await?;
    Ok(PullRequestRow { epoch, last_stop })
}

async fn touch(transaction: &mut Transaction, subject: &str) -> Result<()> {
    let touch = "INSERT INTO testdecision_pull_requests (subject, touched_at) VALUES ($1, $2)
                 ON CONFLICT (subject) DO UPDATE SET touched_at = $2";
    let now = Number(Timestamp::now().as_second());
    transaction
        .execute(touch, &[Text(subject), now])
        .await
        .map(drop)
}

pub async fn insert(
    transaction: &mut Transaction,
    job: Job,
    key: Option<String>,
) -> Result<String> {
    let (id, subject) = (Ulid::generate().to_string(), job.subject());
    touch(transaction, &subject).await?;
    let call_off = "UPDATE testdecision_pull_requests
                    SET epoch = epoch + 1, first_in_line = $2, last_stop = CASE WHEN last_stop < $3 THEN $3 ELSE last_stop END
                    WHERE subject = $1";
    match (&job.task, &job.head) {
        (
            Task::Update {
                is_only_labels: false,
            },
            Some(head),
        ) => {
            let move_on = "UPDATE testdecision_pull_requests SET epoch = epoch + 1, head = $2 WHERE subject = $1 AND head <> $2";
            transaction
                .execute(move_on, &[Text(&subject), Text(head)])
                .await?
        }
        (Task::Stop { comment }, _) => {
            transaction
                .execute(
                    call_off,
                    &[Text(&subject), Text(&id), Number((*comment).try_into()?)],
                )
                .await?
        }
        (Task::Retire, _) => {
            transaction
                .execute(call_off, &[Text(&subject), Text(&id), Number(0)])
                .await?
        }
        _ => 0,
    };
    let entry = Entry {
        epoch: pull_request_row(transaction, &job).await?.epoch,
        turn: next_turn(transaction, &job).await?,
        last_error: None,
        job,
    };
    let mut task = TaskBuilder::new(serde_json::to_vec(&entry)?)
        .task_id(TaskId::from_string(&id))
        .priority((LAST_TURN - entry.turn).max(0).try_into()?);
    if let Some(key) = key {
        task = task.idempotency_key(key);
    }
    transaction
        .push(lane_of(&entry.job).name(), task.build())
        .await?;
    Ok(id)
}

/// A tenant's job goes after its own earlier ones, and never before the turn that is being served.
async fn next_turn(transaction: &mut Transaction, job: &Job) -> Result<i64> {
    let (lane, tenant, subject) = (lane_of(job).name(), tenant_of(job), job.subject());
    let read = "SELECT
        COALESCE((SELECT turn FROM testdecision_turns WHERE lane = $1 AND tenant = ''), 0),
        COALESCE((SELECT turn FROM testdecision_turns WHERE lane = $1 AND tenant = $2), 0),
        (SELECT turn FROM testdecision_pull_requests WHERE subject = $3)";
    let [served, tenants, waiting] = transaction
        .numbers(read, &[Text(lane), Text(&tenant), Text(&subject)])
        .await?;
    let is_update = matches!(job.task, Task::Update { .. });
    // A push takes the place in line of the one that it replaces.
    if is_update && waiting > served {
        return Ok(waiting);
    }
    let turn = served.max(tenants) + 1;
    set_turn(transaction, lane, &tenant, turn).await?;
    if is_update {
        let keep = "UPDATE testdecision_pull_requests SET turn = $2 WHERE subject = $1";
        transaction
            .execute(keep, &[Text(&subject), Number(turn)])
            .await?;
    }
    Ok(turn)
}

async fn set_turn(
    transaction: &mut Transaction,
    lane: &str,
    tenant: &str,
    turn: i64,
) -> Result<()> {
    let raise = "INSERT INTO testdecision_turns (lane, tenant, turn) VALUES ($1, $2, $3)
                 ON CONFLICT (lane, tenant) DO UPDATE SET turn = $3 WHERE testdecision_turns.turn < $3";
    transaction
        .execute(raise, &[Text(lane), Text(tenant), Number(turn)])
        .await
        .map(drop)
}

/// `None` for a job that is settled on the spot, because it is pointless or must wait.
pub async fn admit(
    transaction: &mut Transaction,
    worker_id: &WorkerId,
    task: apalis_core::task::Task<Vec<u8>>,
) -> Result<Option<Lease>> {
    let id = task.task_id().context("a job has no id")?.to_string();
    let entry: Entry = match serde_json::from_slice(&task.args) {
        Ok(entry) => entry,
        Err(error) => {
            tracing::error!(job = id, "cannot read a stored job: {error}");
            transaction
                .finish(
                    &id,
                    &worker_id.context,
                    task.attempt(),
                    Err(error.to_string()),
                )
                .await?;
            return Ok(None);
        }
    };
    let (job, subject) = (&entry.job, entry.job.subject());
    touch(transaction, &subject).await?;
    let row = pull_request_row(transaction, job).await?;
    let is_pointless = match &job.task {
        Task::Update { .. } => entry.epoch < row.epoch,
        Task::Extend(request) => request
            .comment
            .is_some_and(|id| id < row.last_stop.unsigned_abs()),
        _ => false,
    };
    let was_begun = task.attempt() > 0 || entry.last_error.is_some();
    let is_writer = !is_pointless && job.is_writer();
    let lease = Lease {
        id,
        entry,
        failures: task.attempt().try_into()?,
        is_pointless,
        worker_id: worker_id.clone(),
        epoch_at_start: row.epoch,
    };
    let settlement = if is_pointless && !was_begun {
        Settlement::Done {
            note: "superseded".into(),
            next: None,
        }
    } else if is_writer && !hold(transaction, &lease, &subject).await? {
        Settlement::Later(BUSY_RETRY_DELAY)
    } else {
        set_turn(transaction, worker_id.lane.name(), "", lease.entry.turn).await?;
        return Ok(Some(lease));
    };
    settle(transaction, &lease, &settlement)
        .await
        .map(|()| None)
}

async fn hold(transaction: &mut Transaction, lease: &Lease, subject: &str) -> Result<bool> {
    let hold = "UPDATE testdecision_pull_requests SET holder = $2 WHERE subject = $1
        AND NOT EXISTS (SELECT 1 FROM apalis.jobs WHERE id = holder AND id <> $2 AND status = 'Running')
        AND NOT EXISTS (SELECT 1 FROM apalis.jobs WHERE id = first_in_line AND job_type <> $3 AND status IN ('Pending', 'Running'))";
    let values = [
        Text(subject),
        Text(&lease.id),
        Text(lease.worker_id.lane.name()),
    ];
    Ok(transaction.execute(hold, &values).await? == 1)
}

pub async fn settle(
    transaction: &mut Transaction,
    lease: &Lease,
    settlement: &Settlement,
) -> Result<()> {
    let (Lease { id, worker_id, .. }, failures) = (lease, lease.failures as usize);
    match settlement {
        Settlement::Done { note, next } => {
            let was_ours = transaction
                .finish(id, &worker_id.context, failures, Ok(note.clone()))
                .await?;
            if let Some(next) = next.clone().filter(|_| was_ours) {
                insert(transaction, *next, None).await?;
            }
        }
        Settlement::Failed { reason } => {
            transaction
                .finish(id, &worker_id.context, failures, Err(reason.clone()))
                .await?;
        }
        Settlement::Later(wait) => {
            // apalis has no public way to put a job back with a delay.
            let put_back = "UPDATE apalis.jobs SET status = 'Pending', lock_by = NULL, lock_at = NULL,
                            job = $3, attempts = $4, run_at = to_timestamp($5) WHERE id = $1 AND lock_by = $2";
            let due = (Timestamp::now() + *wait).as_second() + i64::from(!wait.is_zero());
            let entry = serde_json::to_vec(&lease.entry)?;
            let values = [
                Text(id),
                Text(worker_id.context.name()),
                Bytes(&entry),
                Number(lease.failures.into()),
                Number(due),
            ];
            transaction.execute(put_back, &values).await?;
        }
    }
    Ok(())
}
