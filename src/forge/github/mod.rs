//! github.com and GitHub Enterprise Server.

mod app;
mod client;
pub mod webhook;
mod wire;

use anyhow::Result;
use http::StatusCode;
use secrecy::{ExposeSecret, SecretString};
use serde_json::json;

pub use app::App;
pub use client::ApiUrl;

use super::{Comment, Description, Forge, PullRequest};
use crate::error::Problem;
use crate::git::remote::{Remote, TransferFailed};
use client::{Client, Credential, Refused};

const ACTIONS_LOGIN: &str = "github-actions[bot]";

pub struct GitHub {
    client: Client,
    token: SecretString,
    login: String,
    owner: String,
    name: String,
}

impl GitHub {
    /// `login` is the account that `token` writes as. GitHub is asked when it is not given.
    pub fn new(
        api: &ApiUrl,
        repository: &str,
        token: SecretString,
        login: Option<String>,
    ) -> Result<Self> {
        let (owner, name) = split_repository(repository).ok_or_else(|| {
            Problem::misuse(
                format!("`{repository}` is not a repository's name"),
                "write it as OWNER/NAME",
            )
        })?;
        let token = token.expose_secret().trim();
        if token.is_empty() || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(Problem::misuse(
                "the token is empty or has characters that no token has",
                "copy it again",
            )
            .into());
        }
        let token = SecretString::from(token);
        let client = Client::new(api, Credential::Token(token.clone()))?;
        let login = match login {
            Some(login) => login,
            None => login_of(&client)?,
        };
        Ok(Self {
            client,
            token,
            login,
            owner: owner.to_owned(),
            name: name.to_owned(),
        })
    }

    /// Reads what publishing reads. Only a write could show that the token may write.
    pub fn check_access(&self) -> Result<()> {
        self.pull_requests_from("testdecision").map(drop)
    }

    fn path(&self, rest: &str) -> String {
        format!("/repos/{}/{}/{rest}", self.owner, self.name)
    }
}

/// Whether a write has failed because the token may only read, as a workflow's may on a fork.
pub fn is_read_only(error: &anyhow::Error) -> bool {
    let is_denied = |refused: &Refused| {
        refused.status == StatusCode::FORBIDDEN && refused.message.contains("not accessible")
    };
    error.downcast_ref().is_some_and(is_denied)
        || error.downcast_ref().is_some_and(TransferFailed::is_denied)
}

fn split_repository(repository: &str) -> Option<(&str, &str)> {
    let is_name = |part: &str| {
        !matches!(part, "" | "." | "..")
            && part
                .chars()
                .all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
    };
    repository
        .split_once('/')
        .filter(|(owner, name)| is_name(owner) && is_name(name))
}

fn login_of(client: &Client) -> Result<String> {
    // A workflow's token belongs to no user, and may not ask who it is.
    let is_workflow_token = |refused: &Refused| {
        refused.status == StatusCode::FORBIDDEN && refused.message.contains("integration")
    };
    match client.get::<wire::User>("/user") {
        Ok(user) => Ok(user.login),
        Err(error) if error.downcast_ref().is_some_and(is_workflow_token) => {
            Ok(ACTIONS_LOGIN.to_owned())
        }
        Err(error) => Err(error),
    }
}

impl Forge for GitHub {
    fn pull_request(&self, number: u64) -> Result<PullRequest> {
        let found: wire::PullRequest = self.client.get(&self.path(&format!("pulls/{number}")))?;
        Ok(found.seen_by(Some(&self.login)))
    }

    fn pull_requests_from(&self, branch: &str) -> Result<Vec<PullRequest>> {
        let head = format!("{}:{branch}", self.owner);
        let query = [("state", "all"), ("head", &head)];
        let found: Vec<wire::PullRequest> = self.client.list(&self.path("pulls"), &query)?;
        Ok(found
            .into_iter()
            .map(|found| found.seen_by(Some(&self.login)))
            // GitHub lists everything when it does not recognise the owner, as after a rename.
            .filter(|found| found.head_branch == branch && !found.is_from_fork)
            .collect())
    }

    fn open_pull_request(&self, head: &str, base: &str, text: &Description) -> Result<PullRequest> {
        let opened: wire::PullRequest = self.client.post(
            &self.path("pulls"),
            &json!({"head": head, "base": base, "title": text.title, "body": text.body}),
        )?;
        Ok(opened.seen_by(Some(&self.login)))
    }

    fn describe_pull_request(&self, number: u64, text: &Description) -> Result<()> {
        self.client.patch(
            &self.path(&format!("pulls/{number}")),
            &json!({"title": text.title, "body": text.body}),
        )
    }

    fn close_pull_request(&self, number: u64, body: &str) -> Result<()> {
        self.client.patch(
            &self.path(&format!("pulls/{number}")),
            &json!({"state": "closed", "body": body}),
        )
    }

    fn own_comments(&self, number: u64) -> Result<Vec<Comment>> {
        let path = self.path(&format!("issues/{number}/comments"));
        let comments: Vec<wire::Comment> = self.client.list(&path, &[])?;
        Ok(comments
            .into_iter()
            .filter(|comment| wire::is_account(comment.user.as_ref(), &self.login))
            .map(|comment| Comment {
                id: comment.id,
                body: comment.body.unwrap_or_default(),
            })
            .collect())
    }

    fn add_comment(&self, number: u64, body: &str) -> Result<()> {
        let path = self.path(&format!("issues/{number}/comments"));
        let _: wire::Comment = self.client.post(&path, &json!({"body": body}))?;
        Ok(())
    }

    fn edit_comment(&self, _number: u64, comment: u64, body: &str) -> Result<()> {
        let path = self.path(&format!("issues/comments/{comment}"));
        self.client.patch(&path, &json!({"body": body}))
    }

    fn remote(&self, pull_request: &PullRequest) -> Result<Remote> {
        Remote::new(
            &pull_request.clone_url,
            "x-access-token",
            self.token.clone(),
        )
    }

    fn max_text_bytes(&self) -> usize {
        65_536
    }

    fn ci_advice(&self) -> Option<&'static str> {
        (self.login == ACTIONS_LOGIN).then_some(
            "GitHub does not start workflows by itself for a pull request that a workflow opened. \
             Approve the waiting runs, or close and reopen this pull request.",
        )
    }
}
