//! Serving HTTP until a signal.

use std::net::TcpListener;
use std::time::Duration;

use anyhow::{Context, Result};

use crate::cancel::Cancel;
use crate::error::Problem;

/// How long a request that is under way may hold up a stop.
const DRAIN_LIMIT: Duration = Duration::from_secs(10);

pub fn bind(address: &str) -> Result<TcpListener> {
    TcpListener::bind(address).with_context(|| {
        Problem::misuse(
            format!("cannot listen on {address}"),
            "give --listen a free address and port, such as 127.0.0.1:8080",
        )
    })
}

pub async fn until_stopped(
    listener: TcpListener,
    router: axum::Router,
    stop: &Cancel,
) -> Result<()> {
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
