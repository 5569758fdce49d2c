//! The routes of GitHub's API that Gitea has too.

use anyhow::Result;
use http::Method;
use serde_json::json;

use super::wire;
use crate::config;
use crate::forge::client::{Client, Refused, segment};
use crate::forge::extras::DEFAULTS_REPOSITORY;
use crate::forge::{Account, Comment, Description, Edit};

pub struct Rest {
    pub client: Client,
    /// `/repos/OWNER/NAME`.
    pub root: String,
    pub owner: String,
    pub login: String,
}

impl Rest {
    pub fn path(&self, rest: impl std::fmt::Display) -> String {
        format!("{}/{rest}", self.root)
    }

    pub fn pull_request(&self, number: u64) -> Result<wire::PullRequest> {
        self.client.get(&self.path(format!("pulls/{number}")), &[])
    }

    /// The newest first, which is the order that both forges list in by default.
    pub fn pull_requests(
        &self,
        query: &[(&str, &str)],
        after: u64,
    ) -> Result<Vec<wire::PullRequest>> {
        let query = [&[("state", "all")], query].concat();
        let is_newer = |found: &wire::PullRequest| found.number > after;
        self.client.list(&self.path("pulls"), &query, is_newer)
    }

    pub fn open_pull_request(
        &self,
        head: &str,
        base: &str,
        text: &Description,
    ) -> Result<wire::PullRequest> {
        let fields = json!({"head": head, "base": base, "title": text.title, "body": text.body});
        self.client.send(Method::POST, &self.path("pulls"), &fields)
    }

    pub fn edit_pull_request(&self, number: u64, edit: Edit<'_>) -> Result<()> {
        let fields = match edit {
            Edit::Describe(text) => json!({"title": text.title, "body": text.body}),
            Edit::Retarget { base } => json!({"base": base}),
            Edit::Close { body } => json!({"state": "closed", "body": body}),
        };
        let path = self.path(format!("pulls/{number}"));
        self.client.write(Method::PATCH, &path, &fields)
    }

    pub fn own_comments(&self, number: u64) -> Result<Vec<Comment>> {
        let path = self.path(format!("issues/{number}/comments"));
        let comments: Vec<wire::Comment> = self.client.list(&path, &[], |_| true)?;
        let own = |comment: wire::Comment| comment.if_by(&self.login);
        Ok(comments.into_iter().filter_map(own).collect())
    }

    pub fn add_comment(&self, number: u64, body: &str) -> Result<()> {
        let path = self.path(format!("issues/{number}/comments"));
        self.client
            .write(Method::POST, &path, &json!({"body": body}))
    }

    pub fn edit_comment(&self, comment: u64, body: &str) -> Result<()> {
        let path = self.path(format!("issues/comments/{comment}"));
        self.client
            .write(Method::PATCH, &path, &json!({"body": body}))
    }

    pub fn react(&self, comment: u64) -> Result<()> {
        let path = self.path(format!("issues/comments/{comment}/reactions"));
        self.client
            .write(Method::POST, &path, &json!({"content": "eyes"}))
    }

    /// `client` is one that may read them.
    pub fn owners_defaults(&self, client: &Client) -> Result<Option<Vec<u8>>> {
        let (owner, file) = (&self.owner, config::FILE_NAME);
        client.file(
            &format!("/repos/{owner}/{DEFAULTS_REPOSITORY}/contents/{file}"),
            &[],
        )
    }

    pub fn add_labels(&self, number: u64, labels: &[String]) -> Result<()> {
        let path = self.path(format!("issues/{number}/labels"));
        self.client
            .write(Method::POST, &path, &json!({"labels": labels}))
    }

    pub fn request_review(&self, number: u64, logins: &[String]) -> Result<()> {
        let path = self.path(format!("pulls/{number}/requested_reviewers"));
        self.client
            .write(Method::POST, &path, &json!({"reviewers": logins}))
    }

    pub fn may_write(&self, account: &Account) -> Result<bool> {
        let path = self.path(format!(
            "collaborators/{}/permission",
            segment(&account.login)
        ));
        match self.client.get::<wire::Permission>(&path, &[]) {
            Err(error) if Refused::has_status(&error, 404) => Ok(false),
            answer => Ok(answer?.is_write()),
        }
    }
}
