//! The HTTP edge: a delivery is checked, typed and queued, and answered before any work starts.

use std::sync::Arc;

use axum::extract::{DefaultBodyLimit, State};
use axum::routing::{get, post};
use axum::{Json, Router};
use bytes::Bytes;
use http::{HeaderMap, StatusCode};
use secrecy::SecretString;
use serde_json::{Value, json};
use tokio::task::spawn_blocking;

use super::queue::Queue;
use crate::bot::Job;
use crate::forge::Event;
use crate::forge::github::webhook;

/// The text shows in the forge's list of deliveries.
type Answer = (StatusCode, String);

struct Edge {
    queue: Arc<dyn Queue>,
    github_secret: SecretString,
}

pub fn router(queue: Arc<dyn Queue>, github_secret: SecretString) -> Router {
    let github = post(github).layer(DefaultBodyLimit::max(webhook::MAX_BYTES));
    Router::new()
        .route("/webhooks/github", github)
        .route("/healthz", get(health))
        .with_state(Arc::new(Edge {
            queue,
            github_secret,
        }))
}

async fn health(State(edge): State<Arc<Edge>>) -> Result<Json<Value>, StatusCode> {
    let jobs = off_runtime(move || edge.queue.unfinished()).await?;
    Ok(Json(json!({"status": "ok", "jobs": jobs})))
}

async fn github(
    State(edge): State<Arc<Edge>>,
    headers: HeaderMap,
    body: Bytes,
) -> Result<Answer, StatusCode> {
    off_runtime(move || edge.receive_from_github(&headers, &body)).await
}

async fn off_runtime<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, StatusCode> {
    let outcome = spawn_blocking(work).await;
    outcome.map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)
}

impl Edge {
    fn receive_from_github(&self, headers: &HeaderMap, body: &[u8]) -> Answer {
        let header = |name| {
            let value = headers.get(name).and_then(|value| value.to_str().ok());
            value.unwrap_or_default()
        };
        if !webhook::is_signed(&self.github_secret, body, header(webhook::SIGNATURE_HEADER)) {
            tracing::warn!("refused a delivery that is not signed with the webhook secret");
            let text = "the signature does not match: give the App and the server the same secret";
            return (StatusCode::UNAUTHORIZED, text.into());
        }
        match webhook::parse(header(webhook::EVENT_HEADER), body) {
            Ok(Some(event)) => self.enqueue(event),
            Ok(None) => (StatusCode::OK, "ignored: this event starts no run".into()),
            Err(error) => {
                tracing::warn!("cannot read a signed delivery: {error}");
                let text = format!("cannot read the payload: {error}");
                (StatusCode::BAD_REQUEST, text)
            }
        }
    }

    fn enqueue(&self, event: Event) -> Answer {
        match Job::for_event(event).map(|job| self.queue.push(job)) {
            Ok(Ok(())) => (StatusCode::ACCEPTED, "queued".into()),
            Ok(Err(error)) => (StatusCode::SERVICE_UNAVAILABLE, error.to_string()),
            Err(skip) => (StatusCode::OK, format!("ignored: {skip}")),
        }
    }
}
