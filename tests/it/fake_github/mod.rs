//! A stateful GitHub on loopback, with one real repository. A test fails at its end if any request
//! was refused or broke the contract, unless the test took that refusal.

mod api;
mod contract;
mod key;
mod repository;

use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard};

use axum::response::{IntoResponse, Response};
use axum::{Json, Router};
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use http::{HeaderMap, Method, StatusCode, Uri};
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::runtime::Runtime;

pub use contract::fixtures;
pub use key::Key;
pub use repository::Repository;

use contract::CONTRACT;

pub const APP_ID: u64 = 42;
pub const BOT: &str = "test-app[bot]";
pub const PERSON: &str = "author";
pub const REPOSITORY: &str = "acme/shop";
pub const TOKEN_PREFIX: &str = "ghs_fake";
const REPOSITORY_ID: u64 = 700;
const INSTALLATION: u64 = 9;
/// As on Enterprise Server, which catches a client that drops the URL's path.
const API_ROOT: &str = "/api/v3";

#[derive(Clone, Debug, Default)]
pub struct Pull {
    pub author: String,
    pub title: String,
    pub body: String,
    pub head: String,
    pub base: String,
    pub is_closed: bool,
    pub is_merged: bool,
    pub is_draft: bool,
    pub is_from_fork: bool,
}

#[derive(Clone, Debug)]
pub struct Comment {
    pub pull: u64,
    pub author: String,
    pub body: String,
}

pub enum Fault {
    /// The request takes effect, and the client sees a 502.
    LoseResponse,
    /// Something happens just before the request is served.
    Before(Box<dyn FnOnce() + Send>),
}

pub struct State {
    url: String,
    repository: Repository,
    pub pulls: Vec<Pull>,
    pub comments: Vec<Comment>,
    /// Each live token, with the account that it acts as.
    pub tokens: HashMap<String, String>,
    /// Each fires once, on the first request whose `METHOD /path?query` matches the pattern.
    pub faults: Vec<(&'static str, Fault)>,
    pub refusals: Vec<String>,
    /// No token may write, as in a workflow that a fork has started.
    pub is_read_only: bool,
}

impl State {
    pub fn pull_mut(&mut self, number: u64) -> &mut Pull {
        &mut self.pulls[number as usize - 1]
    }

    pub fn issue_token(&mut self, login: &str) -> String {
        let token = format!("{TOKEN_PREFIX}_{:x}", rand::random::<u128>());
        self.tokens.insert(token.clone(), login.to_owned());
        token
    }
}

pub struct FakeGitHub {
    _runtime: Runtime,
    pub state: Arc<Mutex<State>>,
    pub repository: Repository,
    pub key_file: PathBuf,
    pub folder: TempDir,
}

impl FakeGitHub {
    pub fn start() -> Self {
        // Read here, so that a missing contract fails the test and not a request.
        std::sync::LazyLock::force(&CONTRACT);
        let folder = TempDir::new().unwrap();
        let key_file = folder.path().join("app.pem");
        std::fs::write(&key_file, &key::APP_KEY.private_pem).unwrap();
        let repository = Repository::create(folder.path());

        let runtime = Runtime::new().unwrap();
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0");
        let listener = runtime.block_on(listener).unwrap();
        let state = Arc::new(Mutex::new(State {
            url: format!("http://{}", listener.local_addr().unwrap()),
            repository: repository.clone(),
            pulls: Vec::new(),
            comments: Vec::new(),
            tokens: HashMap::new(),
            faults: Vec::new(),
            refusals: Vec::new(),
            is_read_only: false,
        }));
        let router = Router::new().fallback(receive).with_state(state.clone());
        runtime.spawn(async { axum::serve(listener, router).await });
        Self {
            _runtime: runtime,
            state,
            repository,
            key_file,
            folder,
        }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    pub fn api_url(&self) -> String {
        format!("{}{API_ROOT}", self.state().url)
    }

    /// A person opens a pull request from `branch` into `main`.
    pub fn open_pull(&self, branch: &str) -> u64 {
        let mut state = self.state();
        state.pulls.push(Pull {
            author: PERSON.into(),
            head: branch.into(),
            base: "main".into(),
            ..Pull::default()
        });
        state.pulls.len() as u64
    }

    /// The payload of a `pull_request` delivery.
    pub fn event(&self, action: &str, number: u64) -> Value {
        let state = self.state();
        json!({
            "action": action,
            "number": number,
            "pull_request": state.pull_json(number),
            "repository": state.repository_json(REPOSITORY_ID),
            "installation": {"id": INSTALLATION},
        })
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

    pub fn take_refusals(&self) -> Vec<String> {
        std::mem::take(&mut self.state().refusals)
    }
}

impl Drop for FakeGitHub {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            assert_eq!(self.take_refusals(), [""; 0]);
        }
    }
}

#[derive(Default)]
struct Request {
    method: String,
    path: String,
    query: BTreeMap<String, String>,
    headers: HeaderMap,
    body: Bytes,
}

impl Request {
    fn header(&self, name: &str) -> &str {
        let value = self.headers.get(name);
        value.map_or("", |value| value.to_str().unwrap())
    }

    fn json(&self) -> Option<Value> {
        serde_json::from_slice(&self.body).ok()
    }

    /// Links to further pages name the repository by its id; this undoes that.
    fn api_segments(&self) -> Vec<&str> {
        let path = self.path.strip_prefix(API_ROOT).unwrap_or_default();
        let segments: Vec<&str> = path.split('/').skip(1).collect();
        match &segments[..] {
            ["repositories", id, rest @ ..] if *id == REPOSITORY_ID.to_string() => {
                let named = ["repos"].into_iter().chain(REPOSITORY.split('/'));
                named.chain(rest.iter().copied()).collect()
            }
            _ => segments,
        }
    }
}

async fn receive(
    axum::extract::State(state): axum::extract::State<Arc<Mutex<State>>>,
    method: Method,
    uri: Uri,
    headers: HeaderMap,
    body: Bytes,
) -> Response {
    let query = url::form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes());
    let request = Request {
        method: method.to_string(),
        path: uri.path().to_owned(),
        query: query.into_owned().collect(),
        headers,
        body,
    };
    let line = format!("{method} {uri}");
    tokio::task::spawn_blocking(move || state.lock().unwrap().respond(&line, &request))
        .await
        .unwrap()
}

impl State {
    fn respond(&mut self, line: &str, request: &Request) -> Response {
        let is_due = |pattern: &str| regex::Regex::new(pattern).unwrap().is_match(line);
        let due = self.faults.iter().position(|(pattern, _)| is_due(pattern));
        let is_response_lost = match due.map(|index| self.faults.remove(index).1) {
            Some(Fault::LoseResponse) => true,
            Some(Fault::Before(happen)) => {
                happen();
                false
            }
            None => false,
        };
        let is_write = line.contains("receive-pack")
            || (request.method != "GET" && request.path.starts_with(API_ROOT));
        let served = if self.is_read_only && is_write {
            Err((403, "Resource not accessible by integration"))
        } else if request.path.starts_with(API_ROOT) {
            self.serve_api(line, request)
        } else {
            self.serve_git(request)
        };
        match served {
            Ok(_) if is_response_lost => StatusCode::BAD_GATEWAY.into_response(),
            Ok(response) => response,
            Err((status, message)) => {
                self.refusals.push(format!("{line}: {status} {message}"));
                let status = StatusCode::from_u16(status).unwrap();
                (status, Json(json!({"message": message}))).into_response()
            }
        }
    }

    fn serve_api(&mut self, line: &str, request: &Request) -> Result<Response, api::Refusal> {
        let answer = self.route(request)?;
        if let Some(contract) = &*CONTRACT
            && let Err(breach) = contract
                .check_request(request)
                .and_then(|()| contract.check_success(request, answer.status, &answer.body))
        {
            self.refusals.push(format!("{line}: contract: {breach}"));
        }
        let link = (answer.next_page).map(|url| [("link", format!("<{url}>; rel=\"next\""))]);
        let status = StatusCode::from_u16(answer.status).unwrap();
        Ok((status, link, Json(answer.body)).into_response())
    }

    fn serve_git(&self, request: &Request) -> Result<Response, api::Refusal> {
        let basic = |token| {
            let credentials = BASE64_STANDARD.encode(format!("x-access-token:{token}"));
            format!("Basic {credentials}")
        };
        let given = request.header("authorization");
        if !self.tokens.keys().any(|token| basic(token) == given) {
            return Err((401, "Bad credentials"));
        }
        Ok(self.repository.serve(request))
    }
}
