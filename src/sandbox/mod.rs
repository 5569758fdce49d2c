//! Isolated execution of untrusted Python. A [`Sandbox`] is one running copy of the runner in
//! `sandbox-image/`; a back end decides where it runs.

mod channel;
mod docker;
mod embedded;
mod host_base;
mod image;
mod process;
pub mod protocol;

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use base64::Engine;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use self::channel::Channel;
use self::protocol::{
    ExampleMismatch, Focus, InstallFailure, MutantJob, MutantVerdict, Plan, Probe, Role, SuiteJob,
    SuiteRun, Tree, Trial,
};
use crate::cancel::Cancel;
use crate::error::Problem;
use crate::report::TestFile;

pub use self::channel::RunnerError;

const INSTALL_TIME: Duration = Duration::from_secs(20 * 60);
/// On top of a request's own limit, for starting pytest and importing the project.
const ALLOWANCE: Duration = Duration::from_secs(300);
/// A sandbox ends itself after this long, whatever has become of its host.
const LIFETIME: Duration = Duration::from_secs(12 * 60 * 60);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Backend {
    /// A locked-down container with no network
    #[default]
    Docker,
    /// A child process with no isolation, for a machine that is itself disposable
    Process,
}

/// How to make a project's Python environment.
#[derive(Debug)]
pub struct Recipe {
    pub commands: Vec<String>,
    /// Covers all that the result depends on, so that equal keys can share an environment.
    pub key: String,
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
        let install = |channel: &mut Channel| install(channel, recipe, archive);
        let mut channel = match backend {
            Backend::Docker => docker::start(&recipe.key, &install, cancel)?,
            Backend::Process => process::start(&recipe.key, &install, cancel)?,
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

    /// Sets the folders that modules are imported from, and the one whose `conftest.py` applies.
    pub fn configure(&mut self, roots: &[String], test_folder: &str) -> Result<()> {
        let request = json!({"op": "configure", "roots": roots, "test_folder": test_folder});
        self.channel.ask(&request, ALLOWANCE)
    }

    /// The files with their imports sorted and their code formatted.
    pub fn tidy(&mut self, files: &[TestFile]) -> Result<Vec<TestFile>> {
        self.channel
            .ask(&json!({"op": "tidy", "files": files}), ALLOWANCE)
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

    /// One trial for each probe, in order.
    pub fn try_probes(
        &mut self,
        role: Role,
        focus: &Focus,
        probes: &[Probe],
        plan: &Plan,
    ) -> Result<Vec<Trial>> {
        let request = json!({"op": "run", "probes": probes, "plan": plan});
        let trials: Vec<Trial> = self.ask_worker(role, focus, &request, plan.seconds)?;
        ensure!(
            trials.len() == probes.len(),
            RunnerError("the runner answered for the wrong number of candidates".into())
        );
        Ok(trials)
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
            && let Some(reply) = ask(json!({"id": focus.id}))?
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

fn install(channel: &mut Channel, recipe: &Recipe, archive: &[u8]) -> Result<()> {
    tracing::info!("Installing the project; later runs reuse this environment");
    unpack(channel, Tree::Project, archive)?;
    let request = json!({
        "op": "install",
        "commands": recipe.commands,
        "variables": network_settings(|name| std::env::var(name).ok()),
        "seconds": INSTALL_TIME.as_secs(),
    });
    match channel.ask(&request, INSTALL_TIME + ALLOWANCE)? {
        None => Ok(()),
        Some(InstallFailure { command, output }) => Err(Problem::new(
            format!("the install failed at `{command}`:\n{}", output.trim_end()),
            "list the commands that install the project and its test dependencies under `setup` in .testdecision.yml",
        )
        .into()),
    }
}

/// The operator's package index and proxy. An install runs the project's code, so an address that
/// holds a credential is left out.
fn network_settings(variable: impl Fn(&str) -> Option<String>) -> BTreeMap<String, String> {
    const NAMES: [&str; 9] = [
        "PIP_INDEX_URL",
        "UV_INDEX_URL",
        "UV_DEFAULT_INDEX",
        "HTTP_PROXY",
        "HTTPS_PROXY",
        "NO_PROXY",
        "http_proxy",
        "https_proxy",
        "no_proxy",
    ];
    let mut settings = BTreeMap::new();
    for (name, value) in NAMES
        .iter()
        .filter_map(|&name| Some((name, variable(name)?)))
    {
        if value.contains(['@', '?']) {
            tracing::warn!("{name} may hold a credential, so the install does not get it");
        } else {
            settings.insert(name.to_owned(), value);
        }
    }
    if let Some(index) = settings.get("PIP_INDEX_URL").cloned() {
        settings.entry("UV_INDEX_URL".into()).or_insert(index);
    }
    settings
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

/// Keeps two runs on this machine from building the same thing at once.
fn lock(name: &str, cancel: &Cancel) -> Result<File> {
    let file = File::create(cache_folder()?.join(format!("{name}.lock")))?;
    while let Err(std::fs::TryLockError::WouldBlock) = file.try_lock() {
        cancel.check()?;
        std::thread::sleep(Duration::from_millis(100));
    }
    Ok(file)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_install_gets_the_index_but_no_credential() {
        let settings = network_settings(|name| match name {
            "PIP_INDEX_URL" => Some("https://index.example/simple".into()),
            "HTTPS_PROXY" => Some("http://user:secret@proxy.example".into()),
            _ => None,
        });
        assert_eq!(
            Vec::from_iter(settings.keys()),
            ["PIP_INDEX_URL", "UV_INDEX_URL"]
        );
    }
}
