//! Isolated execution of untrusted Python. A [`Sandbox`] is one running copy of the runner in
//! `sandbox-image/`; a back end decides where it runs.

mod cache;
mod channel;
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
mod process;
pub mod protocol;
mod recipe;
mod relay;
mod request;
#[cfg(test)]
mod samples;

use std::collections::HashMap;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use base64::Engine;
use serde::de::DeserializeOwned;

use self::channel::Channel;
use self::launch::ALLOWANCE;
use self::protocol::{
    ExampleMismatch, Focus, Layout, MutantJob, MutantVerdict, Outcome, Plan, Probe, RecordedCall,
    RecordingJob, Role, SuiteJob, SuiteRun, Tree, Trial,
};
use self::request::{FocusChoice, Request, WorkerRequest};
use crate::cancel::Cancel;
use crate::report::TestFile;

pub use self::channel::RunnerError;
pub use self::install::InstallStep;
pub use self::leftovers::{remove_abandoned, remove_unused};
pub use self::recipe::{Base, Recipe};

/// On top of a request's own limit, before a silent worker is ended.
const WORKER_GRACE_SECONDS: f64 = 60.0;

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
    /// The focus that each worker was last given.
    focused: HashMap<Role, usize>,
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
        let install = |channel: &mut Channel, python: &str| {
            tracing::info!("Installing the project; later runs reuse this environment");
            unpack(channel, Tree::Project, archive)?;
            recipe.install(channel, python)
        };
        let mut channel = match backend {
            Backend::Docker => docker::start(recipe, &install, cancel)?,
            Backend::Process => process::start(recipe, &install, cancel)?,
        };
        unpack(&mut channel, Tree::Project, archive)?;
        Ok(Self {
            channel,
            focused: HashMap::new(),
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
        let request = Request::Tidy { files, style };
        self.channel.ask(&request, ALLOWANCE)
    }

    pub fn record(&mut self, job: &RecordingJob<'_>) -> Result<Vec<RecordedCall>> {
        self.channel
            .ask(&Request::Record { job }, limit(job.seconds))
    }

    pub fn suite(&mut self, job: &SuiteJob<'_>) -> Result<SuiteRun> {
        self.channel
            .ask(&Request::Suite { job }, limit(job.seconds))
    }

    pub fn suite_mutants(&mut self, job: &MutantJob<'_>) -> Result<Vec<MutantVerdict>> {
        self.channel
            .ask(&Request::SuiteMutants { job }, limit(job.seconds))
    }

    /// One trial for each probe, in order. A probe that kills the worker or garbles its reply costs
    /// only itself.
    pub fn try_probes(
        &mut self,
        role: Role,
        focus: &Focus,
        probes: &[Probe],
        plan: &Plan,
    ) -> Result<Vec<Trial>> {
        let deadline = Instant::now() + Duration::from_secs_f64(plan.seconds);
        match self.try_together(role, focus, probes, plan) {
            Err(error) if error.is::<RunnerError>() && !probes.is_empty() => {
                // If it fails without any probe too, no probe is to blame.
                self.try_together(role, focus, &[], plan)?;
                tracing::debug!("A candidate has brought the worker down: {error:#}");
            }
            tried => return tried,
        }
        if probes.len() == 1 && !plan.mutants.is_empty() {
            // It may be a mutant's doing.
            return self.try_probes(
                role,
                focus,
                probes,
                &Plan {
                    mutants: Vec::new(),
                    ..plan.clone()
                },
            );
        } else if probes.len() == 1 {
            return Ok(vec![Trial {
                outcome: Outcome::Stopped,
                ..Trial::default()
            }]);
        }
        let mut trials = Vec::new();
        for half in probes.chunks(probes.len().div_ceil(2)) {
            let seconds = deadline
                .saturating_duration_since(Instant::now())
                .as_secs_f64();
            trials.extend(self.try_probes(
                role,
                focus,
                half,
                &Plan {
                    seconds,
                    ..plan.clone()
                },
            )?);
        }
        Ok(trials)
    }

    fn try_together(
        &mut self,
        role: Role,
        focus: &Focus,
        probes: &[Probe],
        plan: &Plan,
    ) -> Result<Vec<Trial>> {
        let request = WorkerRequest::Run { probes, plan };
        let started = Instant::now();
        let trials: Vec<Trial> = self.ask_worker(role, focus, &request, plan.seconds)?;
        tracing::trace!(
            ?role,
            probes = probes.len(),
            mutants = plan.mutants.len(),
            plan.isolate,
            plan.observations,
            seconds = started.elapsed().as_secs_f64(),
        );
        ensure!(
            trials.len() == probes.len(),
            RunnerError("the runner answered for the wrong number of candidates".into())
        );
        Ok(trials)
    }

    /// The lines of `module` that count for coverage.
    pub fn statements(&mut self, module: &str) -> Result<Vec<u32>> {
        self.ask_unfocused(&WorkerRequest::Statements { module }, 0.0)
    }

    /// As [`Self::try_probes`], with `module` in the place of the project's `mod.py`.
    pub fn try_exercise(
        &mut self,
        module: &str,
        focus: &Focus,
        probes: &[Probe],
        plan: &Plan,
    ) -> Result<Vec<Trial>> {
        let request = WorkerRequest::Exercise {
            module,
            spec: focus,
            probes,
            plan,
        };
        self.ask_unfocused(&request, plan.seconds)
    }

    fn ask_unfocused<T: DeserializeOwned>(
        &mut self,
        request: &WorkerRequest<'_>,
        seconds: f64,
    ) -> Result<T> {
        let request = Request::Worker {
            role: Role::Main,
            focus: None,
            request,
            seconds: seconds + WORKER_GRACE_SECONDS,
        };
        self.channel.ask(&request, limit(seconds))
    }

    pub fn check_examples(
        &mut self,
        focus: &Focus,
        docstring: &str,
    ) -> Result<Vec<ExampleMismatch>> {
        let request = WorkerRequest::Examples { docstring };
        self.ask_worker(Role::Main, focus, &request, 0.0)
    }

    fn ask_worker<T: DeserializeOwned>(
        &mut self,
        role: Role,
        focus: &Focus,
        request: &WorkerRequest<'_>,
        seconds: f64,
    ) -> Result<T> {
        let mut ask = |spec: Option<&Focus>| {
            let request = Request::Worker {
                role,
                focus: Some(FocusChoice {
                    id: focus.id,
                    test_folder: &focus.test_folder,
                    spec,
                }),
                request,
                seconds: seconds + WORKER_GRACE_SECONDS,
            };
            self.channel.ask::<Option<T>>(&request, limit(seconds))
        };
        // A worker that has been restarted since it was focused answers null.
        if self.focused.insert(role, focus.id) == Some(focus.id)
            && let Some(reply) = ask(None)?
        {
            return Ok(reply);
        }
        ask(Some(focus))?.context(RunnerError("the runner gave no answer".into()))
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
