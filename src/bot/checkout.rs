//! A pull request's code, in a temporary folder that holds no credential.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::error::Problem;
use crate::forge::{Dialect, PullRequest};
use crate::git::remote::{History, Remote};
use crate::git::scratch::Scratch;
use crate::git::{self, blobs, history};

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

/// A pull request whose code has been fetched.
pub struct Fetched {
    pub pull_request: PullRequest,
    pub checkout: Checkout,
    /// The tip of the base branch.
    pub base: String,
    pub head: String,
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

    /// Takes whole histories, so that the merge base is there however old it is. `None` if the
    /// branch is gone, or no longer holds the commit `wanted`.
    pub fn fetch(
        self,
        remote: &Remote,
        dialect: &Dialect,
        pull_request: PullRequest,
        wanted: Option<&str>,
    ) -> Result<Option<Fetched>> {
        let repository = self.repository();
        let base = remote.fetch(repository, &pull_request.base_branch, History::Whole)?;
        let tip = fetch_head(remote, repository, &pull_request, dialect, History::Whole)?;
        let head = match wanted {
            Some(wanted) => tip
                .filter(|tip| {
                    history::is_commit_id(wanted) && history::is_ancestor(repository, wanted, tip)
                })
                .map(|_| wanted.to_owned()),
            None => tip,
        };
        head.iter()
            .chain([&base])
            .try_for_each(|commit| blobs::check_size(repository, commit))?;
        Ok(head.map(|head| Fetched {
            pull_request,
            checkout: self,
            base,
            head,
        }))
    }

    pub fn first_commit(&self, tip: &str) -> Result<String> {
        git::line(git::command(self.repository()).args([
            "rev-list",
            "--first-parent",
            "--max-parents=0",
            tip,
        ]))
    }

    /// Puts the files of `commit` in place, and gives the project's root.
    pub fn switch_to(&self, commit: &str) -> Result<PathBuf> {
        blobs::check_size(self.repository(), commit)?;
        git::output(
            git::unfiltered(self.repository())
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
}
