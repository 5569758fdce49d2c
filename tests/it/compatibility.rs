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

#[cfg(feature = "server")]
#[test]
fn a_comment_opens_whole_and_its_follow_up_is_still_ours() {
    use testdecision::forge::{self, Kind};

    use crate::bot::harness::{FOLLOW_UP, Harness, TEST_FILE};
    use crate::fake_forge::{BOT, Comment, REPOSITORY, REPOSITORY_ID};
    use crate::tools::assert_holds;

    let bot = Harness::start();
    let repository = &bot.forge.repository;
    let stored_comment = std::fs::read_to_string(ours("tests/stored/comment-1.md")).unwrap();
    let old_head = &stored_comment["<!-- testdecision head=".len()..][..40];
    let body = stored_comment.replace(old_head, &repository.tip("feature").unwrap());
    bot.forge.state().comments.push(Comment {
        pull: 1,
        author: BOT.into(),
        body,
    });
    let shop = forge::Repository {
        forge: Kind::GitHub,
        id: REPOSITORY_ID,
        name: REPOSITORY.into(),
        installation: Some(9),
    };
    let forge = bot.forge.connector().connect(&shop).unwrap();

    let read = bot::last_report(&*forge, 1).unwrap().unwrap();
    let mut expected = stored("report-1.json");
    for file in expected["files"].as_array_mut().unwrap() {
        file["content"] = "".into();
    }
    assert!(holds(&serde_json::to_value(&read).unwrap(), &expected));
    bot.run("synchronize");
    assert_eq!(bot.runs(), 0);
    let name = &read.targets[0].tests[0].name;
    bot.command(&format!("drop '{name}'"));
    assert_holds(
        &bot.only_comment(),
        &format!("{} new tests", read.test_count() - 1),
    );

    // The release knew its own commits by their committer.
    repository.git(&["branch", FOLLOW_UP, "feature"]);
    let tree = format!(
        "{}^{{tree}}",
        repository.commit(FOLLOW_UP, &[(TEST_FILE, "old")])
    );
    let old = repository.git(&[
        "-c",
        "user.email=bot@testdecision.invalid",
        "commit-tree",
        &tree,
        "-p",
        "feature",
        "-m",
        "Add tests",
    ]);
    repository.git(&["branch", "--force", FOLLOW_UP, &old]);
    bot.push();
    assert_eq!(bot.offered_test(), "first");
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
