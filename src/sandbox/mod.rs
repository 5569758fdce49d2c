//! Isolated execution of untrusted Python. A [`Sandbox`] is one running copy of the runner in
//! `sandbox-image/`; a back end decides where it runs.

mod cache;
pub(crate) mod cases;
mod channel;
pub(crate) mod comparison;
mod container;
mod deprecated;
mod docker;
mod embedded;
mod engine;
mod host_base;
mod host_python;
mod image;
mod install;
mod launch;
mod leftovers;
mod network;
pub(crate) mod probes;
mod process;
pub mod protocol;
mod recipe;
mod registry;
mod relay;
mod request;
#[cfg(test)]
mod samples;
mod services;
mod workers;

use std::collections::HashMap;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use base64::Engine;

use self::channel::Channel;
use self::launch::ALLOWANCE;
use self::protocol::{
    Layout, MutantJob, MutantVerdict, RecordedCall, RecordingJob, Role, SuiteJob, SuiteRun, Tree,
};
use self::request::Request;
use crate::cancel::Cancel;
use crate::report::TestFile;

pub use self::channel::RunnerError;
pub use self::install::InstallStep;
pub use self::leftovers::{remove_abandoned, remove_unused};
pub use self::recipe::{Base, Recipe};
pub(crate) use self::services::Service;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Backend {
    /// A locked-down container with no network
    #[default]
    Docker,
    /// A child process with no isolation, for a machine that is itself disposable
    Process,
}

pub struct Sandbox {
    channel: Channel,
    /// The focus that the worker of each role and test folder was last given.
    focused: HashMap<(Role, String), usize>,
    /// From then on, each request to a worker fails, even one that is under way.
    pub(crate) workers_deadline: Option<Instant>,
}

impl Sandbox {
    /// Starts a sandbox that holds the project from `archive`. Its environment is installed first
    /// unless it is cached.
    pub fn start(
        backend: Backend,
        recipe: &Recipe,
        archive: &[u8],
        cancel: &Cancel,
    ) -> Result<Self> {
        Self::start_with(backend, recipe, &[], archive, cancel)
    }

    pub(crate) fn start_with(
        backend: Backend,
        recipe: &Recipe,
        services: &[Service],
        archive: &[u8],
        cancel: &Cancel,
    ) -> Result<Self> {
        if backend == Backend::Process && !services.is_empty() {
            tracing::warn!(
                "`--sandbox process` starts no `services`, so they must be running already"
            );
        }
        let install = |channel: &mut Channel, python: &str| {
            tracing::info!("Installing the project; later runs reuse this environment");
            unpack(channel, Tree::Project, archive)?;
            recipe.install(channel, python)
        };
        let mut channel = match backend {
            Backend::Docker => docker::start(recipe, services, &install, cancel)?,
            Backend::Process => process::start(recipe, &install, cancel)?,
        };
        unpack(&mut channel, Tree::Project, archive)?;
        Ok(Self {
            channel,
            focused: HashMap::new(),
            workers_deadline: None,
        })
    }

    pub fn unpack_base(&mut self, archive: &[u8]) -> Result<()> {
        unpack(&mut self.channel, Tree::Base, archive)
    }

    pub fn configure(&mut self, layout: &Layout) -> Result<()> {
        let request = Request::Configure { layout };
        self.channel.ask(&request, ALLOWANCE)
    }

    /// The files with their imports sorted and their code formatted. `style` holds settings for ruff.
    pub fn tidy(&mut self, files: &[TestFile], style: &[String]) -> Result<Vec<TestFile>> {
        self.channel.ask(
            &Request::Tidy {
                files,
                style,
                only_imports: false,
            },
            ALLOWANCE,
        )
    }

    /// As [`Self::tidy`], for files whose code must stay as it was written.
    pub(crate) fn sort_imports(
        &mut self,
        files: &[TestFile],
        style: &[String],
    ) -> Result<Vec<TestFile>> {
        self.channel.ask(
            &Request::Tidy {
                files,
                style,
                only_imports: true,
            },
            ALLOWANCE,
        )
    }

    pub fn record(&mut self, job: &RecordingJob<'_>) -> Result<Vec<RecordedCall>> {
        self.channel
            .ask(&Request::Record { job }, limit(job.seconds))
    }

    pub fn suite(&mut self, job: &SuiteJob<'_>) -> Result<SuiteRun> {
        self.suite_with_edits(job, &[])
    }

    /// For a job whose files may replace the project's. `old_tests` are the ids that those held.
    pub(crate) fn suite_with_edits(
        &mut self,
        job: &SuiteJob<'_>,
        old_tests: &[String],
    ) -> Result<SuiteRun> {
        self.channel
            .ask(&Request::Suite { job, old_tests }, limit(job.seconds))
    }

    pub(crate) fn reproduce(
        &mut self,
        tree: Tree,
        source: &str,
        path: Option<&str>,
    ) -> Result<comparison::Reproduction> {
        (self.channel).ask(&Request::Reproduce { tree, source, path }, ALLOWANCE)
    }

    pub fn suite_mutants(&mut self, job: &MutantJob<'_>) -> Result<Vec<MutantVerdict>> {
        self.channel
            .ask(&Request::SuiteMutants { job }, limit(job.seconds))
    }
}

/// Fails quickly if the back end is out of reach.
pub fn check(backend: Backend, cancel: &Cancel) -> Result<()> {
    match backend {
        Backend::Docker => channel::Driver::new(cancel)?
            .run(engine::connect())
            .map(drop),
        Backend::Process => Ok(()),
    }
}

/// Builds the image for `base` unless it exists, and gives its name.
pub fn prepare_image(base: &Base, cancel: &Cancel) -> Result<String> {
    let driver = channel::Driver::new(cancel)?;
    image::ensure(&driver, &driver.run(engine::connect())?, base)
}

fn limit(seconds: f64) -> Duration {
    Duration::from_secs_f64(seconds) + ALLOWANCE
}

fn unpack(channel: &mut Channel, tree: Tree, archive: &[u8]) -> Result<()> {
    let archive = base64::engine::general_purpose::STANDARD.encode(archive);
    channel
        .ask(
            &Request::Unpack {
                tree,
                archive: &archive,
            },
            ALLOWANCE,
        )
        .context("cannot copy the project into the sandbox")
}
