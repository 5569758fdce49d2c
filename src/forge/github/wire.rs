//! The few fields that we read from GitHub's JSON. All others may come and go.

use serde::Deserialize;

use crate::forge::{self, State};

#[derive(Deserialize)]
pub struct User {
    pub login: String,
}

/// GitHub gives no user for a deleted account, and ignores case in logins.
pub fn is_account(user: Option<&User>, login: &str) -> bool {
    user.is_some_and(|user| user.login.eq_ignore_ascii_case(login))
}

#[derive(Deserialize)]
pub struct Comment {
    pub id: u64,
    pub user: Option<User>,
    pub body: Option<String>,
}

#[derive(Deserialize)]
pub struct PullRequest {
    number: u64,
    html_url: String,
    state: String,
    merged_at: Option<String>,
    draft: Option<bool>,
    body: Option<String>,
    user: Option<User>,
    head: Head,
    base: Base,
}

#[derive(Deserialize)]
struct Head {
    #[serde(rename = "ref")]
    branch: String,
    sha: String,
    /// Absent once a fork is deleted.
    repo: Option<Id>,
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

impl PullRequest {
    pub fn seen_by(self, login: Option<&str>) -> forge::PullRequest {
        forge::PullRequest {
            number: self.number,
            url: self.html_url,
            body: self.body.unwrap_or_default(),
            state: match (self.state.as_str(), self.merged_at) {
                ("open", _) => State::Open,
                (_, Some(_)) => State::Merged,
                (_, None) => State::Closed,
            },
            is_draft: self.draft.unwrap_or(false),
            is_from_fork: self.head.repo.map(|repo| repo.id) != Some(self.base.repo.id),
            is_ours: login.is_some_and(|login| is_account(self.user.as_ref(), login)),
            head_branch: self.head.branch,
            head_commit: self.head.sha,
            base_branch: self.base.branch,
            clone_url: self.base.repo.clone_url,
        }
    }
}
