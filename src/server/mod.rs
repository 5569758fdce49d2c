//! The webhook server and its worker.

mod queue;
mod routes;
mod worker;

use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use secrecy::SecretString;

pub use queue::{Lease, MemoryQueue, Queue};

use crate::bot::Bot;
use crate::cancel::Cancel;

/// How long a request that is under way may hold up a stop.
const DRAIN_LIMIT: Duration = Duration::from_secs(10);

pub struct Server {
    pub listener: TcpListener,
    pub github_secret: SecretString,
    pub queue: Arc<dyn Queue>,
    pub bot: Bot,
}

impl Server {
    /// Blocks until `stop`, and then until the running job has unwound and cleaned up.
    pub fn run(self, stop: &Cancel) -> Result<()> {
        let runtime = tokio::runtime::Runtime::new()?;
        let router = routes::router(self.queue.clone(), self.github_secret);
        let worker = std::thread::spawn({
            let (queue, stop) = (self.queue.clone(), stop.clone());
            move || {
                // Without a worker, deliveries would be acknowledged and never run.
                let _stop_with_worker = CancelOnDrop(stop);
                worker::work(&*queue, self.bot);
            }
        });
        let served = runtime.block_on(serve(self.listener, router, stop));
        self.queue.close();
        worker.join().map_err(|_| anyhow!("the worker crashed"))?;
        served
    }
}

async fn serve(listener: TcpListener, router: axum::Router, stop: &Cancel) -> Result<()> {
    listener.set_nonblocking(true)?;
    let listener = tokio::net::TcpListener::from_std(listener)?;
    tracing::info!("listening on http://{}", listener.local_addr()?);
    let stopping = stop.clone();
    let serving = axum::serve(listener, router)
        .with_graceful_shutdown(async move { stopping.cancelled().await });
    let out_of_patience = async {
        stop.cancelled().await;
        tracing::info!("stopping");
        tokio::time::sleep(DRAIN_LIMIT).await;
    };
    tokio::select! {
        served = serving => Ok(served?),
        () = out_of_patience => Ok(()),
    }
}

struct CancelOnDrop(Cancel);

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        self.0.cancel();
    }
}
