//! What the bot needs from a code host. Every call blocks, and no write is repeated by itself.

mod client;
mod event;
pub(crate) mod extras;
pub mod gitea;
pub mod github;
pub mod gitlab;
mod transport;

use std::fmt;
use std::ops::RangeInclusive;
use std::time::Duration;

use anyhow::Result;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

pub use self::client::{ApiUrl, Refused};
pub use self::event::{Delivery, Event, Happening, MAX_DELIVERY_BYTES, Remark, Webhook};
use crate::git::remote::{Remote, TransferFailed};

/// The name of our check run or commit status.
const PROGRESS_NAME: &str = "TestDecision";

/// One repository on a forge, seen through one account.
pub trait Forge {
    /// The account that it writes as.
    fn login(&self) -> &str;

    /// Whether a person may write as that account too, as with a personal token in a workflow.
    fn is_login_shared(&self) -> bool {
        false
    }

    fn dialect(&self) -> &'static Dialect;

    fn pull_request(&self, number: u64) -> Result<PullRequest>;

    /// Open and closed pull requests from a branch of this repository, the newest first. Only
    /// those with a number above `after` count.
    fn pull_requests_from(&self, branch: &str, after: u64) -> Result<Vec<PullRequest>>;

    fn open_pull_request(&self, head: &str, base: &str, text: &Description) -> Result<PullRequest>;

    fn edit_pull_request(&self, number: u64, edit: Edit<'_>) -> Result<()>;

    /// The comments that this account wrote, the oldest first.
    fn own_comments(&self, number: u64) -> Result<Vec<Comment>>;

    fn add_comment(&self, number: u64, body: &str) -> Result<()>;

    fn edit_comment(&self, number: u64, comment: u64, body: &str) -> Result<()>;

    /// Shows that a comment has been seen. Doing so twice is no error.
    fn react(&self, number: u64, comment: u64) -> Result<()>;

    fn may_write(&self, account: &Account) -> Result<bool>;

    /// Never marks the commit as failed.
    fn show_progress(&self, commit: &str, progress: Progress, text: &str) -> Result<()>;

    /// The repository that `pull_request` would be merged into.
    fn remote(&self, pull_request: &PullRequest) -> Result<Remote>;

    /// What a person must do to get CI on our pull requests, where it does not start by itself.
    fn ci_advice(&self) -> Option<&'static str> {
        None
    }

    #[doc(hidden)]
    fn extras(&self) -> &dyn extras::Extras {
        &extras::NoExtras
    }
}

/// A server's standing access to a forge.
pub trait Connector: Send + Sync {
    fn connect(&self, repository: &Repository) -> Result<Box<dyn Forge>>;

    /// Deliveries that never reached us, the oldest first, where the forge hands them out again.
    fn missed_deliveries(&self) -> Result<Vec<Delivery>> {
        Ok(Vec::new())
    }
}

/// How a forge spells things.
pub struct Dialect {
    /// The longest comment or description that it takes.
    pub max_text_bytes: usize,
    /// What goes before a pull request's number to link to it.
    pub sigil: char,
    pull_refs: &'static str,
    file_route: &'static str,
    range_infix: &'static str,
}

impl Dialect {
    /// Where the base repository keeps a pull request's head, a fork's too.
    pub fn head_ref(&self, number: u64) -> String {
        format!("refs/{}/{number}/head", self.pull_refs)
    }

    /// The page that shows `lines` of a file. `path` must be encoded for a URL.
    pub fn lines_url(
        &self,
        repository_url: &str,
        commit: &str,
        path: &str,
        lines: RangeInclusive<u32>,
    ) -> String {
        let (route, (first, last)) = (self.file_route, lines.into_inner());
        let start = format!("{repository_url}/{route}/{commit}/{path}#L{first}");
        match first == last {
            true => start,
            false => format!("{start}{}{last}", self.range_infix),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    GitHub,
    GitLab,
    Gitea,
}

impl Kind {
    pub const ALL: [Self; 3] = [Self::GitHub, Self::GitLab, Self::Gitea];
}

impl fmt::Display for Kind {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(formatter)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Repository {
    pub forge: Kind,
    /// Unlike the name, it never passes to another repository.
    pub id: u64,
    /// `owner/name`, with any subgroups between them.
    pub name: String,
    /// The GitHub App installation that grants access.
    pub installation: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Account {
    pub id: u64,
    #[serde(alias = "username")]
    pub login: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PullRequest {
    pub number: u64,
    pub url: String,
    pub body: String,
    pub state: State,
    pub is_draft: bool,
    pub is_from_fork: bool,
    /// Opened by the account that we write as.
    pub is_ours: bool,
    pub labels: Vec<String>,
    pub head_branch: String,
    pub head_commit: String,
    /// By the forge's clock, the head has not moved since then.
    pub settled_at: Option<Timestamp>,
    pub base_branch: String,
    pub clone_url: String,
}

impl PullRequest {
    /// The base repository's page.
    pub fn repository_url(&self) -> &str {
        let url = &self.clone_url;
        url.strip_suffix(".git").unwrap_or(url)
    }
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

#[derive(Clone, Copy)]
pub enum Edit<'a> {
    Describe(&'a Description),
    Retarget { base: &'a str },
    Close { body: &'a str },
}

#[derive(Clone, Debug)]
pub struct Comment {
    pub id: u64,
    pub body: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    Running,
    Finished,
    /// Cancelled or failed.
    Abandoned,
}

/// The forge gave no usable answer. A write may or may not have taken effect.
#[derive(Debug, thiserror::Error)]
#[error("{cause}")]
pub struct Unavailable {
    pub cause: String,
    /// How long a rate limit lasts.
    pub retry_after: Option<Duration>,
}

/// Whether the forge knows the token and does not let it do this.
pub fn is_forbidden(error: &anyhow::Error) -> bool {
    Refused::has_status(error, 403) || error.downcast_ref().is_some_and(TransferFailed::is_denied)
}
