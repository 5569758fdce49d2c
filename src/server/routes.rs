//! The HTTP edge: a delivery is checked, typed and stored, and answered before any work starts.

use std::sync::Arc;

use axum::extract::{DefaultBodyLimit, State};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use bytes::Bytes;
use http::{HeaderMap, StatusCode};
use serde_json::json;

use super::metrics::{self, Metrics};
use super::queue::Queue;
use crate::bot::{Job, Task};
use crate::forge::{Delivery, Kind, MAX_DELIVERY_BYTES, Webhook};

#[derive(Clone)]
pub struct Intake {
    pub queue: Queue,
    pub metrics: Metrics,
}

/// The text shows in the forge's list of deliveries.
struct Answer {
    status: StatusCode,
    outcome: &'static str,
    detail: String,
}

impl Answer {
    fn new(status: StatusCode, outcome: &'static str, detail: impl ToString) -> Self {
        let detail = detail.to_string();
        Self {
            status,
            outcome,
            detail,
        }
    }
}

pub fn router(intake: Intake, webhooks: Vec<(Kind, Arc<dyn Webhook>)>) -> Router {
    let mut router = Router::new()
        .route("/healthz", get(health))
        .route("/metrics", get(measure));
    for (kind, webhook) in webhooks {
        let receive = move |State(intake): State<Intake>, headers: HeaderMap, body: Bytes| async move {
            // Checking and reading 25 MB would hold up other requests.
            let read = tokio::task::spawn_blocking(move || read(&*webhook, &headers, &body)).await;
            let answer = match read {
                Ok(Ok(delivery)) => intake.store(delivery).await,
                Ok(Err(answer)) => answer,
                Err(_) => Answer::new(
                    StatusCode::INTERNAL_SERVER_ERROR,
                    "failed",
                    "TestDecision hit a bug of its own",
                ),
            };
            intake.metrics.count_delivery(kind, answer.outcome);
            if !answer.status.is_success() {
                tracing::warn!(forge = %kind, "delivery {}: {}", answer.outcome, answer.detail);
            }
            (
                answer.status,
                format!("{}: {}", answer.outcome, answer.detail),
            )
        };
        let route = post(receive).layer(DefaultBodyLimit::max(MAX_DELIVERY_BYTES));
        router = router.route(&format!("/webhooks/{kind}"), route);
    }
    router.with_state(intake)
}

fn read(webhook: &dyn Webhook, headers: &HeaderMap, body: &[u8]) -> Result<Delivery, Answer> {
    if !webhook.is_authentic(headers, body) {
        let hint = "the signature does not match; give the webhook and the server the same secret";
        return Err(Answer::new(StatusCode::UNAUTHORIZED, "refused", hint));
    }
    match webhook.read(headers, body) {
        Ok(delivery) => delivery
            .ok_or_else(|| Answer::new(StatusCode::OK, "ignored", "this event starts nothing")),
        Err(error) => Err(Answer::new(
            StatusCode::BAD_REQUEST,
            "unreadable",
            format!("{error}; send it as JSON"),
        )),
    }
}

impl Intake {
    /// Gives whether the delivery was new and has become a job.
    pub async fn recover(&self, delivery: Delivery) -> anyhow::Result<bool> {
        let Answer { status, detail, .. } = self.store(delivery).await;
        anyhow::ensure!(status.is_success(), detail);
        Ok(status == StatusCode::ACCEPTED)
    }

    async fn store(&self, Delivery { id, event }: Delivery) -> Answer {
        let job = match Job::for_event(event) {
            Ok(job) => job,
            Err(skip) => return Answer::new(StatusCode::OK, "ignored", skip),
        };
        let key = match &job.task {
            // One comment is one command, however many webhooks carry it.
            Task::Answer(remark) => Some(format!("{}/comment/{}", job.subject(), remark.id)),
            _ => id.map(|id| format!("{}/{id:.200}", job.subject())),
        };
        let pull_request = job.to_string();
        // In a task of its own, so that a sender that hangs up cannot cut the transaction short.
        let queue = self.queue.clone();
        match tokio::spawn(async move { queue.push(job, key).await })
            .await
            .unwrap_or_else(|error| Err(error.into()))
        {
            Ok(Some(id)) => {
                tracing::info!(job = id, pull_request, "queued");
                Answer::new(StatusCode::ACCEPTED, "queued", id)
            }
            Ok(None) => Answer::new(StatusCode::OK, "duplicate", "it is stored already"),
            Err(error) => Answer::new(
                StatusCode::SERVICE_UNAVAILABLE,
                "failed",
                format!("{error:#}"),
            ),
        }
    }
}

async fn health(State(intake): State<Intake>) -> Response {
    match intake.queue.load().await {
        Ok(load) => Json(json!({"status": "ok", "jobs": load.as_flattened().iter().sum::<i64>()}))
            .into_response(),
        Err(error) => without_database(&error),
    }
}

async fn measure(State(intake): State<Intake>) -> Response {
    match intake
        .queue
        .load()
        .await
        .and_then(|load| Ok(intake.metrics.render(load)?))
    {
        Ok(text) => ([("content-type", metrics::CONTENT_TYPE)], text).into_response(),
        Err(error) => without_database(&error),
    }
}

fn without_database(error: &anyhow::Error) -> Response {
    tracing::warn!("cannot read the job database: {error:#}");
    (
        StatusCode::SERVICE_UNAVAILABLE,
        Json(json!({"status": "no database"})),
    )
        .into_response()
}
