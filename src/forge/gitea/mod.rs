//! Gitea and Forgejo.

pub mod webhook;

use anyhow::{Context, Result};
use http::Method;
use secrecy::SecretString;
use serde::Deserialize;
use serde_json::json;

use super::client::{Credentials, Service, repository_path, segment};
use super::extras::{About, Author, Extras};
use super::github::rest::Rest;
use super::github::wire;
use super::transport::Library;
use super::{
    Account, ApiUrl, Comment, Connector, Description, Dialect, Edit, Forge, PROGRESS_NAME,
    Progress, PullRequest, Repository, is_forbidden,
};
use crate::error::Problem;
use crate::git::remote::Remote;

const SERVICE: Service = Service {
    name: "Gitea",
    library: Library::Reqwest("authorization", "token "),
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

    /// The account that it writes as.
    #[cfg(feature = "server")]
    pub(crate) fn login(&self) -> Result<String> {
        Ok(self.0.client(&SERVICE)?.get::<User>("/user", &[])?.login)
    }

    pub fn open(&self, repository: &str) -> Result<Gitea> {
        let (root, owner) = repository_path(repository)?;
        let client = self.0.client(&SERVICE)?;
        let User { login, email } = client.get("/user", &[])?;
        Ok(Gitea {
            rest: Rest {
                client,
                root,
                owner,
                login,
            },
            email,
            takes_commands: false,
        })
    }
}

impl Connector for Access {
    fn connect(&self, repository: &Repository) -> Result<Box<dyn Forge>> {
        Ok(Box::new(Gitea {
            takes_commands: true,
            ..self.open(&repository.name)?
        }))
    }
}

#[derive(Deserialize)]
struct User {
    login: String,
    email: Option<String>,
}

pub struct Gitea {
    rest: Rest,
    email: Option<String>,
    takes_commands: bool,
}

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
        &self.rest.login
    }

    /// Gitea does not tell a bot's account from a person's.
    fn is_login_shared(&self) -> bool {
        true
    }

    fn dialect(&self) -> &'static Dialect {
        &DIALECT
    }

    fn pull_request(&self, number: u64) -> Result<PullRequest> {
        Ok(with_branch(self.rest.pull_request(number)?).seen_by(self.login()))
    }

    /// Gitea cannot filter by branch.
    fn pull_requests_from(&self, branch: &str, after: u64) -> Result<Vec<PullRequest>> {
        let newer = self.rest.pull_requests(&[], after)?.into_iter();
        Ok(newer
            .map(|found| with_branch(found).seen_by(self.login()))
            .filter(|found| found.head_branch == branch && !found.is_from_fork)
            .collect())
    }

    fn open_pull_request(&self, head: &str, base: &str, text: &Description) -> Result<PullRequest> {
        Ok(self
            .rest
            .open_pull_request(head, base, text)?
            .seen_by(self.login()))
    }

    fn edit_pull_request(&self, number: u64, edit: Edit<'_>) -> Result<()> {
        self.rest.edit_pull_request(number, edit)
    }

    fn own_comments(&self, number: u64) -> Result<Vec<Comment>> {
        self.rest.own_comments(number)
    }

    fn add_comment(&self, number: u64, body: &str) -> Result<()> {
        self.rest.add_comment(number, body)
    }

    fn edit_comment(&self, _number: u64, comment: u64, body: &str) -> Result<()> {
        self.rest.edit_comment(comment, body)
    }

    fn react(&self, _number: u64, comment: u64) -> Result<()> {
        self.rest.react(comment)
    }

    fn may_write(&self, account: &Account) -> Result<bool> {
        match self.rest.may_write(account) {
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
        let path = self.rest.path(format!("statuses/{}", segment(commit)));
        self.rest.client.write(Method::POST, &path, &status)
    }

    fn remote(&self, pull_request: &PullRequest) -> Result<Remote> {
        Remote::new(&pull_request.clone_url, "oauth2", self.rest.client.token())
    }

    fn extras(&self) -> &dyn Extras {
        self
    }
}

impl Extras for Gitea {
    fn takes_commands(&self) -> bool {
        self.takes_commands
    }

    fn about(&self, number: u64) -> Result<About> {
        Ok(self.rest.pull_request(number)?.about())
    }

    fn owners_defaults(&self) -> Result<Option<Vec<u8>>> {
        self.rest.owners_defaults(&self.rest.client)
    }

    fn add_labels(&self, number: u64, labels: &[String]) -> Result<()> {
        self.rest.add_labels(number, labels)
    }

    fn request_review(&self, number: u64, logins: &[String]) -> Result<()> {
        self.rest.request_review(number, logins)
    }

    fn author(&self) -> Option<Author> {
        Some(Author {
            name: self.rest.login.clone(),
            email: self.email.clone().filter(|email| !email.is_empty())?,
        })
    }
}
