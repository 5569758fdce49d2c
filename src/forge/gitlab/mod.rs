//! GitLab.com and self-managed GitLab, where a pull request is a merge request and a comment a note.

pub mod webhook;

use anyhow::Result;
use http::Method;
use secrecy::SecretString;
use serde::Deserialize;
use serde_json::json;

use super::client::{Client, Credentials, Service, segment};
use super::event::time;
use super::{
    Account, ApiUrl, Comment, Connector, Description, Dialect, Edit, Forge, PROGRESS_NAME,
    Progress, PullRequest, Refused, Repository, State,
};
use crate::git::remote::Remote;

pub const PUBLIC_API: &str = "https://gitlab.com/api/v4";
const DEVELOPER: u32 = 30;

const SERVICE: Service = Service {
    name: "GitLab",
    token_header: "private-token",
    token_prefix: "",
    page_size: ("per_page", "100"),
    bad_token_hint: "check that the token is an access token, and has not expired; CI_JOB_TOKEN will not do",
    access_hint: "give the token the scope `api` and the role Developer",
};

pub const DIALECT: Dialect = Dialect {
    max_text_bytes: 1_000_000,
    sigil: '!',
    pull_refs: "merge-requests",
    file_route: "-/blob",
    range_infix: "-",
};

/// A personal, group or project access token.
pub struct Access(Credentials);

impl Access {
    pub fn new(api: ApiUrl, token: SecretString) -> Self {
        Self(Credentials::new(api.or_at("/api/v4"), token))
    }

    /// `project` is an id or a full path.
    pub fn open(&self, project: &str) -> Result<GitLab> {
        let client = self.0.client(&SERVICE)?;
        Ok(GitLab {
            account: client.get("/user", &[])?,
            project: client.get(&format!("/projects/{}", segment(project)), &[])?,
            client,
        })
    }
}

impl Connector for Access {
    fn connect(&self, repository: &Repository) -> Result<Box<dyn Forge>> {
        Ok(Box::new(self.open(&repository.id.to_string())?))
    }
}

pub struct GitLab {
    client: Client,
    account: Account,
    project: Project,
}

#[derive(Deserialize)]
struct Project {
    id: u64,
    http_url_to_repo: String,
}

#[derive(Deserialize)]
struct MergeRequest {
    iid: u64,
    web_url: String,
    description: Option<String>,
    state: String,
    #[serde(default)]
    draft: bool,
    author: Option<Account>,
    #[serde(default)]
    labels: Vec<String>,
    source_project_id: Option<u64>,
    source_branch: String,
    /// Absent until GitLab has prepared a new merge request.
    sha: Option<String>,
    updated_at: Option<String>,
    target_branch: String,
}

#[derive(Deserialize)]
struct Note {
    id: u64,
    author: Option<Account>,
    body: String,
    #[serde(default)]
    system: bool,
}

impl GitLab {
    fn path(&self, rest: impl std::fmt::Display) -> String {
        format!("/projects/{}/{rest}", self.project.id)
    }

    fn is_ours(&self, author: Option<&Account>) -> bool {
        author.is_some_and(|author| author.id == self.account.id)
    }

    fn convert(&self, found: MergeRequest) -> PullRequest {
        PullRequest {
            number: found.iid,
            url: found.web_url,
            body: found.description.unwrap_or_default(),
            state: match found.state.as_str() {
                "opened" => State::Open,
                // It is locked while it is being merged.
                "merged" | "locked" => State::Merged,
                _ => State::Closed,
            },
            is_draft: found.draft,
            is_from_fork: found.source_project_id != Some(self.project.id),
            is_ours: self.is_ours(found.author.as_ref()),
            labels: found.labels,
            head_branch: found.source_branch,
            head_commit: found.sha.unwrap_or_default(),
            settled_at: found.updated_at.as_deref().and_then(time),
            base_branch: found.target_branch,
            clone_url: self.project.http_url_to_repo.clone(),
        }
    }
}

impl Forge for GitLab {
    fn login(&self) -> &str {
        &self.account.login
    }

    fn dialect(&self) -> &'static Dialect {
        &DIALECT
    }

    fn pull_request(&self, number: u64) -> Result<PullRequest> {
        let path = self.path(format!("merge_requests/{number}"));
        Ok(self.convert(self.client.get(&path, &[])?))
    }

    fn pull_requests_from(&self, branch: &str, after: u64) -> Result<Vec<PullRequest>> {
        let query = [("state", "all"), ("source_branch", branch)];
        let is_newer = |found: &MergeRequest| found.iid > after;
        let found = self
            .client
            .list(&self.path("merge_requests"), &query, is_newer)?;
        let found = found.into_iter().map(|found| self.convert(found));
        Ok(found.filter(|found| !found.is_from_fork).collect())
    }

    fn open_pull_request(&self, head: &str, base: &str, text: &Description) -> Result<PullRequest> {
        let fields = json!({
            "source_branch": head,
            "target_branch": base,
            "title": text.title,
            "description": text.body,
            "remove_source_branch": true,
        });
        let path = self.path("merge_requests");
        Ok(self.convert(self.client.send(Method::POST, &path, &fields)?))
    }

    fn edit_pull_request(&self, number: u64, edit: Edit<'_>) -> Result<()> {
        let fields = match edit {
            Edit::Describe(text) => json!({"title": text.title, "description": text.body}),
            Edit::Retarget { base } => json!({"target_branch": base}),
            Edit::Close { body } => json!({"state_event": "close", "description": body}),
        };
        let path = self.path(format!("merge_requests/{number}"));
        self.client.write(Method::PUT, &path, &fields)
    }

    fn own_comments(&self, number: u64) -> Result<Vec<Comment>> {
        let path = self.path(format!("merge_requests/{number}/notes"));
        let mut notes: Vec<Note> = self.client.list(&path, &[("sort", "asc")], |_| true)?;
        notes.retain(|note| !note.system && self.is_ours(note.author.as_ref()));
        let comment = |Note { id, body, .. }| Comment { id, body };
        Ok(notes.into_iter().map(comment).collect())
    }

    fn add_comment(&self, number: u64, body: &str) -> Result<()> {
        let path = self.path(format!("merge_requests/{number}/notes"));
        self.client
            .write(Method::POST, &path, &json!({"body": body}))
    }

    fn edit_comment(&self, number: u64, comment: u64, body: &str) -> Result<()> {
        let path = self.path(format!("merge_requests/{number}/notes/{comment}"));
        self.client
            .write(Method::PUT, &path, &json!({"body": body}))
    }

    fn react(&self, number: u64, comment: u64) -> Result<()> {
        let path = self.path(format!(
            "merge_requests/{number}/notes/{comment}/award_emoji"
        ));
        match self
            .client
            .write(Method::POST, &path, &json!({"name": "eyes"}))
        {
            // This is how GitLab says that the emoji is already there.
            Err(error) if Refused::has_status(&error, 404) => Ok(()),
            answer => answer,
        }
    }

    fn may_write(&self, account: &Account) -> Result<bool> {
        #[derive(Deserialize)]
        struct Member {
            access_level: u32,
        }

        let path = self.path(format!("members/all/{}", account.id));
        match self.client.get::<Member>(&path, &[]) {
            Err(error) if Refused::has_status(&error, 404) => Ok(false),
            member => Ok(member?.access_level >= DEVELOPER),
        }
    }

    fn show_progress(&self, commit: &str, progress: Progress, text: &str) -> Result<()> {
        // The status joins the commit's pipeline, which `canceled` or `failed` would spoil.
        let state = match progress {
            Progress::Running => "running",
            Progress::Finished | Progress::Abandoned => "success",
        };
        let status = json!({"state": state, "name": PROGRESS_NAME, "description": text});
        let path = self.path(format!("statuses/{}", segment(commit)));
        match self.client.write(Method::POST, &path, &status) {
            // It is running already, as after a worker has died.
            Err(error) if progress == Progress::Running && Refused::has_status(&error, 400) => {
                Ok(())
            }
            answer => answer,
        }
    }

    fn remote(&self, pull_request: &PullRequest) -> Result<Remote> {
        Remote::new(&pull_request.clone_url, "oauth2", self.client.token())
    }
}
