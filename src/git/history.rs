//! What a working tree holds, and how it differs from an earlier commit.

use std::io::{BufRead, Read, Write};
use std::path::Path;
use std::process::Stdio;

use anyhow::{Context, Result, bail};

use super::{command, line, output};
use crate::error::Problem;

/// A file that differs, with its path on each side where it exists.
#[derive(Debug, PartialEq, Eq)]
pub struct ChangedFile {
    pub old: Option<String>,
    pub new: Option<String>,
}

fn fields(listing: &[u8]) -> impl Iterator<Item = String> {
    listing
        .split(|byte| *byte == 0)
        .filter(|field| !field.is_empty())
        .map(|field| String::from_utf8_lossy(field).into_owned())
}

pub fn tracked_files(dir: &Path) -> Result<Vec<String>> {
    Ok(fields(&output(command(dir).args([
        "ls-files",
        "-z",
        "--cached",
        "--recurse-submodules",
    ]))?)
    .collect())
}

/// Without those that git ignores.
pub fn untracked_files(dir: &Path) -> Result<Vec<String>> {
    Ok(fields(&output(command(dir).args([
        "ls-files",
        "-z",
        "--others",
        "--exclude-standard",
    ]))?)
    .collect())
}

fn commit(dir: &Path, name: &str) -> Option<String> {
    line(command(dir).args([
        "rev-parse",
        "--verify",
        "--quiet",
        "--end-of-options",
        &format!("{name}^{{commit}}"),
    ]))
    .ok()
}

pub fn head(dir: &Path) -> Option<String> {
    commit(dir, "HEAD")
}

/// Where `HEAD` left `base`, or the default branch.
pub fn merge_base(dir: &Path, base: Option<&str>) -> Result<String> {
    line(command(dir).args(["rev-parse", "--git-dir"])).context(Problem::misuse(
        format!("cannot find what changed in {}", dir.display()),
        "run in a git checkout, or name functions with `--target FILE::NAME`",
    ))?;
    let tip = match base {
        Some(base) => commit(dir, base)
            .or_else(|| commit(dir, &format!("origin/{base}")))
            .context(Problem::misuse(
                format!("the base `{base}` is not a commit of this repository"),
                "check its spelling with `git branch --all`, or fetch it first",
            ))?,
        None => [
            "origin/HEAD",
            "main",
            "master",
            "origin/main",
            "origin/master",
            "trunk",
            "develop",
        ]
        .iter()
        .find_map(|name| commit(dir, name))
        .context(Problem::misuse(
            "found no default branch to compare with",
            "name one with `--base REF`",
        ))?,
    };
    line(command(dir).args(["merge-base", "HEAD", &tip]))
        .ok()
        .context(Problem::new(
            format!(
                "HEAD has no commit in common with {}",
                base.unwrap_or("the default branch")
            ),
            "if the clone is shallow, run `git fetch --unshallow`",
        ))
}

/// From `base` to the working tree, untracked files included, with paths relative to `dir`.
pub fn changed_files(dir: &Path, base: &str) -> Result<Vec<ChangedFile>> {
    let arguments = [
        "diff",
        "--name-status",
        "-z",
        "--find-renames",
        "--relative",
        "--no-ext-diff",
        "--no-textconv",
        base,
        "--",
        "*.py",
    ];
    let listing = output(command(dir).args(arguments))?;
    let mut fields = fields(&listing);
    let mut changes = Vec::new();
    while let (Some(status), Some(path)) = (fields.next(), fields.next()) {
        let (old, new) = match &status[..1] {
            "A" => (None, Some(path)),
            "D" => (Some(path), None),
            "R" | "C" => (Some(path), fields.next()),
            _ => (Some(path.clone()), Some(path)),
        };
        changes.push(ChangedFile { old, new });
    }
    changes.extend(untracked_files(dir)?.into_iter().map(|path| ChangedFile {
        old: None,
        new: Some(path),
    }));
    Ok(changes)
}

/// The regular files under `dir` in a commit.
pub fn files_at(dir: &Path, commit: &str) -> Result<Vec<String>> {
    let listing = output(command(dir).args(["ls-tree", "-r", "-z", commit]))?;
    let files = fields(&listing).filter(|entry| entry.starts_with("100"));
    Ok(files
        .filter_map(|entry| Some(entry.split_once('\t')?.1.to_owned()))
        .collect())
}

/// The content of each path in a commit, read by one git process. No filter is applied.
pub fn read_at(dir: &Path, commit: &str, paths: &[String]) -> Result<Vec<Option<Vec<u8>>>> {
    let mut git = command(dir)
        .args(["cat-file", "--batch"])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()?;
    let mut input = git.stdin.take().context("git has no input")?;
    // A path with a line break would be read as two; under its escaped name it is simply missing.
    let names: String = paths
        .iter()
        .map(|path| format!("{commit}:./{}\n", path.replace('\n', "\\n")))
        .collect();
    let writer = std::thread::spawn(move || input.write_all(names.as_bytes()));
    let finished = git.wait_with_output()?;
    if !finished.status.success() || writer.join().is_err() {
        bail!("git cannot read the files of {commit}");
    }
    let mut stream = &finished.stdout[..];
    let mut read_one = || -> Result<Option<Vec<u8>>> {
        let mut header = String::new();
        stream.read_line(&mut header)?;
        let Some(size) = header
            .split_whitespace()
            .last()
            .and_then(|size| size.parse::<usize>().ok())
        else {
            return Ok(None);
        };
        let mut content = vec![0; size + 1];
        stream.read_exact(&mut content)?;
        content.pop();
        Ok(Some(content))
    };
    paths.iter().map(|_| read_one()).collect()
}
