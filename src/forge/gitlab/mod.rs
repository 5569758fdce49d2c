//! GitLab.com and self-managed GitLab, where a pull request is a merge request and a comment a note.

mod status;
pub mod webhook;

use anyhow::{Context, Result};
use http::Method;
use secrecy::SecretString;
use serde::Deserialize;
use serde_json::json;

use super::client::{Client, Credentials, Service, segment};
use super::event::time;
use super::extras::{About, Author, DEFAULTS_REPOSITORY, Extras};
use super::transport::Library;
use super::{
    Account, ApiUrl, Comment, Connector, Description, Dialect, Edit, Forge, Progress, PullRequest,
    Refused, Repository, State,
};
use crate::config;
use crate::git::remote::Remote;

pub const PUBLIC_API: &str = "https://gitlab.com/api/v4";
const DEVELOPER: u32 = 30;

const SERVICE: Service = Service {
    name: "GitLab",
    library: Library::Reqwest("private-token", ""),
    page_size: ("per_page", "100"),
    bad_token_hint: "check that the token is an access token, and has not expired; CI_JOB_TOKEN will not do",
    access_hint: "give the token the scope `api` and the role Developer",
};

const JOB_SERVICE: Service = Service {
    library: Library::Reqwest("job-token", ""),
    bad_token_hint: "this GitLab does not let CI_JOB_TOKEN read merge requests; use merge request pipelines, or the Docker sandbox",
    ..SERVICE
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

    /// The account that it writes as.
    #[cfg(feature = "server")]
    pub(crate) fn login(&self) -> Result<String> {
        Ok(self.0.client(&SERVICE)?.get::<User>("/user", &[])?.username)
    }

    /// `project` is an id or a full path.
    pub fn open(&self, project: &str) -> Result<GitLab> {
        let client = self.0.client(&SERVICE)?;
        Ok(GitLab {
            account: client.get("/user", &[])?,
            project: client.get(&format!("/projects/{}", segment(project)), &[])?,
            client,
            takes_commands: false,
        })
    }
}

impl Connector for Access {
    fn connect(&self, repository: &Repository) -> Result<Box<dyn Forge>> {
        Ok(Box::new(GitLab {
            takes_commands: true,
            ..self.open(&repository.id.to_string())?
        }))
    }
}

/// Reads a merge request with `CI_JOB_TOKEN`, which may not ask about itself or the project.
pub(crate) fn read_as_job(
    api: &ApiUrl,
    token: &SecretString,
    project: &Project,
    number: u64,
) -> Result<(PullRequest, About)> {
    let path = format!("/projects/{}/merge_requests/{number}", project.id);
    let found: MergeRequest = Client::new(&JOB_SERVICE, api, token)?.get(&path, &[])?;
    let about = found.about();
    Ok((found.within(project, false), about))
}

pub struct GitLab {
    client: Client,
    account: User,
    project: Project,
    takes_commands: bool,
}

#[derive(Deserialize)]
struct User {
    id: u64,
    username: String,
    name: Option<String>,
    commit_email: Option<String>,
    /// The account of a project's or a group's token, or a service account.
    #[serde(default)]
    bot: bool,
}

#[derive(Deserialize)]
pub(crate) struct Project {
    pub id: u64,
    pub path_with_namespace: String,
    pub http_url_to_repo: String,
}

#[derive(Deserialize)]
struct MergeRequest {
    iid: u64,
    web_url: String,
    title: Option<String>,
    merged_at: Option<String>,
    closed_at: Option<String>,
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

    fn merge_request(&self, number: u64) -> Result<MergeRequest> {
        self.client
            .get(&self.path(format!("merge_requests/{number}")), &[])
    }

    fn update(&self, number: u64, fields: &serde_json::Value) -> Result<()> {
        let path = self.path(format!("merge_requests/{number}"));
        self.client.write(Method::PUT, &path, fields)
    }

    fn convert(&self, found: MergeRequest) -> PullRequest {
        let is_ours = self.is_ours(found.author.as_ref());
        found.within(&self.project, is_ours)
    }
}

impl MergeRequest {
    fn about(&self) -> About {
        let closed_at = self.merged_at.as_ref().or(self.closed_at.as_ref());
        About {
            title: self.title.clone().unwrap_or_default(),
            author: (self.author.clone()).map_or(String::new(), |author| author.login),
            closed_at: closed_at.and_then(|text| time(text)),
        }
    }

    fn within(self, project: &Project, is_ours: bool) -> PullRequest {
        PullRequest {
            number: self.iid,
            url: self.web_url,
            body: self.description.unwrap_or_default(),
            state: match self.state.as_str() {
                "opened" => State::Open,
                // It is locked while it is being merged.
                "merged" | "locked" => State::Merged,
                _ => State::Closed,
            },
            is_draft: self.draft,
            is_from_fork: self.source_project_id != Some(project.id),
            is_ours,
            labels: self.labels,
            head_branch: self.source_branch,
            head_commit: self.sha.unwrap_or_default(),
            settled_at: self.updated_at.as_deref().and_then(time),
            base_branch: self.target_branch,
            clone_url: project.http_url_to_repo.clone(),
        }
    }
}

impl Forge for GitLab {
    fn login(&self) -> &str {
        &self.account.username
    }

    fn is_login_shared(&self) -> bool {
        !self.account.bot
    }

    fn dialect(&self) -> &'static Dialect {
        &DIALECT
    }

    fn pull_request(&self, number: u64) -> Result<PullRequest> {
        Ok(self.convert(self.merge_request(number)?))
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
        self.update(number, &fields)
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
        status::show(&self.client, self.project.id, commit, progress, text)
    }

    fn remote(&self, pull_request: &PullRequest) -> Result<Remote> {
        Remote::new(&pull_request.clone_url, "oauth2", self.client.token())
    }

    fn extras(&self) -> &dyn Extras {
        self
    }
}

impl Extras for GitLab {
    fn takes_commands(&self) -> bool {
        self.takes_commands
    }

    fn about(&self, number: u64) -> Result<About> {
        Ok(self.merge_request(number)?.about())
    }

    fn owners_defaults(&self) -> Result<Option<Vec<u8>>> {
        let group = self.project.path_with_namespace.split('/').next();
        let project = segment(&format!(
            "{}/{DEFAULTS_REPOSITORY}",
            group.unwrap_or_default()
        ));
        let path = format!("/projects/{project}/repository/files/{}", config::FILE_NAME);
        self.client.file(&path, &[("ref", "HEAD")])
    }

    fn add_labels(&self, number: u64, labels: &[String]) -> Result<()> {
        self.update(number, &json!({"add_labels": labels.join(",")}))
    }

    fn request_review(&self, number: u64, logins: &[String]) -> Result<()> {
        let id_of = |login: &String| {
            let found: Vec<Account> = self.client.get("/users", &[("username", login)])?;
            let found = found
                .first()
                .with_context(|| format!("GitLab has no user {login}"))?;
            Ok(found.id)
        };
        let ids = logins.iter().map(id_of).collect::<Result<Vec<_>>>()?;
        self.update(number, &json!({"reviewer_ids": ids}))
    }

    fn author(&self) -> Option<Author> {
        Some(Author {
            name: self.account.name.clone()?,
            email: self.account.commit_email.clone()?,
        })
    }
}
