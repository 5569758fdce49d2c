//! github.com and GitHub Enterprise Server.

mod app;
mod commits;
pub mod manifest;
pub(super) mod rest;
pub mod webhook;
pub(super) mod wire;

use anyhow::Result;
use http::Method;
use secrecy::SecretString;
use serde::Deserialize;
use serde_json::json;

pub use self::app::App;
use self::rest::Rest;
use super::client::{Client, Service, repository_path, segment};
use super::extras::{About, Extras, NewCommit};
use super::transport::Library;
use super::{
    Account, ApiUrl, Comment, Description, Dialect, Edit, Forge, PROGRESS_NAME, Progress,
    PullRequest, Refused,
};
use crate::git::remote::Remote;

pub const PUBLIC_API: &str = "https://api.github.com";
const ACTIONS_LOGIN: &str = "github-actions[bot]";

const SERVICE: Service = Service {
    name: "GitHub",
    library: Library::Octocrab,
    page_size: ("per_page", "100"),
    bad_token_hint: "check the token, or the App's id and private key and the clock",
    access_hint: "grant write access to Contents and Pull requests",
};

pub const DIALECT: Dialect = Dialect {
    max_text_bytes: 65_536,
    sigil: '#',
    pull_refs: "pull",
    file_route: "blob",
    range_infix: "-L",
};

type ClientSource = Box<dyn Fn() -> Result<Option<Client>>>;

pub struct GitHub {
    rest: Rest,
    takes_commands: bool,
    /// An App's token is for one repository, so it needs another to read the owner's defaults.
    client_for_defaults: Option<ClientSource>,
}

impl GitHub {
    /// `login` is the account that `token` writes as. GitHub is asked when it is not given.
    pub fn new(
        api: &ApiUrl,
        repository: &str,
        token: &SecretString,
        login: Option<String>,
    ) -> Result<Self> {
        Self::through(Client::new(&SERVICE, api, token)?, repository, login)
    }

    fn through(client: Client, repository: &str, login: Option<String>) -> Result<Self> {
        let (root, owner) = repository_path(repository)?;
        let login = login.map_or_else(|| login_of(&client), Ok)?;
        let rest = Rest {
            client,
            root,
            owner,
            login,
        };
        Ok(Self {
            rest,
            takes_commands: false,
            client_for_defaults: None,
        })
    }

    pub(crate) fn taking_commands(self) -> Self {
        Self {
            takes_commands: true,
            ..self
        }
    }

    fn unfinished_check(&self, commit: &str) -> Result<Option<u64>> {
        #[derive(Deserialize)]
        struct Listing {
            check_runs: Vec<wire::Id>,
        }

        let path = self
            .rest
            .path(format!("commits/{}/check-runs", segment(commit)));
        let query = [("check_name", PROGRESS_NAME), ("status", "in_progress")];
        let listing: Listing = self.rest.client.get(&path, &query)?;
        Ok(listing.check_runs.first().map(|check| check.id))
    }
}

fn login_of(client: &Client) -> Result<String> {
    // A workflow's token belongs to no user, and may not ask who it is.
    match client.get::<wire::User>("/user", &[]) {
        Err(error) if Refused::has_status(&error, 403) => Ok(ACTIONS_LOGIN.to_owned()),
        user => Ok(user?.login),
    }
}

impl Forge for GitHub {
    fn login(&self) -> &str {
        &self.rest.login
    }

    fn is_login_shared(&self) -> bool {
        !self.login().ends_with("[bot]")
    }

    fn dialect(&self) -> &'static Dialect {
        &DIALECT
    }

    fn pull_request(&self, number: u64) -> Result<PullRequest> {
        Ok(self.rest.pull_request(number)?.seen_by(self.login()))
    }

    fn pull_requests_from(&self, branch: &str, after: u64) -> Result<Vec<PullRequest>> {
        let head = format!("{}:{branch}", self.rest.owner);
        let found = self.rest.pull_requests(&[("head", &head)], after)?;
        Ok(found
            .into_iter()
            .map(|found| found.seen_by(self.login()))
            // GitHub lists everything when it does not recognise the owner, as after a rename.
            .filter(|found| found.head_branch == branch && !found.is_from_fork)
            .collect())
    }

    fn open_pull_request(&self, head: &str, base: &str, text: &Description) -> Result<PullRequest> {
        let opened = self.rest.open_pull_request(head, base, text)?;
        Ok(opened.seen_by(self.login()))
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
        self.rest.may_write(account)
    }

    fn show_progress(&self, commit: &str, progress: Progress, text: &str) -> Result<()> {
        let mut fields = match progress {
            Progress::Running => json!({"status": "in_progress"}),
            Progress::Finished => json!({"status": "completed", "conclusion": "success"}),
            Progress::Abandoned => json!({"status": "completed", "conclusion": "neutral"}),
        };
        fields["output"] = json!({"title": text, "summary": text});
        let Rest { client, .. } = &self.rest;
        if let Some(id) = self.unfinished_check(commit)? {
            let path = self.rest.path(format!("check-runs/{id}"));
            return client.write(Method::PATCH, &path, &fields);
        }
        fields["name"] = PROGRESS_NAME.into();
        fields["head_sha"] = commit.into();
        client.write(Method::POST, &self.rest.path("check-runs"), &fields)
    }

    fn remote(&self, pull_request: &PullRequest) -> Result<Remote> {
        let token = self.rest.client.token();
        Remote::new(&pull_request.clone_url, "x-access-token", token)
    }

    fn ci_advice(&self) -> Option<&'static str> {
        Some(match self.login() {
            ACTIONS_LOGIN => {
                "GitHub does not start workflows by itself for a pull request that a workflow opened. \
                 Approve the waiting runs, or close and reopen this pull request. A workflow that is \
                 limited to `branches: [main]` runs only once this is merged."
            }
            _ => "A workflow that is limited to `branches: [main]` runs only once this is merged.",
        })
    }

    fn extras(&self) -> &dyn Extras {
        self
    }
}

impl Extras for GitHub {
    fn takes_commands(&self) -> bool {
        self.takes_commands
    }

    fn about(&self, number: u64) -> Result<About> {
        Ok(self.rest.pull_request(number)?.about())
    }

    fn owners_defaults(&self) -> Result<Option<Vec<u8>>> {
        match &self.client_for_defaults {
            None => self.rest.owners_defaults(&self.rest.client),
            Some(client) => client()?.map_or(Ok(None), |own| self.rest.owners_defaults(&own)),
        }
    }

    fn add_labels(&self, number: u64, labels: &[String]) -> Result<()> {
        self.rest.add_labels(number, labels)
    }

    fn request_review(&self, number: u64, logins: &[String]) -> Result<()> {
        self.rest.request_review(number, logins)
    }

    fn create_commit(&self, commit: &NewCommit<'_>) -> Result<Option<String>> {
        commits::create(&self.rest, commit).map(Some)
    }
}
