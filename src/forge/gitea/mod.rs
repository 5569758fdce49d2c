//! Gitea and Forgejo.

pub mod webhook;

use anyhow::{Context, Result};
use http::Method;
use secrecy::SecretString;
use serde_json::json;

use super::client::{Credentials, Service, repository_path, segment};
use super::github::rest::Rest;
use super::github::wire;
use super::{
    Account, ApiUrl, Comment, Connector, Description, Dialect, Edit, Forge, PROGRESS_NAME,
    Progress, PullRequest, Repository, is_forbidden,
};
use crate::error::Problem;
use crate::git::remote::Remote;

const SERVICE: Service = Service {
    name: "Gitea",
    token_header: "authorization",
    token_prefix: "token ",
    page_size: ("limit", "50"),
    bad_token_hint: "check the token",
    access_hint: "give the token the scopes write:repository, write:issue and read:user, and add its account to the repository",
};

const DIALECT: Dialect = Dialect {
    // What a TEXT column holds on MySQL.
    max_text_bytes: 65_535,
    sigil: '#',
    pull_refs: "pull",
    file_route: "src/commit",
    range_infix: "-L",
};

/// An account's access token.
pub struct Access(Credentials);

impl Access {
    pub fn new(api: ApiUrl, token: SecretString) -> Self {
        Self(Credentials::new(api.or_at("/api/v1"), token))
    }

    pub fn open(&self, repository: &str) -> Result<Gitea> {
        let (root, _) = repository_path(repository)?;
        let client = self.0.client(&SERVICE)?;
        let wire::User { login, .. } = client.get("/user", &[])?;
        Ok(Gitea(Rest {
            client,
            root,
            login,
        }))
    }
}

impl Connector for Access {
    fn connect(&self, repository: &Repository) -> Result<Box<dyn Forge>> {
        Ok(Box::new(self.open(&repository.name)?))
    }
}

pub struct Gitea(Rest);

/// Once a branch is deleted, only the label still holds its name.
fn with_branch(mut pull_request: wire::PullRequest) -> wire::PullRequest {
    let head = &mut pull_request.head;
    if let Some(label) = head
        .label
        .take()
        .filter(|_| head.branch.starts_with("refs/"))
    {
        head.branch = label;
    }
    pull_request
}

impl Forge for Gitea {
    fn login(&self) -> &str {
        &self.0.login
    }

    fn dialect(&self) -> &'static Dialect {
        &DIALECT
    }

    fn pull_request(&self, number: u64) -> Result<PullRequest> {
        Ok(with_branch(self.0.pull_request(number)?).seen_by(self.login()))
    }

    /// Gitea cannot filter by branch.
    fn pull_requests_from(&self, branch: &str, after: u64) -> Result<Vec<PullRequest>> {
        let newer = self.0.pull_requests(&[], after)?.into_iter();
        Ok(newer
            .map(|found| with_branch(found).seen_by(self.login()))
            .filter(|found| found.head_branch == branch && !found.is_from_fork)
            .collect())
    }

    fn open_pull_request(&self, head: &str, base: &str, text: &Description) -> Result<PullRequest> {
        Ok(self
            .0
            .open_pull_request(head, base, text)?
            .seen_by(self.login()))
    }

    fn edit_pull_request(&self, number: u64, edit: Edit<'_>) -> Result<()> {
        self.0.edit_pull_request(number, edit)
    }

    fn own_comments(&self, number: u64) -> Result<Vec<Comment>> {
        self.0.own_comments(number)
    }

    fn add_comment(&self, number: u64, body: &str) -> Result<()> {
        self.0.add_comment(number, body)
    }

    fn edit_comment(&self, _number: u64, comment: u64, body: &str) -> Result<()> {
        self.0.edit_comment(comment, body)
    }

    fn react(&self, _number: u64, comment: u64) -> Result<()> {
        self.0.react(comment)
    }

    fn may_write(&self, account: &Account) -> Result<bool> {
        match self.0.may_write(account) {
            Err(error) if is_forbidden(&error) => Err(error).context(Problem::new(
                format!("Gitea does not say whether {} may write", account.login),
                format!("make {} an administrator of the repository", self.login()),
            )),
            answer => answer,
        }
    }

    fn show_progress(&self, commit: &str, progress: Progress, text: &str) -> Result<()> {
        // Every other final state counts against the commit.
        let state = match progress {
            Progress::Running => "pending",
            Progress::Finished | Progress::Abandoned => "success",
        };
        let status = json!({"state": state, "context": PROGRESS_NAME, "description": text});
        let path = self.0.path(format!("statuses/{}", segment(commit)));
        self.0.client.write(Method::POST, &path, &status)
    }

    fn remote(&self, pull_request: &PullRequest) -> Result<Remote> {
        Remote::new(&pull_request.clone_url, "oauth2", self.0.client.token())
    }
}
