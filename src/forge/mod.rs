//! What the bot needs from a code host. Every call blocks, and none repeats a request by itself.

pub mod github;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::git::remote::Remote;

/// One repository on a forge, seen through one short-lived credential.
pub trait Forge {
    fn pull_request(&self, number: u64) -> Result<PullRequest>;

    /// Open and closed pull requests from a branch of this repository, the newest first.
    fn pull_requests_from(&self, branch: &str) -> Result<Vec<PullRequest>>;

    fn open_pull_request(&self, head: &str, base: &str, text: &Description) -> Result<PullRequest>;

    fn describe_pull_request(&self, number: u64, text: &Description) -> Result<()>;

    /// Closes it and replaces its body, in one step.
    fn close_pull_request(&self, number: u64, body: &str) -> Result<()>;

    /// The comments that this credential's account wrote, the oldest first.
    fn own_comments(&self, number: u64) -> Result<Vec<Comment>>;

    fn add_comment(&self, number: u64, body: &str) -> Result<()>;

    fn edit_comment(&self, number: u64, comment: u64, body: &str) -> Result<()>;

    /// The repository that `pull_request` would be merged into.
    fn remote(&self, pull_request: &PullRequest) -> Result<Remote>;

    /// The longest comment or description that the forge takes.
    fn max_text_bytes(&self) -> usize;

    /// What a person must do to get CI on our pull requests, where it does not start by itself.
    fn ci_advice(&self) -> Option<&'static str>;
}

/// A server's standing access to a forge.
pub trait Connector: Send {
    /// Each call gets a new credential that is good for this repository alone.
    fn connect(&self, repository: &Repository) -> Result<Box<dyn Forge>>;
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Repository {
    /// Unlike the name, it never passes to another repository.
    pub id: u64,
    /// `owner/name`.
    pub name: String,
    /// The GitHub App installation that grants access.
    pub installation: Option<u64>,
}

/// A delivery that the bot may act on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// A pull request was opened, reopened, marked ready or pushed to.
    PullRequestUpdated {
        repository: Repository,
        pull_request: PullRequest,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PullRequest {
    pub number: u64,
    pub url: String,
    pub body: String,
    pub state: State,
    pub is_draft: bool,
    pub is_from_fork: bool,
    /// Opened by this credential's account. A delivery cannot tell, and says no.
    pub is_ours: bool,
    pub head_branch: String,
    pub head_commit: String,
    pub base_branch: String,
    pub clone_url: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Open,
    Closed,
    Merged,
}

pub struct Description {
    pub title: String,
    pub body: String,
}

pub struct Comment {
    pub id: u64,
    pub body: String,
}

/// The forge gave no usable answer. A write may or may not have taken effect.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Unavailable(pub String);
