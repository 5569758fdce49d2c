//! Reaching the Docker engine, and the marks by which we know our own things in it.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result};
use bollard::Docker;
use bollard::query_parameters::RemoveContainerOptionsBuilder;

use crate::error::Problem;

pub const ENVIRONMENTS: &str = "testdecision-env";

pub const DEADLINE_LABEL: &str = "testdecision.deadline";

pub async fn connect() -> Result<Docker> {
    let connect = async {
        let docker = Docker::connect_with_defaults()?.with_timeout(Duration::from_secs(900));
        anyhow::Ok(
            tokio::time::timeout(Duration::from_secs(20), docker.negotiate_version()).await??,
        )
    };
    connect.await.context(Problem::new(
        "cannot reach a Docker engine",
        "start Docker, or set DOCKER_HOST; in a disposable CI container, `--sandbox process` needs none",
    ))
}

/// Returns once the container is gone, also when the engine was already removing it.
pub async fn remove(docker: &Docker, id: &str) {
    let options = RemoveContainerOptionsBuilder::new()
        .force(true)
        .v(true)
        .build();
    let removal = async {
        docker.remove_container(id, Some(options)).await.ok();
        while docker.inspect_container(id, None).await.is_ok() {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    if tokio::time::timeout(Duration::from_secs(30), removal)
        .await
        .is_err()
    {
        tracing::warn!("Could not remove the container {id}; remove it with `docker rm --force`");
    }
}

pub fn seconds_now() -> u64 {
    SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .map_or(0, |since| since.as_secs())
}
