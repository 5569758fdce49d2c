//! From an HTTP request to its answer: faults first, and then git or the API.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use axum::Json;
use axum::response::{IntoResponse, Response};
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use http::{HeaderMap, Method, StatusCode, Uri};
use jiff::Timestamp;
use serde_json::{Value, json};
use testdecision::forge::Kind;

use super::contract::CONTRACT;
use super::state::Refusal;
use super::{Fault, JOB_TOKEN_LOGIN, REPOSITORY, REPOSITORY_ID, State, github, gitlab};

#[derive(Default)]
pub struct Request {
    pub method: String,
    pub path: String,
    pub query: BTreeMap<String, String>,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Request {
    pub fn header(&self, name: &str) -> &str {
        self.headers
            .get(name)
            .map_or("", |value| value.to_str().unwrap())
    }

    pub fn json(&self) -> Option<Value> {
        serde_json::from_slice(&self.body).ok()
    }

    /// GitHub's links to further pages name the repository by its id; this undoes that.
    pub fn api_segments(&self) -> Vec<&str> {
        let segments: Vec<&str> = self.path.split('/').skip(3).collect();
        match &segments[..] {
            ["repositories", id, rest @ ..] if *id == REPOSITORY_ID.to_string() => {
                let named = ["repos"].into_iter().chain(REPOSITORY.split('/'));
                named.chain(rest.iter().copied()).collect()
            }
            _ => segments,
        }
    }
}

pub async fn receive(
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
    let respond = move || {
        let mut fault = state.lock().unwrap().take_fault(&line);
        // Outside the lock: it may wait for a test that is about to look at the state.
        if let Some(Fault::Before(happen)) = fault.take_if(|due| matches!(due, Fault::Before(_))) {
            happen();
        }
        state.lock().unwrap().respond(&line, &request, fault)
    };
    tokio::task::spawn_blocking(respond).await.unwrap()
}

fn refusal(status: u16, message: &str) -> (StatusCode, Json<Value>) {
    (
        StatusCode::from_u16(status).unwrap(),
        Json(json!({"message": message})),
    )
}

impl State {
    pub(super) fn api_root(&self) -> &'static str {
        if self.kind == Kind::GitLab {
            gitlab::API_ROOT
        } else {
            github::API_ROOT
        }
    }

    fn take_fault(&mut self, line: &str) -> Option<Fault> {
        let is_due = |pattern: &str| regex::Regex::new(pattern).unwrap().is_match(line);
        let due = self.faults.iter().position(|(pattern, _)| is_due(pattern));
        due.map(|index| self.faults.remove(index).1)
    }

    fn respond(&mut self, line: &str, request: &Request, fault: Option<Fault>) -> Response {
        let mut is_response_lost = false;
        match fault {
            Some(Fault::LoseResponse) => is_response_lost = true,
            Some(Fault::Fail(status)) => {
                return StatusCode::from_u16(status).unwrap().into_response();
            }
            Some(Fault::Limit { status, seconds }) => return self.limit(status, seconds),
            Some(Fault::Before(_)) | None => {}
        }
        let is_api = request.path.starts_with(self.api_root());
        let is_write = line.contains("receive-pack") || (is_api && request.method != "GET");
        // The App's own requests have another allowance.
        let served = if is_api && !line.contains("/app") && Timestamp::now() < self.limited_until {
            Err((429, "The rate limit was not honoured"))
        } else if self.is_read_only && is_write {
            Err((403, "Resource not accessible by integration"))
        } else if is_api {
            self.serve_api(line, request)
        } else {
            self.serve_git(request, is_write)
        };
        match served {
            Ok(_) if is_response_lost => StatusCode::BAD_GATEWAY.into_response(),
            Ok(response) => response,
            Err((status, message)) => {
                self.refusals.push(format!("{line}: {status} {message}"));
                refusal(status, message).into_response()
            }
        }
    }

    /// A 403 is GitHub's hourly limit, and a 429 says how long to wait.
    fn limit(&mut self, status: u16, seconds: i64) -> Response {
        let end = Timestamp::now().as_second() + seconds;
        self.limited_until = Timestamp::from_second(end).unwrap();
        let (status, body) = refusal(status, "API rate limit exceeded");
        match status {
            StatusCode::FORBIDDEN => {
                let headers = [
                    ("x-ratelimit-remaining", "0".into()),
                    ("x-ratelimit-reset", end.to_string()),
                ];
                (status, headers, body).into_response()
            }
            _ => (status, [("retry-after", seconds.to_string())], body).into_response(),
        }
    }

    fn serve_api(&mut self, line: &str, request: &Request) -> Result<Response, Refusal> {
        let answer = match self.kind {
            Kind::GitLab => self.route_gitlab(request)?,
            _ => self.route_github(request)?,
        };
        if self.kind == Kind::GitHub
            && let Err(breach) =
                CONTRACT
                    .check_request(request)
                    .and_then(|()| match answer.status {
                        ..300 => CONTRACT.check_success(request, &answer.body),
                        _ => Ok(()),
                    })
        {
            self.refusals.push(format!("{line}: contract: {breach}"));
        }
        let link = (answer.next_page).map(|url| [("link", format!("<{url}>; rel=\"next\""))]);
        let status = StatusCode::from_u16(answer.status).unwrap();
        Ok((status, link, Json(answer.body)).into_response())
    }

    fn serve_git(&self, request: &Request, is_write: bool) -> Result<Response, Refusal> {
        let encoded = request
            .header("authorization")
            .split(' ')
            .nth(1)
            .unwrap_or_default();
        let credentials = String::from_utf8(BASE64_STANDARD.decode(encoded).unwrap()).unwrap();
        let (user, token) = credentials.split_once(':').unwrap_or_default();
        match self.tokens.get(token).map(String::as_str) {
            None => return Err((401, "Bad credentials")),
            Some(JOB_TOKEN_LOGIN)
                if is_write || user != JOB_TOKEN_LOGIN || self.refuses_job_token =>
            {
                return Err((403, "Forbidden"));
            }
            Some(_) => {}
        }
        let body = String::from_utf8_lossy(&request.body);
        let is_asked_for = |number: &usize| {
            self.pulls[number - 1].is_from_fork || body.contains(&self.head_ref(*number))
        };
        (1..=self.pulls.len())
            .filter(is_asked_for)
            .for_each(|number| drop(self.head_commit(number as u64)));
        Ok(self.repository.serve(request))
    }
}

#[test]
fn a_request_that_is_held_leaves_the_state_free() {
    let github = super::FakeForge::start(Kind::GitHub);
    let (state, (send, is_free)) = (github.state.clone(), std::sync::mpsc::channel());
    let look = move || send.send(state.try_lock().is_ok()).unwrap();
    github.fail("/held", Fault::Before(Box::new(look)));
    let client = reqwest::blocking::Client::builder().no_proxy().build();
    let request = client.unwrap().get(format!("{}/held", github.api_url()));
    request.send().unwrap();
    github.take_refusals();
    assert_eq!(is_free.try_recv(), Ok(true));
}
