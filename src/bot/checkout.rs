//! A pull request's code, in a temporary folder that holds no credential.

use std::path::Path;

use anyhow::{Context, Result};
use tempfile::TempDir;

use crate::config::{self, Config};
use crate::error::Problem;
use crate::forge::PullRequest;
use crate::git;
use crate::git::remote::{History, Remote};

pub fn empty_repository() -> Result<TempDir> {
    let folder = TempDir::with_prefix("testdecision-").context("cannot make a temporary folder")?;
    git::output(git::command(folder.path()).args(["init", "--quiet", "--template="]))?;
    Ok(folder)
}

pub struct Checkout {
    folder: TempDir,
    pub head: String,
    /// The tip of the base branch.
    pub base: String,
}

impl Checkout {
    /// Takes whole histories, so that the merge base is there however old it is.
    pub fn fetch(remote: &Remote, pull_request: &PullRequest) -> Result<Self> {
        let folder = empty_repository()?;
        let base = remote.fetch(folder.path(), &pull_request.base_branch, History::Whole)?;
        let head = remote.fetch(folder.path(), &pull_request.head_branch, History::Whole)?;
        git::output(
            git::command(folder.path())
                // Otherwise the repository's `.lfsconfig` picks a server for this host to call.
                .env("GIT_LFS_SKIP_SMUDGE", "1")
                .args(["checkout", "--quiet", "--detach", &head]),
        )?;
        Ok(Self { folder, head, base })
    }

    pub fn path(&self) -> &Path {
        self.folder.path()
    }

    pub fn changes_python(&self) -> Result<bool> {
        let range = format!("{}...{}", self.base, self.head);
        let arguments = ["diff", "--name-only", "--no-renames", &range, "--", "*.py"];
        Ok(!git::output(git::command(self.path()).args(arguments))?.is_empty())
    }

    /// Settings come from the base branch, so that a pull request cannot change its own.
    pub fn base_config(&self) -> Result<Config> {
        let git = || git::command(self.path());
        let entry = git::line(git().args(["ls-tree", &self.base, config::FILE_NAME]))?;
        match entry.split_whitespace().collect::<Vec<_>>()[..] {
            [] => Ok(Config::default()),
            ["100644" | "100755", _, blob, _] => {
                Config::parse(&git::output(git().args(["cat-file", "blob", blob]))?)
            }
            _ => Err(Problem::misuse(
                format!("{} on the base branch is not a file", config::FILE_NAME),
                "replace the link or folder with a plain file",
            )
            .into()),
        }
    }
}
