//! What a release has stored still opens. The files in `tests/stored` are never rewritten: a new
//! format gets new ones beside them.

use serde_json::Value;
use testdecision::bot;

use crate::tools::ours;

/// Whether `new` has all that `old` has.
fn holds(new: &Value, old: &Value) -> bool {
    match (new, old) {
        (Value::Object(_), Value::Object(fields)) => {
            fields.iter().all(|(key, value)| holds(&new[key], value))
        }
        (Value::Array(new), Value::Array(old)) => {
            new.len() == old.len() && new.iter().zip(old).all(|(new, old)| holds(new, old))
        }
        _ => new == old,
    }
}

fn stored(name: &str) -> Value {
    serde_json::from_slice(&std::fs::read(ours("tests/stored").join(name)).unwrap()).unwrap()
}

#[test]
fn a_report_opens_whole() {
    let report = bot::read_report(&ours("tests/stored/report-1.json")).unwrap();
    assert!(report.test_count() > 0 && !report.findings.is_empty());
    assert!(holds(
        &serde_json::to_value(report).unwrap(),
        &stored("report-1.json")
    ));
}

#[cfg(feature = "research")]
#[test]
fn a_datasets_state_opens_whole() {
    use testdecision::training::State;

    let row = stored("dataset-row-1.json");
    let state: State = serde_json::from_value(row["state"].clone()).unwrap();
    let exercise = state.exercise().unwrap();
    assert!(holds(&serde_json::to_value(&state).unwrap(), &row["state"]));
    assert_eq!(
        exercise.prompt(&exercise.state(&state.uncovered)),
        row["prompt"],
        "a new prompt needs a new `prompt::VERSION`"
    );
}

#[cfg(feature = "server")]
#[tokio::test]
async fn a_job_database_hands_out_each_kind_of_job() {
    use std::time::Duration;

    use testdecision::bot::Task;
    use testdecision::server::{Lane, Queue, Settlement, WorkerId};

    let folder = tempfile::tempdir().unwrap();
    let copy = folder.path().join("jobs.db");
    std::fs::copy(ours("tests/stored/jobs-1.db"), &copy).unwrap();
    let queue = Queue::open(&format!("sqlite://{}", copy.display()))
        .await
        .unwrap();
    let mut kinds = Vec::new();
    for lane in Lane::ALL {
        let worker_id = WorkerId::new(lane);
        queue
            .beat(&worker_id, Duration::from_secs(60))
            .await
            .unwrap();
        while let Some(lease) = queue.take(&worker_id).await.unwrap() {
            let job = &lease.entry.job;
            kinds.push(match &job.task {
                Task::Update { .. } if job.outcome.is_some() => "with a result",
                Task::Update { .. } => "update",
                Task::Extend(_) => "extend",
                Task::Answer(_) => "answer",
                Task::Stop { .. } => "stop",
                Task::Retire => "retire",
            });
            queue
                .settle(
                    &lease,
                    &Settlement::Done {
                        note: String::new(),
                        next: None,
                    },
                )
                .await
                .unwrap();
        }
    }
    assert_eq!(
        kinds,
        [
            "answer",
            "stop",
            "retire",
            "update",
            "extend",
            "with a result"
        ]
    );
}
