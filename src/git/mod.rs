//! Git on the host, set up so that nothing from a repository gets to run.

pub mod history;
pub mod remote;
pub mod scratch;

use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail};

use crate::error::Problem;

/// A `git` command in `dir` that runs no hook or monitor and never prompts.
pub fn command(dir: &Path) -> Command {
    let mut git = Command::new("git");
    git.current_dir(dir)
        .args([
            "-c",
            "core.hooksPath=/dev/null",
            "-c",
            "core.fsmonitor=false",
        ])
        .env("GIT_TERMINAL_PROMPT", "0")
        .env("GIT_OPTIONAL_LOCKS", "0")
        .env("LC_ALL", "C")
        .stdin(Stdio::null());
    git
}

/// The command's standard output, or an error that holds git's own message.
pub fn output(git: &mut Command) -> Result<Vec<u8>> {
    let output = git.output().context(Problem::new(
        "cannot run git",
        "install git and put it on PATH",
    ))?;
    if !output.status.success() {
        bail!("git: {}", String::from_utf8_lossy(&output.stderr).trim());
    }
    Ok(output.stdout)
}

/// As [`output`], for commands that print a single line.
pub fn line(git: &mut Command) -> Result<String> {
    Ok(String::from_utf8_lossy(&output(git)?).trim().to_owned())
}
