//! A thread that takes the jobs of one lane, one at a time.

use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use tokio::runtime::Handle;
use tokio::task::JoinHandle;

use super::metrics::Metrics;
use super::queue::{Lane, Lease, Queue, Settlement, WorkerId};
use crate::bot::retry::Wait;
use crate::bot::{self, Bot, Job, Outcome, Tally};
use crate::cancel::Cancel;
use crate::error::{self, Problem};
use crate::forge::{Connector, Forge, Kind};

const POLL: Duration = Duration::from_millis(250);
const DATABASE_PAUSE: Duration = Duration::from_secs(1);
/// With the backoff, a job outlasts an outage of about an hour.
const MAX_FAILURES: u32 = 13;

pub type Connectors = HashMap<Kind, Box<dyn Connector>>;

pub struct Worker<'a> {
    pub runtime: &'a Handle,
    pub queue: &'a Queue,
    pub metrics: &'a Metrics,
    pub connectors: &'a Connectors,
    pub timeout: Duration,
    pub stop: &'a Cancel,
}

/// A task that ends with its scope.
struct Background(JoinHandle<()>);

impl Drop for Background {
    fn drop(&mut self) {
        self.0.abort();
    }
}

impl Worker<'_> {
    /// Does the runs with a bot, and else the quick jobs. Returns once it is told to stop.
    pub fn work(&self, mut bot: Option<Bot>) {
        let lane = if bot.is_some() {
            Lane::Runs
        } else {
            Lane::Desk
        };
        let worker_id = WorkerId::new(lane);
        if self
            .persist(|| {
                self.runtime
                    .block_on(self.queue.beat(&worker_id, self.timeout))
            })
            .is_none()
        {
            return;
        }
        let _heart = Background(self.runtime.spawn(beat(
            self.queue.clone(),
            worker_id.clone(),
            self.timeout,
        )));
        while self.stop.check().is_ok() {
            let Some(mut lease) = self
                .persist(|| self.runtime.block_on(self.queue.take(&worker_id)))
                .flatten()
            else {
                self.runtime.block_on(self.queue.idle(POLL));
                continue;
            };
            let _span =
                tracing::error_span!("job", job = lease.id, pull_request = %lease.entry.job)
                    .entered();
            tracing::info!("started");
            let start = Instant::now();
            let (outcome, settlement) = self.attempt(&mut lease, bot.as_mut());
            self.metrics.count_try(lane, outcome, start.elapsed());
            self.persist(|| {
                self.runtime
                    .block_on(self.queue.settle(&lease, &settlement))
            });
        }
    }

    /// Waits for a database that is down, unless the process is stopping.
    fn persist<T>(&self, step: impl Fn() -> Result<T>) -> Option<T> {
        loop {
            match step() {
                Ok(value) => return Some(value),
                Err(error) => tracing::warn!("cannot use the job database: {error:#}"),
            }
            self.stop.sleep(DATABASE_PAUSE).ok()?;
        }
    }

    fn attempt(&self, lease: &mut Lease, bot: Option<&mut Bot>) -> (&'static str, Settlement) {
        let cancel = self.stop.child();
        let watch = bot
            .is_some()
            .then(|| watch(self.queue.clone(), lease.clone(), cancel.clone()));
        let _watch = watch.map(|watch| Background(self.runtime.spawn(watch)));
        let mut tally = Tally::default();
        let handled = catch_unwind(AssertUnwindSafe(|| {
            self.handle(lease, bot, &cancel, &mut tally)
        }));
        self.metrics
            .count_results(lease.entry.job.repository.forge, tally);
        let error =
            match handled.unwrap_or_else(|_| Err(anyhow!("TestDecision hit a bug of its own"))) {
                Ok((note, next)) => {
                    tracing::info!("{note}");
                    let next = next.map(Box::new);
                    return ("done", Settlement::Done { note, next });
                }
                Err(error) => error,
            };
        if cancel.check().is_err() {
            // The queue drops it if it has become pointless.
            tracing::info!("cancelled");
            lease.entry.job.outcome = None;
            lease.entry.last_error = None;
            return ("cancelled", Settlement::Later(Duration::ZERO));
        }
        match Wait::after(&error, lease.failures).filter(|_| lease.failures < MAX_FAILURES) {
            Some(wait) => {
                tracing::warn!(
                    "{error:#}; trying again in {:.0} s",
                    wait.length().as_secs_f64()
                );
                lease.failures += u32::from(matches!(wait, Wait::Backoff(_)));
                lease.entry.last_error = Some(format!("{error:#}"));
                ("retried", Settlement::Later(wait.length()))
            }
            None => {
                let reason = error::describe(&error);
                tracing::error!("{reason}");
                ("failed", Settlement::Failed { reason })
            }
        }
    }

    /// Gives a note for the log, and any job that follows from this one.
    fn handle(
        &self,
        lease: &mut Lease,
        bot: Option<&mut Bot>,
        cancel: &Cancel,
        tally: &mut Tally,
    ) -> Result<(String, Option<Job>)> {
        let job = &mut lease.entry.job;
        let forge = self.connect(job)?;
        let Some(bot) = bot else {
            anyhow::ensure!(
                lease.failures <= MAX_FAILURES,
                "gave up after {MAX_FAILURES} tries"
            );
            let attended = bot::run_quick_job_in(&*forge, job, "", tally)?;
            return Ok((attended.note.into(), attended.next));
        };
        // A worker that has died could not say how far it got.
        job.is_in_progress |= lease.failures > 0 && lease.entry.last_error.is_none();
        if lease.is_pointless {
            bot.abandon(&*forge, job)?;
            return Ok(("superseded".into(), None));
        }
        if lease.failures >= MAX_FAILURES {
            let cause = lease
                .entry
                .last_error
                .as_deref()
                .unwrap_or("its worker died");
            job.outcome = Some(Outcome::of_error(&anyhow!(
                "gave up after {MAX_FAILURES} tries: {cause}"
            )));
        }
        let published = bot.run_counting(&*forge, job, cancel, tally);
        if cancel.check().is_err()
            && let Err(error) = bot.abandon(&*forge, job)
        {
            tracing::warn!("cannot mark the run as cancelled: {error:#}");
        }
        Ok((published?.to_string(), None))
    }

    fn connect(&self, job: &Job) -> Result<Box<dyn Forge>> {
        let kind = job.repository.forge;
        let connector = self.connectors.get(&kind).with_context(|| {
            Problem::misuse(
                format!("this process has no credentials for {kind}"),
                "give every `serve` and `worker` the same TESTDECISION_* variables",
            )
        })?;
        connector.connect(&job.repository)
    }
}

async fn beat(queue: Queue, worker_id: WorkerId, timeout: Duration) {
    loop {
        tokio::time::sleep(timeout / 6).await;
        match queue.beat(&worker_id, timeout).await {
            Ok(0) => {}
            Ok(jobs) => tracing::warn!(jobs, "took back the jobs of a worker that has gone silent"),
            Err(error) => tracing::warn!("cannot use the job database: {error:#}"),
        }
    }
}

async fn watch(queue: Queue, lease: Lease, cancel: Cancel) {
    while queue.is_wanted(&lease).await.unwrap_or(true) {
        tokio::time::sleep(POLL).await;
    }
    cancel.cancel();
}
