//! Isolated execution of untrusted Python. A [`Sandbox`] is one running copy of the runner in
//! `sandbox-image/`; a back end decides where it runs.

mod channel;
mod docker;
mod embedded;
mod host_base;
mod host_python;
mod image;
mod leftovers;
mod network;
mod process;
pub mod protocol;
mod recipe;
mod relay;

use std::collections::HashMap;
use std::fs::File;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use base64::Engine;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use self::channel::Channel;
use self::protocol::{
    ExampleMismatch, Focus, Layout, MutantJob, MutantVerdict, Outcome, Plan, Probe, RecordedCall,
    RecordingJob, Role, SuiteJob, SuiteRun, Tree, Trial,
};
use crate::cancel::Cancel;
use crate::error::Problem;
use crate::report::TestFile;

pub use self::channel::RunnerError;
pub use self::leftovers::{remove_abandoned, remove_unused};
pub use self::recipe::{Base, InstallStep, Recipe};

/// On top of a request's own limit, for starting pytest and importing the project.
const ALLOWANCE: Duration = Duration::from_secs(300);
/// A sandbox ends itself after this long, whatever has become of its host.
const LIFETIME: Duration = Duration::from_secs(12 * 60 * 60);
const MAX_CORES: usize = 4;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Backend {
    /// A locked-down container with no network
    #[default]
    Docker,
    /// A child process with no isolation, for a machine that is itself disposable
    Process,
}

/// Installs through a channel, with the Python to make a virtual environment from.
type Install<'a> = dyn Fn(&mut Channel, &str) -> Result<()> + 'a;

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
        let request = json!({"op": "configure", "layout": layout});
        self.channel.ask(&request, ALLOWANCE)
    }

    /// The files with their imports sorted and their code formatted. `style` holds settings for ruff.
    pub fn tidy(&mut self, files: &[TestFile], style: &[String]) -> Result<Vec<TestFile>> {
        let request = json!({"op": "tidy", "files": files, "style": style});
        self.channel.ask(&request, ALLOWANCE)
    }

    pub fn record(&mut self, job: &RecordingJob<'_>) -> Result<Vec<RecordedCall>> {
        self.channel
            .ask(&json!({"op": "record", "job": job}), limit(job.seconds))
    }

    pub fn suite(&mut self, job: &SuiteJob<'_>) -> Result<SuiteRun> {
        self.channel
            .ask(&json!({"op": "suite", "job": job}), limit(job.seconds))
    }

    pub fn suite_mutants(&mut self, job: &MutantJob<'_>) -> Result<Vec<MutantVerdict>> {
        self.channel.ask(
            &json!({"op": "suite_mutants", "job": job}),
            limit(job.seconds),
        )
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
        let request = json!({"op": "run", "probes": probes, "plan": plan});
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
        self.ask_unfocused(&json!({"op": "statements", "module": module}), 0.0)
    }

    /// As [`Self::try_probes`], with `module` in the place of the project's `mod.py`.
    pub fn try_exercise(
        &mut self,
        module: &str,
        focus: &Focus,
        probes: &[Probe],
        plan: &Plan,
    ) -> Result<Vec<Trial>> {
        let request = json!({"op": "exercise", "module": module, "spec": focus, "probes": probes, "plan": plan});
        self.ask_unfocused(&request, plan.seconds)
    }

    fn ask_unfocused<T: DeserializeOwned>(&mut self, request: &Value, seconds: f64) -> Result<T> {
        let request = json!({"op": "worker", "role": Role::Main, "focus": null, "request": request, "seconds": seconds + 60.0});
        self.channel.ask(&request, limit(seconds))
    }

    pub fn check_examples(
        &mut self,
        focus: &Focus,
        docstring: &str,
    ) -> Result<Vec<ExampleMismatch>> {
        let request = json!({"op": "examples", "docstring": docstring});
        self.ask_worker(Role::Main, focus, &request, 0.0)
    }

    fn ask_worker<T: DeserializeOwned>(
        &mut self,
        role: Role,
        focus: &Focus,
        request: &Value,
        seconds: f64,
    ) -> Result<T> {
        let mut ask = |focus: Value| {
            let request = json!({
                "op": "worker", "role": role, "focus": focus, "request": request, "seconds": seconds + 60.0,
            });
            self.channel.ask::<Option<T>>(&request, limit(seconds))
        };
        // A worker that has been restarted since it was focused answers null.
        if self.focused.insert(role, focus.id) == Some(focus.id)
            && let Some(reply) = ask(json!({"id": focus.id, "test_folder": focus.test_folder}))?
        {
            return Ok(reply);
        }
        ask(json!(focus))?.context(RunnerError("the runner gave no answer".into()))
    }
}

/// Fails quickly if the back end is out of reach.
pub fn check(backend: Backend, cancel: &Cancel) -> Result<()> {
    match backend {
        Backend::Docker => channel::Driver::new(cancel)?
            .run(docker::connect())
            .map(drop),
        Backend::Process => Ok(()),
    }
}

/// Builds the image for `base` unless it exists, and gives its name.
pub fn prepare_image(base: &Base, cancel: &Cancel) -> Result<String> {
    let driver = channel::Driver::new(cancel)?;
    image::ensure(&driver, &driver.run(docker::connect())?, base)
}

fn limit(seconds: f64) -> Duration {
    Duration::from_secs_f64(seconds) + ALLOWANCE
}

fn unpack(channel: &mut Channel, tree: Tree, archive: &[u8]) -> Result<()> {
    let archive = base64::engine::general_purpose::STANDARD.encode(archive);
    channel
        .ask(
            &json!({"op": "unpack", "tree": tree, "archive": archive}),
            ALLOWANCE,
        )
        .context("cannot copy the project into the sandbox")
}

/// A short name for the content of `parts`.
fn digest<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> String {
    let mut hasher = Sha256::new();
    for part in parts {
        hasher.update(part.len().to_le_bytes());
        hasher.update(part);
    }
    hex::encode(&hasher.finalize()[..12])
}

fn cache_folder() -> Result<PathBuf> {
    let folder = dirs::cache_dir()
        .unwrap_or_else(std::env::temp_dir)
        .join("testdecision/sandbox");
    std::fs::create_dir_all(&folder).with_context(|| {
        Problem::new(
            format!("cannot create {}", folder.display()),
            "set XDG_CACHE_HOME to a writable folder",
        )
    })?;
    Ok(folder)
}

fn lock_file(name: &str) -> Result<PathBuf> {
    Ok(cache_folder()?.join(format!("{name}.lock")))
}

/// Keeps two runs on this machine from building the same thing at once. The file's date tells when
/// that thing was last used.
fn lock(name: &str, cancel: &Cancel) -> Result<File> {
    let file = File::create(lock_file(name)?)?;
    file.set_modified(std::time::SystemTime::now())?;
    while let Err(std::fs::TryLockError::WouldBlock) = file.try_lock() {
        cancel.check()?;
        std::thread::sleep(Duration::from_millis(100));
    }
    Ok(file)
}
