//! The few fields that we read from GitHub's JSON, which Gitea's follows. All others may come and go.

use serde::Deserialize;

use crate::forge::event::time;
use crate::forge::extras::About;
use crate::forge::{self, Account, Happening, Remark, State};

#[derive(Deserialize)]
pub struct User {
    #[serde(default)]
    pub id: i64,
    pub login: String,
}

/// A deleted account has no user, and case does not count in a login.
fn is_account(user: Option<&User>, login: &str) -> bool {
    user.is_some_and(|user| user.login.eq_ignore_ascii_case(login))
}

#[derive(Deserialize)]
pub struct Comment {
    id: u64,
    user: Option<User>,
    body: Option<String>,
    created_at: Option<String>,
}

impl Comment {
    pub fn if_by(self, login: &str) -> Option<forge::Comment> {
        is_account(self.user.as_ref(), login).then(|| forge::Comment {
            id: self.id,
            body: self.body.unwrap_or_default(),
        })
    }

    pub fn into_happening(self, head: Option<String>) -> Option<Happening> {
        let User { id, login } = self.user?;
        let written_at = self.created_at.as_deref().and_then(time);
        Some(Happening::Commented(Remark {
            id: self.id,
            author: Account {
                id: id.try_into().ok()?,
                login,
            },
            body: self.body?,
            written_at: written_at.map(|time| time.as_second()),
            head,
        }))
    }
}

#[derive(Deserialize)]
pub struct PullRequest {
    pub number: u64,
    html_url: String,
    state: String,
    merged_at: Option<String>,
    closed_at: Option<String>,
    title: Option<String>,
    updated_at: Option<String>,
    draft: Option<bool>,
    body: Option<String>,
    user: Option<User>,
    labels: Option<Vec<Label>>,
    pub head: Head,
    base: Base,
}

#[derive(Deserialize)]
struct Label {
    name: String,
}

#[derive(Deserialize)]
pub struct Head {
    #[serde(rename = "ref")]
    pub branch: String,
    pub label: Option<String>,
    pub sha: String,
    /// Absent once a fork is deleted.
    repo: Option<Source>,
}

#[derive(Deserialize)]
struct Source {
    id: u64,
    /// A number in some deliveries.
    #[serde(default)]
    pushed_at: serde_json::Value,
}

#[derive(Deserialize)]
struct Base {
    #[serde(rename = "ref")]
    branch: String,
    repo: Repository,
}

#[derive(Deserialize)]
pub struct Id {
    pub id: u64,
}

#[derive(Deserialize)]
pub struct Repository {
    pub id: u64,
    pub full_name: String,
    clone_url: String,
}

#[derive(Deserialize)]
pub struct Action {
    pub action: String,
}

#[derive(Deserialize)]
pub struct Issue {
    pub number: u64,
    /// Null or absent on a plain issue.
    #[serde(default)]
    pub pull_request: serde_json::Value,
}

#[derive(Deserialize)]
pub struct Permission {
    permission: String,
}

impl Permission {
    pub fn is_write(&self) -> bool {
        matches!(self.permission.as_str(), "write" | "admin" | "owner")
    }
}

impl PullRequest {
    fn is_from_fork(&self) -> bool {
        self.head.repo.as_ref().map(|repo| repo.id) != Some(self.base.repo.id)
    }

    pub fn into_change(self, is_only_labels: bool) -> Happening {
        Happening::Changed {
            is_from_fork: self.is_from_fork(),
            head: self.head.sha,
            branch: self.head.branch,
            is_only_labels,
        }
    }

    pub fn about(self) -> About {
        About {
            title: self.title.unwrap_or_default(),
            author: self.user.map(|user| user.login).unwrap_or_default(),
            closed_at: self.merged_at.or(self.closed_at).as_deref().and_then(time),
        }
    }

    pub fn seen_by(self, login: &str) -> forge::PullRequest {
        let pushed_at = (self.head.repo.as_ref()).and_then(|repo| repo.pushed_at.as_str());
        forge::PullRequest {
            // Commit dates are the author's to choose, so only the forge's own clock will do.
            settled_at: pushed_at.or(self.updated_at.as_deref()).and_then(time),
            is_from_fork: self.is_from_fork(),
            number: self.number,
            url: self.html_url,
            body: self.body.unwrap_or_default(),
            state: match (self.state.as_str(), self.merged_at) {
                ("open", _) => State::Open,
                (_, Some(_)) => State::Merged,
                (_, None) => State::Closed,
            },
            is_draft: self.draft.unwrap_or(false),
            is_ours: is_account(self.user.as_ref(), login),
            labels: Vec::from_iter(self.labels.into_iter().flatten().map(|label| label.name)),
            head_branch: self.head.branch,
            head_commit: self.head.sha,
            base_branch: self.base.branch,
            clone_url: self.base.repo.clone_url,
        }
    }
}
