//! The webhook server and its workers.

mod metrics;
mod queue;
mod routes;
mod upkeep;
mod worker;

use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use secrecy::{ExposeSecret, SecretString};

pub use self::queue::{Entry, Lane, Lease, Queue, Settlement, WorkerId};
pub use self::worker::Connectors;

use self::routes::Intake;
use self::worker::Worker;
use crate::bot::Bot;
use crate::cancel::Cancel;
use crate::forge::{Kind, Webhook};
use crate::listen;
use crate::python::depth::STACK_BYTES;

#[deprecated = "use `WorkerId`"]
pub type Seat = WorkerId;

/// So that one slow forge does not hold up every reaction.
const QUICK_JOB_WORKERS: usize = 2;

/// One process. With webhooks it is `serve`, and without them `worker`.
pub struct Server {
    pub database_url: SecretString,
    pub listener: Option<TcpListener>,
    pub webhooks: Vec<(Kind, Arc<dyn Webhook>)>,
    pub connectors: Connectors,
    /// Without one, the runs are left to other processes.
    pub bot: Option<Bot>,
    /// A worker that is silent for this long loses its job.
    pub worker_timeout: Duration,
    /// How long finished jobs and unused environments are kept.
    pub keep: Duration,
}

impl Server {
    /// Blocks until `stop`, and then until the running job has unwound and is back in the queue.
    pub fn run(self, stop: &Cancel) -> Result<()> {
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(2)
            .enable_all()
            .build()?;
        let intake = &Intake {
            queue: runtime.block_on(Queue::open(self.database_url.expose_secret()))?,
            metrics: metrics::Metrics::default(),
        };
        let worker = &Worker {
            runtime: runtime.handle(),
            queue: &intake.queue,
            metrics: &intake.metrics,
            connectors: &self.connectors,
            timeout: self.worker_timeout,
            stop,
        };
        std::thread::scope(|threads| {
            let _stop_with_listener = CancelOnDrop(stop);
            let quick_workers = if self.webhooks.is_empty() {
                0
            } else {
                QUICK_JOB_WORKERS
            };
            for bot in (0..quick_workers).map(|_| None).chain(self.bot.map(Some)) {
                let thread = std::thread::Builder::new().stack_size(STACK_BYTES);
                thread.spawn_scoped(threads, move || {
                    // Without its workers, the process would look well and do nothing.
                    let _stop_with_worker = CancelOnDrop(stop);
                    worker.work(bot);
                })?;
            }
            threads.spawn(|| upkeep::tidy(worker.runtime, intake, self.keep, worker.timeout, stop));
            for connector in self
                .webhooks
                .iter()
                .filter_map(|(kind, _)| worker.connectors.get(kind))
            {
                threads.spawn(move || {
                    upkeep::catch_up(
                        worker.runtime,
                        intake,
                        &**connector,
                        upkeep::CATCH_UP_INTERVAL,
                        stop,
                    )
                });
            }
            let router = routes::router(intake.clone(), self.webhooks);
            runtime.block_on(serve(self.listener, router, stop))
        })
    }
}

async fn serve(listener: Option<TcpListener>, router: axum::Router, stop: &Cancel) -> Result<()> {
    if let Some(listener) = listener {
        return listen::until_stopped(listener, router, stop).await;
    }
    tracing::info!("waiting for jobs");
    stop.cancelled().await;
    Ok(())
}

struct CancelOnDrop<'a>(&'a Cancel);

impl Drop for CancelOnDrop<'_> {
    fn drop(&mut self) {
        self.0.cancel();
    }
}
