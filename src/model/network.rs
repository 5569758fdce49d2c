//! Waiting for the network from synchronous code.

use std::time::Duration;

use anyhow::Result;

use crate::cancel::{Cancel, Cancelled};

pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// Runs `work` until it ends or is cancelled, which the blocking clients cannot offer.
pub fn block_on<T>(cancel: &Cancel, work: impl Future<Output = Result<T>>) -> Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let result = runtime.block_on(async {
        tokio::select! {
            biased;
            () = cancel.cancelled() => Err(Cancelled.into()),
            result = work => result,
        }
    });
    // A name lookup cannot be interrupted, and is not worth waiting for.
    runtime.shutdown_background();
    result
}
