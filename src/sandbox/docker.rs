//! The default back end: the runner as the first process of a locked-down container.

use std::collections::HashMap;
use std::rc::Rc;

use anyhow::{Context, Result};
use bollard::Docker;
use bollard::container::LogOutput;
use bollard::models::{ContainerConfig, ContainerCreateBody, HostConfig, HostConfigLogConfig};
use bollard::query_parameters::{AttachContainerOptionsBuilder, CommitContainerOptionsBuilder};
use futures_util::StreamExt;

use super::cache::{digest, lock};
use super::channel::{Channel, Driver, Output};
use super::engine::{DEADLINE_LABEL, ENVIRONMENTS, connect, remove, seconds_now};
use super::launch::{Install, LIFETIME, MAX_CORES};
use super::{Recipe, embedded, image, leftovers};
use crate::cancel::Cancel;
use crate::error::Problem;

const OWNER_LABEL: &str = "testdecision.pid";
const MEMORY_BYTES: i64 = 6 << 30;
const PROCESSES: i64 = 512;
const WORK_MOUNT: &str = "rw,exec,nosuid,nodev,size=4g,mode=1777";
const TEMP_MOUNT: &str = "rw,exec,nosuid,nodev,size=512m,mode=1777";

#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    /// With a network, and with a root that keeps what is written to it.
    Install,
    Run,
}

pub fn start(recipe: &Recipe, install: &Install<'_>, cancel: &Cancel) -> Result<Channel> {
    let driver = Driver::new(cancel)?;
    let docker = driver.run(connect())?;
    driver.run(leftovers::remove_containers(&docker))?;
    let base = image::ensure(&driver, &docker, &recipe.base)?;
    let create = |image: &str, purpose| {
        Container::create(&driver, &docker, image, purpose, recipe.runtime.as_deref())
    };
    let tag = digest([base.as_bytes(), recipe.key.as_bytes()]);
    let environment = format!("{ENVIRONMENTS}:{tag}");
    {
        let _building = lock(&tag, cancel)?;
        if !driver.run(image::exists(&docker, &environment))? {
            let container = create(&base, Purpose::Install)?;
            let mut channel = container.attach()?;
            install(&mut channel, "python3")?;
            container.commit(&tag)?;
        }
    }
    create(&environment, Purpose::Run)?.attach()
}

struct Container {
    id: String,
    docker: Docker,
    driver: Driver,
}

impl Container {
    fn create(
        driver: &Driver,
        docker: &Docker,
        image: &str,
        purpose: Purpose,
        runtime: Option<&str>,
    ) -> Result<Rc<Self>> {
        // Not cancellable: a container whose id we never learn could not be removed.
        let created = driver.runtime.block_on(async {
            let cpus = docker.info().await?.ncpu.unwrap_or(1).min(MAX_CORES as i64);
            docker
                .create_container(None, settings(image, purpose, cpus, runtime))
                .await
        });
        Ok(Rc::new(Self {
            id: created.context(Problem::new("cannot create the sandbox's container", "check that the Docker engine is running, and that `docker info` lists any `runtime` that you have set"))?.id,
            docker: docker.clone(),
            driver: driver.clone(),
        }))
    }

    fn attach(self: &Rc<Self>) -> Result<Channel> {
        let options = AttachContainerOptionsBuilder::new()
            .stream(true)
            .stdin(true)
            .stdout(true)
            .stderr(true);
        let streams = self.driver.run(async {
            let streams = self
                .docker
                .attach_container(&self.id, Some(options.build()))
                .await?;
            self.docker
                .start_container(&self.id, None)
                .await
                .context("cannot start the sandbox's container")?;
            Ok(streams)
        })?;
        let output = streams.output.map(|chunk| match chunk {
            Ok(LogOutput::StdOut { message }) => Output::Reply(message),
            Ok(other) => Output::Complaint(other.into_bytes()),
            Err(error) => Output::Complaint(error.to_string().into()),
        });
        Channel::open(
            self.driver.clone(),
            streams.input,
            output.boxed(),
            self.clone(),
        )
    }

    fn commit(&self, tag: &str) -> Result<()> {
        let options = CommitContainerOptionsBuilder::new()
            .container(&self.id)
            .repo(ENVIRONMENTS)
            .tag(tag);
        self.driver.run(async {
            let commit = self
                .docker
                .commit_container(options.build(), ContainerConfig::default());
            commit
                .await
                .map(drop)
                .context("cannot save the installed environment as an image")
        })
    }
}

impl Drop for Container {
    fn drop(&mut self) {
        self.driver.runtime.block_on(remove(&self.docker, &self.id));
    }
}

fn settings(
    image: &str,
    purpose: Purpose,
    cpus: i64,
    runtime: Option<&str>,
) -> ContainerCreateBody {
    let is_run = purpose == Purpose::Run;
    ContainerCreateBody {
        image: Some(image.to_owned()),
        entrypoint: Some(
            ["python3", "-I", "-c", embedded::BOOTSTRAP]
                .map(String::from)
                .into(),
        ),
        user: Some("10001:10001".into()),
        env: Some(vec![
            "TESTDECISION_WORK=/work".into(),
            "TESTDECISION_ENV=/opt/env".into(),
            "TESTDECISION_TOOLS=/opt/tools".into(),
            format!("TESTDECISION_CORES={cpus}"),
            format!("TESTDECISION_LIFETIME={}", LIFETIME.as_secs()),
        ]),
        labels: Some(HashMap::from([
            (
                DEADLINE_LABEL.into(),
                (seconds_now() + LIFETIME.as_secs()).to_string(),
            ),
            (OWNER_LABEL.into(), std::process::id().to_string()),
        ])),
        // When we go, for whatever reason, the runner's input closes, it ends, and the engine
        // removes the container.
        open_stdin: Some(true),
        stdin_once: Some(true),
        attach_stdin: Some(true),
        host_config: Some(HostConfig {
            runtime: runtime.map(str::to_owned),
            auto_remove: Some(true),
            network_mode: is_run.then(|| "none".into()),
            readonly_rootfs: Some(is_run),
            cap_drop: Some(vec!["ALL".into()]),
            security_opt: Some(vec!["no-new-privileges".into()]),
            memory: Some(MEMORY_BYTES),
            memory_swap: Some(MEMORY_BYTES),
            pids_limit: Some(PROCESSES),
            nano_cpus: Some(cpus * 1_000_000_000),
            tmpfs: Some(HashMap::from([
                ("/work".into(), WORK_MOUNT.into()),
                ("/tmp".into(), TEMP_MOUNT.into()),
            ])),
            log_config: Some(HostConfigLogConfig {
                typ: Some("none".into()),
                config: None,
            }),
            ..HostConfig::default()
        }),
        ..ContainerCreateBody::default()
    }
}
