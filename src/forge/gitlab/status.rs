//! Our commit status. GitLab makes it a job of a pipeline, so it must not decide that pipeline's result.

use anyhow::Result;
use http::Method;
use serde::Deserialize;
use serde_json::json;

use crate::forge::client::{Client, segment};
use crate::forge::{PROGRESS_NAME, Progress};

#[derive(Deserialize)]
struct Status {
    status: String,
    pipeline_id: Option<u64>,
}

#[derive(Deserialize)]
struct Pipeline {
    id: u64,
    status: String,
}

pub fn show(
    client: &Client,
    project: u64,
    commit: &str,
    progress: Progress,
    text: &str,
) -> Result<()> {
    let root = format!("/projects/{project}");
    let path = format!("{root}/repository/commits/{}/statuses", segment(commit));
    let ours: Vec<Status> = client.get(&path, &[("name", PROGRESS_NAME), ("all", "true")])?;
    let pipeline = match ours.iter().find(|ours| ours.status == "running") {
        // As after a worker has died.
        Some(_) if progress == Progress::Running => return Ok(()),
        Some(running) => running.pipeline_id,
        None => {
            let newest_first: Vec<Pipeline> =
                client.get(&format!("{root}/pipelines"), &[("sha", commit)])?;
            let newest = newest_first
                .first()
                .filter(|newest| newest.status != "skipped");
            newest.map(|newest| newest.id)
        }
    };
    // Alone in a pipeline, our success would pass "Pipelines must succeed".
    let Some(pipeline) = pipeline else {
        return Ok(());
    };
    // `canceled` or `failed` would spoil the pipeline.
    let state = match progress {
        Progress::Running => "running",
        Progress::Finished | Progress::Abandoned => "success",
    };
    let status = json!({"state": state, "name": PROGRESS_NAME, "description": text, "pipeline_id": pipeline});
    client.write(
        Method::POST,
        &format!("{root}/statuses/{}", segment(commit)),
        &status,
    )
}
