//! The default back end: the runner as the first process of a locked-down container.

use std::collections::HashMap;
use std::rc::Rc;

use anyhow::{Context, Result};
use bollard::models::{ContainerConfig, ContainerCreateBody, HostConfig};
use bollard::query_parameters::CommitContainerOptionsBuilder;

use super::cache::{digest, lock};
use super::channel::{Channel, Driver};
use super::container::{Engine, MOUNTS};
use super::engine::{ENVIRONMENTS, connect};
use super::launch::{Install, LIFETIME};
use super::services::{self, Service};
use super::{Recipe, embedded, image, leftovers};
use crate::cancel::Cancel;
use crate::error::Problem;

const MEMORY_BYTES: i64 = 6 << 30;

#[derive(Clone, Copy)]
enum Purpose<'a> {
    /// With a network, and with a root that keeps what is written to it.
    Install,
    Run(&'a [Service]),
}

pub fn start(
    recipe: &Recipe,
    services: &[Service],
    install: &Install<'_>,
    cancel: &Cancel,
) -> Result<Channel> {
    let driver = Driver::new(cancel)?;
    let docker = driver.run(connect())?;
    driver.run(leftovers::remove_containers(&docker))?;
    let engine = Engine::new(driver.clone(), docker.clone(), recipe.runtime.clone())?;
    // Before the install, so that a misspelt image costs no minutes.
    let services = services::pull(&engine, services)?;
    let base = image::ensure(&driver, &docker, &recipe.base)?;
    let tag = digest([base.as_bytes(), recipe.key.as_bytes()]);
    let environment = format!("{ENVIRONMENTS}:{tag}");
    {
        let _building = lock(&tag, cancel)?;
        if !driver.run(image::exists(&docker, &environment))? {
            let (id, mut channel) = open(&engine, &base, Purpose::Install)?;
            install(&mut channel, "python3")?;
            commit(&engine, &id, &tag)?;
        }
    }
    let (id, mut channel) = open(&engine, &environment, Purpose::Run(&services))?;
    services::start(&engine, &services, &id, &mut channel)?;
    Ok(channel)
}

/// A new container's id, and the channel to its runner.
fn open(engine: &Engine, image: &str, purpose: Purpose<'_>) -> Result<(String, Channel)> {
    let container = engine
        .create(settings(image, purpose, engine.cores), MEMORY_BYTES)
        .context(Problem::new(
            "cannot create the sandbox's container",
            "check that the Docker engine is running, and that `docker info` lists any `runtime` that you have set",
        ))?;
    let (input, output) = container.start().context("cannot start the sandbox")?;
    let id = container.id.clone();
    let channel = Channel::open(engine.driver.clone(), input, output, Rc::new(container))?;
    Ok((id, channel))
}

fn commit(engine: &Engine, id: &str, tag: &str) -> Result<()> {
    let options = CommitContainerOptionsBuilder::new()
        .container(id)
        .repo(ENVIRONMENTS)
        .tag(tag);
    let commit = (engine.docker).commit_container(options.build(), ContainerConfig::default());
    engine.driver.run(async {
        let saved = commit.await.map(drop);
        saved.context("cannot save the installed environment as an image")
    })
}

fn settings(image: &str, purpose: Purpose<'_>, cores: i64) -> ContainerCreateBody {
    let (is_run, services) = match purpose {
        Purpose::Install => (false, &[][..]),
        Purpose::Run(services) => (true, services),
    };
    let on_loopback = |service: &Service| format!("{}:127.0.0.1", service.name);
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
            format!("TESTDECISION_CORES={cores}"),
            format!("TESTDECISION_LIFETIME={}", LIFETIME.as_secs()),
        ]),
        // When we go, for whatever reason, the runner's input closes, it ends, and the engine
        // removes the container.
        open_stdin: Some(true),
        stdin_once: Some(true),
        attach_stdin: Some(true),
        host_config: Some(HostConfig {
            network_mode: is_run.then(|| "none".into()),
            extra_hosts: Some(services.iter().map(on_loopback).collect()),
            readonly_rootfs: Some(is_run),
            tmpfs: Some(HashMap::from(
                MOUNTS.map(|(folder, options)| (folder.into(), options.into())),
            )),
            ..HostConfig::default()
        }),
        ..ContainerCreateBody::default()
    }
}
