//! The one commit on a follow-up's branch. It is built in the index, so no file from the
//! repository is ever checked out next to the token.

use std::io::{Seek, Write};
use std::path::Path;

use anyhow::Result;

use super::vet;
use crate::git;
use crate::report::TestFile;

const NAME: &str = "TestDecision";
const EMAIL: &str = "bot@testdecision.invalid";

/// A commit that adds `files` to `parent`.
pub fn create(
    repository: &Path,
    parent: &str,
    files: &[TestFile],
    message: &str,
) -> Result<String> {
    let git = || git::command(repository);
    let listing = git::output(git().args(["ls-tree", "-r", "-z", "--name-only", parent]))?;
    let listing = String::from_utf8_lossy(&listing);
    vet::only_new(files, &listing.split('\0').collect::<Vec<_>>())?;

    git::output(git().args(["read-tree", parent]))?;
    for file in files {
        let mut content = tempfile::tempfile()?;
        content.write_all(file.content.as_bytes())?;
        content.rewind()?;
        let blob = git::line(git().args(["hash-object", "-w", "--stdin"]).stdin(content))?;
        let entry = format!("100644,{blob},{}", file.path);
        git::output(git().args(["update-index", "--add", "--cacheinfo", &entry]))?;
    }
    let tree = git::line(git().arg("write-tree"))?;
    git::line(
        git()
            .args(["commit-tree", "--no-gpg-sign", &tree])
            .args(["-p", parent, "-m", message])
            .envs([("GIT_AUTHOR_NAME", NAME), ("GIT_COMMITTER_NAME", NAME)])
            .envs([("GIT_AUTHOR_EMAIL", EMAIL), ("GIT_COMMITTER_EMAIL", EMAIL)]),
    )
}

/// Amending or rebasing keeps the author but changes the committer.
pub fn is_ours(repository: &Path, commit: &str) -> Result<bool> {
    let committers = headers(repository, commit, &["committer "])?;
    Ok(committers.concat().contains(&format!("<{EMAIL}>")))
}

/// Whether the two commits make the same change to the same parent.
pub fn are_alike(repository: &Path, one: &str, other: &str) -> Result<bool> {
    let keys = ["tree ", "parent "];
    Ok(headers(repository, one, &keys)? == headers(repository, other, &keys)?)
}

/// Reads the raw object, because `git log` hides the parents of a shallow commit.
fn headers(repository: &Path, commit: &str, keys: &[&str]) -> Result<Vec<String>> {
    let object = git::line(git::command(repository).args(["cat-file", "commit", commit]))?;
    Ok(object
        .lines()
        .take_while(|line| !line.is_empty())
        .filter(|line| keys.iter().any(|key| line.starts_with(key)))
        .map(str::to_owned)
        .collect())
}
