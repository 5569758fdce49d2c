//! A pull request's code, in a temporary folder that holds no credential.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::config::{self, Config};
use crate::error::Problem;
use crate::forge::{Dialect, PullRequest};
use crate::git::remote::{History, Remote};
use crate::git::scratch::Scratch;
use crate::git::{self, history};
use crate::project::join;

/// Fetches a pull request's head and gives it. The API learns of a push later than git does.
pub fn fetch_head(
    remote: &Remote,
    repository: &Path,
    pull_request: &PullRequest,
    dialect: &Dialect,
    history: History,
) -> Result<Option<String>> {
    let branch = &pull_request.head_branch;
    if pull_request.is_from_fork {
        remote
            .fetch_ref(repository, &dialect.head_ref(pull_request.number), history)
            .map(Some)
    } else if remote.tip(repository, branch)?.is_some() {
        remote.fetch(repository, branch, history).map(Some)
    } else {
        Ok(None)
    }
}

pub struct Checkout {
    scratch: Scratch,
    /// Where the project lies in the repository.
    folder: String,
}

impl Checkout {
    /// `like` is any commit of the repository.
    pub fn new(like: &str, folder: &str) -> Result<Self> {
        Ok(Self {
            scratch: Scratch::new(like)?,
            folder: folder.to_owned(),
        })
    }

    pub fn repository(&self) -> &Path {
        self.scratch.path()
    }

    /// Puts the files of `commit` in place, and gives the project's root.
    pub fn switch_to(&self, commit: &str) -> Result<PathBuf> {
        git::output(
            git::command(self.repository())
                // Otherwise the repository's `.lfsconfig` picks a server for this host to call.
                .env("GIT_LFS_SKIP_SMUDGE", "1")
                .args(["checkout", "--quiet", "--force", "--detach", commit]),
        )?;
        let top = self.repository().canonicalize()?;
        let root = top.join(&self.folder).canonicalize().ok();
        // The pull request could have made it a link to this machine's files.
        root.filter(|root| *root == top.join(&self.folder)).context(Problem::misuse(
            format!("the repository has no folder {}", self.folder),
            "give the project's folder relative to the repository's root, and not through a link",
        ))
    }

    pub fn changes_python(&self, base: &str, head: &str) -> Result<bool> {
        let start = git::line(git::command(self.repository()).args(["merge-base", base, head]))?;
        let paths = history::paths_between(self.repository(), &start, head)?;
        Ok(paths
            .iter()
            .any(|path| path.ends_with(".py") && crate::project::is_within(path, &self.folder)))
    }

    /// The caller takes them from the base branch, so that a pull request cannot change its own.
    pub fn config_at(&self, commit: &str) -> Result<Config> {
        let git = || git::command(self.repository());
        let path = join(&self.folder, config::FILE_NAME);
        let entry = git::line(git().args(["ls-tree", "--long", commit, "--", &path]))?;
        match entry.split_whitespace().collect::<Vec<_>>()[..] {
            [] => Ok(Config::default()),
            ["100644" | "100755", _, blob, size, ..] => {
                Config::check_size(size.parse()?)?;
                Config::parse(&git::output(git().args(["cat-file", "blob", blob]))?)
            }
            _ => Err(Problem::misuse(
                format!("{path} on the base branch is not a file"),
                "replace the link or folder with a plain file",
            )
            .into()),
        }
    }
}
