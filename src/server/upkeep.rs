//! The chores of a process that runs for months.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anyhow::Result;
use tokio::runtime::Handle;

use super::routes::Intake;
use crate::bot::retry;
use crate::cancel::Cancel;
use crate::forge::Connector;
use crate::git::scratch;
use crate::sandbox;

pub const CATCH_UP_INTERVAL: Duration = Duration::from_secs(5 * 60);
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

/// Until `stop`, queues every `interval` what the forge has tried to deliver in vain.
pub fn catch_up(
    runtime: &Handle,
    intake: &Intake,
    connector: &dyn Connector,
    interval: Duration,
    stop: &Cancel,
) {
    // The forge may not name a delivery twice, so each is kept until the database has it.
    let mut missed = VecDeque::new();
    let mut recover = || {
        let mut count = 0;
        missed.extend(retry::in_place(stop, || connector.missed_deliveries())?);
        while let Some(delivery) = missed.front() {
            count += u64::from(runtime.block_on(intake.recover(delivery.clone()))?);
            missed.pop_front();
        }
        anyhow::Ok(count)
    };
    loop {
        match recover() {
            Ok(0) => {}
            Ok(count) => tracing::info!(count, "queued deliveries that were missed"),
            Err(error) => tracing::warn!("cannot look for missed deliveries: {error:#}"),
        }
        if stop.sleep(interval).is_err() {
            return;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU64, Ordering};

    use super::*;
    use crate::forge::{Delivery, Event, Forge, Happening, Kind, Repository};
    use crate::server::queue::Queue;

    /// Has missed one more delivery at each look, and stops the server at the third.
    struct Lossy(AtomicU64, Cancel);

    impl Connector for Lossy {
        fn connect(&self, _: &Repository) -> Result<Box<dyn Forge>> {
            anyhow::bail!("no job runs here")
        }

        fn missed_deliveries(&self) -> Result<Vec<Delivery>> {
            let number = self.0.fetch_add(1, Ordering::SeqCst) + 1;
            if number == 3 {
                self.1.cancel();
            }
            let repository = Repository {
                forge: Kind::GitHub,
                id: 1,
                name: "acme/shop".into(),
                installation: None,
            };
            let event = Event {
                repository,
                number,
                happening: Happening::Closed,
            };
            Ok(vec![Delivery { id: None, event }])
        }
    }

    #[test]
    fn deliveries_that_are_missed_after_the_start_are_queued_too() {
        let (runtime, folder) = (
            tokio::runtime::Runtime::new().unwrap(),
            tempfile::tempdir().unwrap(),
        );
        let url = format!("sqlite://{}/jobs.db", folder.path().display());
        let intake = Intake {
            queue: runtime.block_on(Queue::open(&url)).unwrap(),
            metrics: Default::default(),
        };
        let forge = Lossy(AtomicU64::new(0), Cancel::default());
        catch_up(runtime.handle(), &intake, &forge, Duration::ZERO, &forge.1);
        assert_eq!(
            runtime.block_on(intake.queue.load()).unwrap(),
            [[3, 0], [0, 0]]
        );
    }
}
