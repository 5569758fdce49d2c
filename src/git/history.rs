//! What a working tree holds, and how it differs from an earlier commit.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::{command, line, output, unfiltered};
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

pub fn commit(dir: &Path, name: &str) -> Option<String> {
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

pub fn is_commit_id(text: &str) -> bool {
    matches!(text.len(), 40 | 64) && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

pub fn is_shallow(dir: &Path) -> bool {
    line(command(dir).args(["rev-parse", "--is-shallow-repository"])).is_ok_and(|is| is == "true")
}

/// A commit counts as its own ancestor.
pub fn is_ancestor(dir: &Path, older: &str, newer: &str) -> bool {
    output(command(dir).args([
        "merge-base",
        "--is-ancestor",
        "--end-of-options",
        older,
        newer,
    ]))
    .is_ok()
}

/// Those of the commits after `base`, the oldest first.
pub(crate) fn messages_since(dir: &Path, base: &str) -> String {
    let options = [
        "log",
        "--reverse",
        "--max-count=200",
        "--no-show-signature",
        "--format=%B",
        "--end-of-options",
    ];
    let messages = output(
        command(dir)
            .args(options)
            .args([&format!("{base}..HEAD"), "--"]),
    );
    String::from_utf8_lossy(&messages.unwrap_or_default()).into_owned()
}

/// The paths that differ between two commits.
pub fn paths_between(dir: &Path, older: &str, newer: &str) -> Result<Vec<String>> {
    let options = [
        "diff",
        "--name-only",
        "-z",
        "--no-renames",
        "--end-of-options",
    ];
    Ok(fields(&output(
        command(dir).args(options).args([older, newer, "--"]),
    )?)
    .collect())
}

/// Every file, link and submodule of a commit.
pub fn entries_at(dir: &Path, commit: &str) -> Result<Vec<String>> {
    let listing = output(command(dir).args(["ls-tree", "-r", "-z", "--name-only", commit]))?;
    Ok(fields(&listing).collect())
}

pub fn top_folder(dir: &Path) -> Option<PathBuf> {
    let top = line(command(dir).args(["rev-parse", "--show-toplevel"])).ok()?;
    Path::new(&top).canonicalize().ok()
}

pub fn latest_tag(dir: &Path) -> Option<String> {
    line(command(dir).args(["describe", "--tags", "--abbrev=0"])).ok()
}

/// Where `HEAD` left `base`, or the default branch. A shallow clone is deepened until it shows that.
pub fn merge_base(dir: &Path, base: Option<&str>) -> Result<String> {
    let mut found = known_merge_base(dir, base);
    for depth in ["--deepen=50", "--deepen=1000", "--unshallow"] {
        if found.is_ok() || !is_shallow(dir) {
            break;
        }
        tracing::info!("The clone is shallow, so more of its history is fetched");
        deepen(dir, base, depth).context(Problem::new(
            format!("the clone is too shallow to show where HEAD left {}, and cannot be deepened", base.unwrap_or("the default branch")),
            "check the base's name, and clone with the whole history (`fetch-depth: 0` for actions/checkout, `GIT_DEPTH: 0` on GitLab)",
        ))?;
        found = known_merge_base(dir, base);
    }
    found
}

/// A shallow clone often holds one branch only, so the base is asked for by name.
fn deepen(dir: &Path, base: Option<&str>, depth: &str) -> Result<()> {
    let fetch = |wanted: &[&str]| {
        let options = [
            "fetch",
            "--quiet",
            "--no-tags",
            "--no-recurse-submodules",
            depth,
            "--end-of-options",
            "origin",
        ];
        output(command(dir).args(options).args(wanted)).map(drop)
    };
    let name = base.map_or("HEAD", |base| base.strip_prefix("origin/").unwrap_or(base));
    let wanted = match name {
        _ if is_commit_id(name) => name.to_owned(),
        // Such as `HEAD~2`, which only needs a longer history.
        _ if name.contains(['~', '^', ':']) => return fetch(&[]),
        _ => format!("+{name}:refs/remotes/origin/{name}"),
    };
    // Not every server hands out a commit by its id, and HEAD may be a commit of our own.
    fetch(&[&wanted, &head(dir).unwrap_or_default()]).or_else(|_| fetch(&[&wanted]))
}

fn known_merge_base(dir: &Path, base: Option<&str>) -> Result<String> {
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
            "name the branch that this one was started from with `--base REF`",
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
        "--ignore-submodules=all",
        base,
        "--",
        "*.py",
    ];
    let listing = output(unfiltered(dir).args(arguments))?;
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
