//! A container that is removed when it is dropped, and the settings that all of ours share.

use std::collections::HashMap;
use std::pin::Pin;

use anyhow::{Context, Result};
use bollard::Docker;
use bollard::container::LogOutput;
use bollard::models::{ContainerCreateBody, HostConfig, HostConfigLogConfig};
use bollard::query_parameters::AttachContainerOptionsBuilder;
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use tokio::io::AsyncWrite;

use super::channel::{Driver, Output};
use super::engine::{DEADLINE_LABEL, remove, seconds_now};
use super::launch::{LIFETIME, MAX_CORES};

const OWNER_LABEL: &str = "testdecision.pid";
const PROCESSES: i64 = 512;
/// The folders that are in memory, with their options. They hide what the image has there.
pub(super) const MOUNTS: [(&str, &str); 2] = [
    ("/work", "rw,exec,nosuid,nodev,size=4g,mode=1777"),
    ("/tmp", "rw,exec,nosuid,nodev,size=512m,mode=1777"),
];

pub type Streams = (Pin<Box<dyn AsyncWrite + Send>>, BoxStream<'static, Output>);

/// Where a run's containers are made.
#[derive(Clone)]
pub struct Engine {
    pub docker: Docker,
    pub driver: Driver,
    /// Docker's, if not its default one.
    runtime: Option<String>,
    pub cores: i64,
}

impl Engine {
    pub fn new(driver: Driver, docker: Docker, runtime: Option<String>) -> Result<Self> {
        let cores = driver.run(async { Ok(docker.info().await?.ncpu.unwrap_or(1)) })?;
        Ok(Self {
            docker,
            driver,
            runtime,
            cores: cores.min(MAX_CORES as i64),
        })
    }

    /// Adds our labels and limits to `settings`.
    pub fn create(&self, settings: ContainerCreateBody, memory_bytes: i64) -> Result<Container> {
        let deadline = seconds_now() + LIFETIME.as_secs();
        let settings = ContainerCreateBody {
            labels: Some(HashMap::from([
                (DEADLINE_LABEL.into(), deadline.to_string()),
                (OWNER_LABEL.into(), std::process::id().to_string()),
            ])),
            host_config: Some(HostConfig {
                runtime: self.runtime.clone(),
                auto_remove: Some(true),
                cap_drop: Some(vec!["ALL".into()]),
                security_opt: Some(vec!["no-new-privileges".into()]),
                memory: Some(memory_bytes),
                memory_swap: Some(memory_bytes),
                pids_limit: Some(PROCESSES),
                nano_cpus: Some(self.cores * 1_000_000_000),
                log_config: Some(HostConfigLogConfig {
                    typ: Some("none".into()),
                    config: None,
                }),
                ..settings.host_config.unwrap_or_default()
            }),
            ..settings
        };
        // Not cancellable: a container whose id we never learn could not be removed.
        let creation = self.docker.create_container(None, settings);
        Ok(Container {
            id: self.driver.runtime.block_on(creation)?.id,
            engine: self.clone(),
        })
    }
}

pub struct Container {
    pub id: String,
    engine: Engine,
}

impl Container {
    pub fn start(&self) -> Result<Streams> {
        let Engine { docker, driver, .. } = &self.engine;
        let options = AttachContainerOptionsBuilder::new()
            .stream(true)
            .stdin(true)
            .stdout(true)
            .stderr(true);
        let streams = driver.run(async {
            let streams = docker.attach_container(&self.id, Some(options.build()));
            let streams = streams.await?;
            let start = docker.start_container(&self.id, None);
            start.await.context("cannot start its container")?;
            Ok(streams)
        })?;
        let output = streams.output.map(|chunk| match chunk {
            Ok(LogOutput::StdOut { message }) => Output::Reply(message),
            Ok(other) => Output::Complaint(other.into_bytes()),
            Err(error) => Output::Complaint(error.to_string().into()),
        });
        Ok((streams.input, output.boxed()))
    }
}

impl Drop for Container {
    fn drop(&mut self) {
        let Engine { docker, driver, .. } = &self.engine;
        driver.runtime.block_on(remove(docker, &self.id));
    }
}
