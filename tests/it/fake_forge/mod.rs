//! A stateful GitHub or GitLab on loopback, with one real repository. A test fails at its end if
//! any request was refused or broke the contract, unless the test took that refusal.

mod contract;
mod git_data;
mod github;
mod gitlab;
mod key;
mod repository;
mod state;
mod traffic;

use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard};

use axum::Router;
use serde_json::Value;
use tempfile::TempDir;
use testdecision::forge::{Connector, Kind};
use tokio::runtime::Runtime;

pub use key::Key;
pub use repository::Repository;
pub use state::{Attempt, Comment, Fault, Pull, State};

use traffic::Request;

pub const APP_ID: u64 = 42;
pub const BOT: &str = "test-app[bot]";
pub const PERSON: &str = "author";
pub const MAINTAINER: &str = "maintainer";
/// May read, and nothing more.
pub const OUTSIDER: &str = "outsider";
/// Whom GitLab's `CI_JOB_TOKEN` stands for. It may only fetch.
pub const JOB_TOKEN_LOGIN: &str = "gitlab-ci-token";
pub const REPOSITORY: &str = "acme/shop";
pub const REPOSITORY_ID: u64 = 700;
pub const TOKEN_PREFIX: &str = "ghs_fake";
pub const MANIFEST_CODE: &str = "one-time-code";
const WRITERS: [&str; 3] = [PERSON, MAINTAINER, BOT];

pub fn account_id(login: &str) -> u64 {
    login
        .bytes()
        .fold(0, |id, byte| (id * 31 + u64::from(byte)) % 1_000_003)
}

pub struct FakeForge {
    _runtime: Runtime,
    pub kind: Kind,
    pub state: Arc<Mutex<State>>,
    pub repository: Repository,
    pub key_file: PathBuf,
    pub folder: TempDir,
}

impl FakeForge {
    pub fn start(kind: Kind) -> Self {
        // Read here, so that a missing contract fails the test and not a request.
        if kind == Kind::GitHub {
            std::sync::LazyLock::force(&contract::CONTRACT);
        }
        let folder = TempDir::new().unwrap();
        let key_file = folder.path().join("app.pem");
        std::fs::write(&key_file, &key::APP_KEY.private_pem).unwrap();
        let repository = Repository::create(folder.path());

        let runtime = Runtime::new().unwrap();
        let listener = runtime
            .block_on(tokio::net::TcpListener::bind("127.0.0.1:0"))
            .unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let state = Arc::new(Mutex::new(State::new(kind, url, repository.clone())));
        let router = Router::new()
            .fallback(traffic::receive)
            .with_state(state.clone());
        runtime.spawn(async { axum::serve(listener, router).await });
        Self {
            _runtime: runtime,
            kind,
            state,
            repository,
            key_file,
            folder,
        }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    pub fn url(&self) -> String {
        self.state().url.clone()
    }

    pub fn api_url(&self) -> String {
        let state = self.state();
        format!("{}{}", state.url, state.api_root())
    }

    /// The bot's way in.
    pub fn connector(&self) -> Box<dyn Connector> {
        let api = self.api_url().parse().unwrap();
        match self.kind {
            Kind::GitLab => Box::new(testdecision::forge::gitlab::Access::new(
                api,
                self.state().issue_token(BOT).into(),
            )),
            _ => Box::new(
                testdecision::forge::github::App::new(api, APP_ID, &self.key_file).unwrap(),
            ),
        }
    }

    /// A person opens a pull request from `branch` into `main`. One from `fork/NAME` comes from a fork.
    pub fn open_pull(&self, branch: &str) -> u64 {
        let mut state = self.state();
        state.pulls.push(Pull {
            author: PERSON.into(),
            head: branch.trim_start_matches("fork/").into(),
            is_from_fork: branch.starts_with("fork/"),
            base: "main".into(),
            ..Pull::default()
        });
        state.pulls.len() as u64
    }

    pub fn close(&self, number: u64) {
        let mut state = self.state();
        state.head_commit(number);
        let pull = state.pull_mut(number);
        (pull.is_closed, pull.closed_at) = (true, Some(jiff::Timestamp::now()));
    }

    /// Squashes it into its base branch.
    pub fn merge(&self, number: u64) {
        self.close(number);
        let mut state = self.state();
        let pull = state.pull_mut(number);
        pull.is_merged = true;
        self.repository.squash(&pull.head, &pull.base);
    }

    /// Through GitHub's API, which closes the pull requests into it and does not retarget them.
    pub fn delete_branch(&self, branch: &str) {
        let pulls = self.state().pulls.clone();
        for (number, _) in (1..)
            .zip(pulls)
            .filter(|(_, pull)| pull.base == branch && !pull.is_closed)
        {
            self.close(number);
        }
        self.repository
            .git(&["branch", "--delete", "--force", branch]);
    }

    /// The payload for what GitHub calls `action` on a pull request.
    pub fn event(&self, action: &str, number: u64) -> Value {
        match self.kind {
            Kind::GitLab => self.state().gitlab_event(action, number),
            _ => self.state().github_event(action, number),
        }
    }

    /// Adds a comment, and gives the payload that tells of it.
    pub fn say(&self, author: &str, pull: u64, body: &str) -> Value {
        let mut state = self.state();
        let (author, body, index) = (author.into(), body.into(), state.comments.len());
        state.comments.push(Comment { pull, author, body });
        match self.kind {
            Kind::GitLab => state.gitlab_comment_event(index),
            _ => state.github_comment_event(index),
        }
    }

    pub fn pulls_by(&self, login: &str) -> Vec<Pull> {
        let mut pulls = self.state().pulls.clone();
        pulls.retain(|pull| pull.author == login);
        pulls
    }

    pub fn comments_by(&self, login: &str) -> Vec<String> {
        let comments = self.state().comments.clone().into_iter();
        let theirs = comments.filter(|comment| comment.author == login);
        theirs.map(|comment| comment.body).collect()
    }

    /// The state of each check run or status, the oldest first.
    pub fn checks(&self) -> Vec<String> {
        self.state()
            .checks
            .iter()
            .map(|check| check.state.clone())
            .collect()
    }

    pub fn fail(&self, pattern: &'static str, fault: Fault) {
        self.state().faults.push((pattern, fault));
    }

    pub fn take_refusals(&self) -> Vec<String> {
        std::mem::take(&mut self.state().refusals)
    }
}

impl Drop for FakeForge {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            assert_eq!(self.take_refusals(), [""; 0]);
        }
    }
}
