//! `POST /rewards`, answered from a pool of warm sandboxes.

use std::collections::HashMap;
use std::net::{IpAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError, mpsc};

use anyhow::{Context, Result, ensure};
use axum::extract::DefaultBodyLimit;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use bytes::Bytes;
use http::{HeaderMap, StatusCode};
use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;
use serde_json::json;
use subtle::ConstantTimeEq;
use tokio::sync::oneshot;

use super::project_reward::{ProjectState, name_of};
use super::{Reward, State};
use crate::cancel::Cancel;
use crate::error::{self, Problem};
use crate::extend::Options;
use crate::extend::project_sandbox::ProjectSandbox;
use crate::extend::reward_sandbox::RewardSandbox;
use crate::python::depth::STACK_BYTES;
use crate::sandbox::RunnerError;
use crate::tasks::TaskEnvironment;

const MAX_REQUEST_BYTES: usize = 64 * 1024 * 1024;
/// Completions for one state that go to a sandbox together, and so share one import.
const GROUP: usize = 16;

pub struct Settings {
    pub listener: TcpListener,
    pub token: Option<SecretString>,
    pub reward: Reward,
    pub sandboxes: usize,
    pub workplace: TaskEnvironment,
}

#[derive(Deserialize)]
struct Batch {
    items: Vec<Item>,
    /// In place of the server's own.
    reward: Option<Reward>,
}

#[derive(Deserialize)]
struct Item {
    state: StateOrText,
    completion: String,
}

/// Parquet and `datasets` carry a state as a string of JSON.
#[derive(Deserialize)]
#[serde(
    untagged,
    expecting = "a dataset's `state`, with `module`, `target`, `lines` and `uncovered`"
)]
enum StateOrText {
    State(AnyState),
    Text(String),
}

#[derive(PartialEq, Eq, Hash, Deserialize)]
#[serde(untagged, expecting = "a dataset's `state`")]
enum AnyState {
    Alone(State),
    InProject(ProjectState),
}

struct Group {
    state: Arc<AnyState>,
    completions: Vec<String>,
    reward: Reward,
    answer: oneshot::Sender<Result<Vec<f64>>>,
}

struct Dispatcher {
    groups: mpsc::Sender<Group>,
    /// By their names. Each has one sandbox.
    projects: HashMap<String, mpsc::Sender<Group>>,
    token: Option<SecretString>,
    reward: Reward,
}

/// Blocks until `stop`.
pub fn serve(settings: Settings, stop: &Cancel) -> Result<()> {
    serve_projects(settings, &[], stop)
}

/// Also for the states of these projects.
pub(crate) fn serve_projects(settings: Settings, roots: &[PathBuf], stop: &Cancel) -> Result<()> {
    let Settings {
        listener,
        token,
        reward,
        sandboxes,
        workplace,
    } = settings;
    check_exposure(listener.local_addr()?.ip(), token.is_some())?;
    let (_project, options) = workplace.project("")?;
    let ((groups, waiting), (started, has_started)) = (mpsc::channel(), mpsc::channel());
    let waiting = Mutex::new(waiting);
    std::thread::scope(|threads| {
        let mut projects = HashMap::new();
        for root in roots {
            let ((groups, waiting), options) = (mpsc::channel(), &options);
            projects.insert(name_of(root)?, groups);
            let work = move || work_in_project(root, options, waiting, stop);
            std::thread::Builder::new()
                .stack_size(STACK_BYTES)
                .spawn_scoped(threads, work)?;
        }
        let dispatcher = Arc::new(Dispatcher {
            groups,
            projects,
            token,
            reward,
        });
        for started in std::iter::repeat_n(started, sandboxes) {
            let (options, waiting) = (&options, &waiting);
            threads.spawn(move || match RewardSandbox::start(options, stop) {
                Ok(sandbox) => {
                    drop(started);
                    work(sandbox, options, waiting, stop);
                }
                Err(error) => drop(started.send(error)),
            });
        }
        if let Ok(error) = has_started.recv() {
            return Err(error);
        }
        let router = Router::new()
            .route("/healthz", get(async || Json(json!({"status": "ok"}))))
            .route(
                "/rewards",
                post(rewards).layer(DefaultBodyLimit::max(MAX_REQUEST_BYTES)),
            )
            .with_state(dispatcher);
        tokio::runtime::Runtime::new()?
            .block_on(crate::listen::until_stopped(listener, router, stop))
    })
}

fn check_exposure(address: IpAddr, has_token: bool) -> Result<()> {
    ensure!(
        has_token || address.is_loopback(),
        Problem::misuse(
            "the reward server runs the code that it is sent, so without a token it listens on loopback only",
            "set TESTDECISION_REWARD_TOKEN, or listen on 127.0.0.1",
        )
    );
    Ok(())
}

fn work(
    sandbox: RewardSandbox,
    options: &Options,
    waiting: &Mutex<mpsc::Receiver<Group>>,
    stop: &Cancel,
) {
    let next = || {
        waiting
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .recv()
            .ok()
    };
    let mut kept = Some(sandbox);
    while let Some(group) = next() {
        let completions = Vec::from_iter(group.completions.iter().map(String::as_str));
        let AnyState::Alone(state) = &*group.state else {
            continue;
        };
        let rewards = kept
            .take()
            .map_or_else(|| RewardSandbox::start(options, stop), Ok)
            .and_then(|mut sandbox| {
                let rewards = group.reward.of_each(&mut sandbox, state, &completions);
                // After any other error, the next group gets a new sandbox.
                kept = rewards
                    .as_ref()
                    .err()
                    .is_none_or(|error| error.is::<RunnerError>())
                    .then_some(sandbox);
                rewards
            });
        group.answer.send(rewards).ok();
    }
}

/// Its sandbox starts with the first group, and again after an error.
fn work_in_project(root: &Path, options: &Options, waiting: mpsc::Receiver<Group>, stop: &Cancel) {
    let mut kept = None;
    for group in waiting {
        let completions = Vec::from_iter(group.completions.iter().map(String::as_str));
        let AnyState::InProject(state) = &*group.state else {
            continue;
        };
        let sandbox = (kept.take()).map_or_else(|| ProjectSandbox::start(root, options, stop), Ok);
        let rewards = sandbox.and_then(|mut sandbox| {
            let rewards = state.rewards(&mut sandbox, &completions)?;
            kept = Some(sandbox);
            Ok(rewards)
        });
        group.answer.send(rewards).ok();
    }
}

async fn rewards(
    axum::extract::State(dispatcher): axum::extract::State<Arc<Dispatcher>>,
    headers: HeaderMap,
    body: Bytes,
) -> Response {
    let refusal =
        |status, message: String| (status, Json(json!({"error": message}))).into_response();
    if !dispatcher.admits(&headers) {
        return refusal(
            StatusCode::UNAUTHORIZED,
            "send the token as `Authorization: Bearer TOKEN`, and no `Origin`".into(),
        );
    }
    let (count, pending) = match dispatcher.dispatch(&body) {
        Ok(handed_out) => handed_out,
        Err(error) => return refusal(StatusCode::BAD_REQUEST, format!("{error:#}")),
    };
    let mut rewards = vec![0.0; count];
    for (indexes, answer) in pending {
        match answer.await.context("the server is stopping").flatten() {
            Ok(found) => indexes
                .into_iter()
                .zip(found)
                .for_each(|(index, reward)| rewards[index] = reward),
            Err(error) => {
                let message = format!("item {}: {}", indexes[0], error::describe(&error));
                tracing::warn!("{message}");
                return refusal(StatusCode::SERVICE_UNAVAILABLE, message);
            }
        }
    }
    Json(json!({"rewards": rewards})).into_response()
}

/// The positions of a group's items in their batch, and their rewards to come.
type Pending = (Vec<usize>, oneshot::Receiver<Result<Vec<f64>>>);

impl Dispatcher {
    fn admits(&self, headers: &HeaderMap) -> bool {
        let Some(token) = &self.token else {
            // A web page can post to loopback too.
            return !headers.contains_key("origin");
        };
        let given = headers
            .get("authorization")
            .and_then(|value| value.as_bytes().strip_prefix(b"Bearer "));
        given.is_some_and(|given| given.ct_eq(token.expose_secret().as_bytes()).into())
    }

    fn queue_for(&self, state: &AnyState) -> Result<&mpsc::Sender<Group>> {
        match state {
            AnyState::Alone(state) => state.exercise().map(|_| &self.groups),
            AnyState::InProject(ProjectState { project, .. }) => (self.projects.get(project))
                .with_context(|| format!("the server has no `--project` called {project:?}")),
        }
    }

    fn dispatch(&self, body: &[u8]) -> Result<(usize, Vec<Pending>)> {
        let batch: Batch = serde_json::from_slice(body)
            .context(r#"expected {"items": [{"state": …, "completion": "…"}]}"#)?;
        let count = batch.items.len();
        let mut by_state = HashMap::<AnyState, Vec<(usize, String)>>::new();
        for (index, Item { state, completion }) in batch.items.into_iter().enumerate() {
            let state = match state {
                StateOrText::State(state) => state,
                StateOrText::Text(text) => serde_json::from_str(&text)
                    .with_context(|| format!("item {index} has no valid state"))?,
            };
            by_state.entry(state).or_default().push((index, completion));
        }
        // No work is handed out unless every state is valid.
        let mut routed = Vec::new();
        for (state, items) in by_state {
            let queue = (self.queue_for(&state))
                .with_context(|| format!("item {} has no valid state", items[0].0))?;
            routed.push((queue, Arc::new(state), items));
        }
        let mut pending = Vec::new();
        for (queue, state, items) in routed {
            for group in items.chunks(GROUP) {
                let ((indexes, completions), (answer, answered)) =
                    (group.iter().cloned().unzip(), oneshot::channel());
                let reward = batch.reward.unwrap_or(self.reward);
                queue
                    .send(Group {
                        state: state.clone(),
                        completions,
                        reward,
                        answer,
                    })
                    .ok();
                pending.push((indexes, answered));
            }
        }
        Ok((count, pending))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_loopback_needs_no_token() {
        let is_allowed =
            |address: &str, has_token| check_exposure(address.parse().unwrap(), has_token).is_ok();
        assert!(
            is_allowed("127.0.0.1", false)
                && is_allowed("::1", false)
                && is_allowed("0.0.0.0", true)
        );
        assert!(!is_allowed("0.0.0.0", false));
    }
}
