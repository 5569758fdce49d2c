//! The back end for machines that are themselves disposable: the runner as a child process.

use std::path::Path;
use std::process::Stdio;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result};
use bytes::{Bytes, BytesMut};
use futures_util::stream::{self, Stream, StreamExt};
use rustix::process::{Pid, Signal, kill_process};
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::process::{Child, Command};

use super::cache::{cache_folder, digest, lock};
use super::channel::{Channel, Driver, Output};
use super::host_python::HostPython;
use super::launch::{Install, LIFETIME, MAX_CORES};
use super::{Base, Recipe, embedded};
use crate::cancel::Cancel;
use crate::error::Problem;

/// All that the runner sees of our environment.
const PASSED_ON: [&str; 5] = [
    "PATH",
    "PIP_CERT",
    "SSL_CERT_FILE",
    "PYENV_ROOT",
    "PYENV_VERSION",
];
/// No core dumps, and no file over 1 GiB. Each fork sets its own limit on memory.
const LIMITED: &str = r#"ulimit -c 0; ulimit -f 2097152; exec python3 -I -c "$0""#;

pub fn start(recipe: &Recipe, install: &Install<'_>, cancel: &Cancel) -> Result<Channel> {
    let driver = Driver::new(cancel)?;
    let name = digest([embedded::TOOLS.as_bytes(), recipe.key.as_bytes()]);
    let environment = cache_folder()?.join(&name);
    let installed = environment.join("installed");
    let _building = lock(&name, cancel)?;
    if !installed.exists() {
        // What an interrupted install left behind.
        std::fs::remove_dir_all(&environment).ok();
        let python = python_for(&recipe.base)?;
        install(&mut spawn(&driver, &environment)?, &python)?;
        std::fs::write(&installed, "")?;
    }
    spawn(&driver, &environment)
}

fn python_for(base: &Base) -> Result<String> {
    let Base::Python(versions) = base else {
        tracing::warn!("`image` has no effect with `--sandbox process`");
        return Ok("python3".into());
    };
    let python = HostPython::find(versions).context(Problem::new(
        "found no Python that the project allows",
        "install one, or use `--sandbox docker`",
    ))?;
    Ok(python.executable.to_string_lossy().into_owned())
}

struct Runner {
    child: Child,
    driver: Driver,
    _work: tempfile::TempDir,
}

impl Drop for Runner {
    /// The signal that ends a runner's lifetime also makes it end its own children.
    fn drop(&mut self) {
        let child = &mut self.child;
        if let Some(pid) = child.id().and_then(|id| Pid::from_raw(id.try_into().ok()?)) {
            kill_process(pid, Signal::ALARM).ok();
        }
        self.driver.runtime.block_on(async {
            if tokio::time::timeout(Duration::from_secs(5), child.wait())
                .await
                .is_err()
            {
                child.kill().await.ok();
            }
        });
    }
}

fn spawn(driver: &Driver, environment: &Path) -> Result<Channel> {
    let work = tempfile::Builder::new().prefix("testdecision-").tempdir()?;
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let _in_runtime = driver.runtime.enter();
    let mut child = Command::new("/bin/sh")
        .args(["-c", LIMITED, embedded::BOOTSTRAP])
        .current_dir(work.path())
        .env_clear()
        .envs(
            PASSED_ON
                .iter()
                .filter_map(|name| Some((name, std::env::var_os(name)?))),
        )
        .env("TESTDECISION_WORK", work.path())
        .env("TESTDECISION_ENV", environment.join("env"))
        .env("TESTDECISION_TOOLS", environment.join("tools"))
        .env("TESTDECISION_LIFETIME", LIFETIME.as_secs().to_string())
        .env("TESTDECISION_CORES", cores.min(MAX_CORES).to_string())
        .process_group(0)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .context(Problem::new(
            "cannot start the runner",
            "`--sandbox process` needs sh and python3 on PATH",
        ))?;
    let input = child.stdin.take().context("the runner has no input")?;
    let replies =
        chunks(child.stdout.take().context("the runner has no output")?).map(Output::Reply);
    let complaints =
        chunks(child.stderr.take().context("the runner has no output")?).map(Output::Complaint);
    let runner = Runner {
        child,
        driver: driver.clone(),
        _work: work,
    };
    Channel::open(
        driver.clone(),
        Box::pin(input),
        stream::select(replies, complaints).boxed(),
        Rc::new(runner),
    )
}

fn chunks(pipe: impl AsyncRead + Unpin) -> impl Stream<Item = Bytes> {
    stream::unfold(pipe, async |mut pipe| {
        let mut chunk = BytesMut::with_capacity(1 << 16);
        let count = pipe.read_buf(&mut chunk).await.ok()?;
        (count > 0).then(|| (chunk.freeze(), pipe))
    })
}
