//! Git on the host, set up so that nothing from a repository gets to run.

pub mod blobs;
pub mod history;
pub mod remote;
pub mod scratch;

use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail};

use crate::error::Problem;

/// A `git` command in `dir` that runs no hook or monitor and never prompts.
pub fn command(dir: &Path) -> Command {
    guarded(Command::new("git"), dir)
}

/// As [`command`], for one that reads or writes the working tree. A repository's `.gitattributes`
/// could otherwise start any filter that this machine has, such as Git LFS with a server of its choice.
pub fn unfiltered(dir: &Path) -> Command {
    let listing = line(command(dir).args(["config", "--name-only", "--get-regexp", r"^filter\."]));
    let keys = listing.unwrap_or_default();
    let mut git = command(dir);
    configure(&mut git, keys.lines().map(|key| (key, "")));
    git
}

/// As [`command`], for one that is ended when a file that it writes grows past `max_bytes`.
fn capped(dir: &Path, max_bytes: u64) -> Command {
    let mut shell = Command::new("sh");
    shell.args([
        "-c",
        &format!(
            r#"ulimit -c 0; ulimit -f {}; exec git "$@""#,
            max_bytes / 512
        ),
        "git",
    ]);
    let mut git = guarded(shell, dir);
    // All that arrives then goes into one file.
    git.args(["-c", "fetch.unpackLimit=1"]);
    git
}

/// Through the environment, which other users cannot read and in which a key can hold any text.
fn configure<'a>(git: &mut Command, settings: impl IntoIterator<Item = (&'a str, &'a str)>) {
    let inherited = std::env::var("GIT_CONFIG_COUNT")
        .ok()
        .and_then(|count| count.parse().ok());
    for (index, (key, value)) in (inherited.unwrap_or(0usize)..).zip(settings) {
        git.env(format!("GIT_CONFIG_KEY_{index}"), key)
            .env(format!("GIT_CONFIG_VALUE_{index}"), value)
            .env("GIT_CONFIG_COUNT", (index + 1).to_string());
    }
}

fn guarded(mut git: Command, dir: &Path) -> Command {
    let settings = [
        "core.hooksPath=/dev/null",
        "core.fsmonitor=false",
        "submodule.recurse=false",
        // A folder of the repository can be laid out as a bare one, with a config of its own.
        "safe.bareRepository=explicit",
    ];
    git.current_dir(dir)
        .args(settings.into_iter().flat_map(|setting| ["-c", setting]))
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
        match String::from_utf8_lossy(&output.stderr).trim() {
            "" => bail!("git ended with {}", output.status),
            message => bail!("git: {message}"),
        }
    }
    Ok(output.stdout)
}

/// As [`output`], for commands that print a single line.
pub fn line(git: &mut Command) -> Result<String> {
    Ok(String::from_utf8_lossy(&output(git)?).trim().to_owned())
}
