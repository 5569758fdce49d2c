//! The chores of a process that runs for months.

use std::time::{Duration, Instant};

use anyhow::Result;
use tokio::runtime::Handle;

use super::routes::Intake;
use crate::bot::retry;
use crate::cancel::Cancel;
use crate::forge::Connector;
use crate::git::scratch;
use crate::sandbox;

const PRUNING_INTERVAL: Duration = Duration::from_secs(60 * 60);

/// Until `stop`, removes what killed processes have left every `interval`, and each hour the jobs
/// and environments that are older than `keep`.
pub fn tidy(runtime: &Handle, intake: &Intake, keep: Duration, interval: Duration, stop: &Cancel) {
    let report = |what: &str, removed: Result<u64>| match removed {
        Ok(0) => {}
        Ok(count) => tracing::info!(count, "removed {what}"),
        Err(error) => tracing::debug!("cannot remove {what}: {error:#}"),
    };
    let mut pruned_at: Option<Instant> = None;
    loop {
        report("abandoned clones", Ok(scratch::remove_abandoned() as u64));
        report("abandoned containers", sandbox::remove_abandoned(stop));
        if pruned_at.is_none_or(|time| time.elapsed() >= PRUNING_INTERVAL) {
            pruned_at = Some(Instant::now());
            report("old jobs", runtime.block_on(intake.queue.prune(keep)));
            report("unused environments", sandbox::remove_unused(keep, stop));
        }
        if stop.sleep(interval).is_err() {
            return;
        }
    }
}

/// Queues what the forge tried to deliver while no server was there to take it.
pub fn catch_up(runtime: &Handle, intake: &Intake, connector: &dyn Connector, stop: &Cancel) {
    let recover = || {
        let mut count = 0;
        for delivery in retry::in_place(stop, || connector.missed_deliveries())? {
            count += u64::from(runtime.block_on(intake.recover(delivery))?);
        }
        anyhow::Ok(count)
    };
    match recover() {
        Ok(0) => {}
        Ok(count) => tracing::info!(count, "queued deliveries that were missed"),
        Err(error) => tracing::warn!("cannot look for missed deliveries: {error:#}"),
    }
}
