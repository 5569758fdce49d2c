//! The queue's rules, on SQLite and on PostgreSQL.

use std::time::Duration;

use testdecision::bot::{Job, Request, Task};
use testdecision::forge::{Kind, Repository};
use testdecision::server::{Lane, Lease, Queue, Settlement, WorkerId};

use crate::postgres::Postgres;

const NEVER: Duration = Duration::from_secs(3600);

fn job(installation: u64, number: u64, task: Task) -> Job {
    let repository = Repository {
        forge: Kind::GitHub,
        id: installation,
        name: "acme/shop".into(),
        installation: Some(installation),
    };
    Job::new(repository, number, task)
}

fn update(installation: u64, number: u64, head: &str) -> Job {
    let head = Some(head.into());
    Job {
        head,
        ..job(
            installation,
            number,
            Task::Update {
                is_only_labels: false,
            },
        )
    }
}

async fn worker_id(queue: &Queue, lane: Lane) -> WorkerId {
    let worker_id = WorkerId::new(lane);
    queue.beat(&worker_id, NEVER).await.unwrap();
    worker_id
}

async fn push(queue: &Queue, jobs: impl IntoIterator<Item = Job>) {
    for job in jobs {
        queue.push(job, None).await.unwrap();
    }
}

async fn finish(queue: &Queue, lease: &Lease) {
    queue
        .settle(
            lease,
            &Settlement::Done {
                note: String::new(),
                next: None,
            },
        )
        .await
        .unwrap();
}

/// Waits for the jobs that have stood back too.
async fn drain(queue: &Queue, worker_id: &WorkerId) -> Vec<Job> {
    let mut jobs = Vec::new();
    while queue.load().await.unwrap()[1][0] > 0 {
        match queue.take(worker_id).await.unwrap() {
            Some(lease) => {
                finish(queue, &lease).await;
                jobs.push(lease.entry.job);
            }
            None => queue.idle(Duration::from_millis(50)).await,
        }
    }
    jobs
}

async fn tenants_take_turns(queue: &Queue, worker: &WorkerId) {
    push(queue, (0..20).map(|number| update(1, number, "a"))).await;
    push(queue, (0..20).map(|head| update(2, 1, &head.to_string()))).await;
    push(queue, [update(2, 2, "a")]).await;
    let order = drain(queue, worker).await;
    assert_eq!(order.len(), 22);
    assert!(order[..2].contains(&update(2, 1, "19")) && order[2..4].contains(&update(2, 2, "a")));
}

async fn one_job_at_a_time_has_a_pull_request(queue: &Queue, worker: &WorkerId) {
    let other = worker_id(queue, Lane::Runs).await;
    push(queue, [update(3, 1, "a"), update(3, 1, "a")]).await;
    let first = queue.take(worker).await.unwrap().unwrap();
    assert!(queue.take(&other).await.unwrap().is_none());
    assert!(queue.is_wanted(&first).await.unwrap());
    push(queue, [update(3, 1, "b")]).await;
    assert!(!queue.is_wanted(&first).await.unwrap());
    finish(queue, &first).await;
    assert_eq!(drain(queue, &other).await, [update(3, 1, "b")]);
}

async fn a_stop_drops_only_what_came_before_it(queue: &Queue, worker: &WorkerId) {
    let extend = |id| {
        job(
            4,
            1,
            Task::Extend(Request {
                comment: Some(id),
                ..Request::default()
            }),
        )
    };
    push(
        queue,
        [
            update(4, 1, "a"),
            extend(1),
            extend(3),
            job(4, 1, Task::Stop { comment: 2 }),
        ],
    )
    .await;
    assert!(
        queue.take(worker).await.unwrap().is_none(),
        "the stop goes first"
    );
    let stop = queue
        .take(&worker_id(queue, Lane::Desk).await)
        .await
        .unwrap()
        .unwrap();
    finish(queue, &stop).await;
    assert_eq!(drain(queue, worker).await, [extend(3)]);
}

async fn a_silent_worker_loses_its_job(queue: &Queue, worker: &WorkerId) {
    push(queue, [update(5, 1, "a")]).await;
    let lost = queue
        .take(&worker_id(queue, Lane::Runs).await)
        .await
        .unwrap()
        .unwrap();
    assert_eq!(queue.beat(worker, NEVER).await.unwrap(), 0);
    assert_eq!(queue.beat(worker, Duration::ZERO).await.unwrap(), 1);
    let rescued = queue.take(worker).await.unwrap().unwrap();
    assert_eq!((&rescued.id, rescued.failures), (&lost.id, 1));
    assert!(!queue.is_wanted(&lost).await.unwrap());
    finish(queue, &lost).await;
    assert_eq!(queue.load().await.unwrap()[1], [0, 1]);
    queue
        .settle(&rescued, &Settlement::Later(NEVER))
        .await
        .unwrap();
    assert!(queue.take(worker).await.unwrap().is_none());
}

async fn only_what_has_ended_is_pruned(queue: &Queue, worker: &WorkerId) {
    let is_new = async || {
        queue
            .push(update(6, 1, "a"), Some("key".into()))
            .await
            .unwrap()
            .is_some()
    };
    assert!(is_new().await);
    finish(queue, &queue.take(worker).await.unwrap().unwrap()).await;
    assert_eq!(queue.prune(NEVER).await.unwrap(), 0);
    assert!(!is_new().await);
    // PostgreSQL keeps fractions of a second.
    tokio::time::sleep(Duration::from_secs(1)).await;
    assert!(queue.prune(Duration::ZERO).await.unwrap() > 0);
    assert_eq!(queue.load().await.unwrap()[1], [1, 0]);
    assert!(is_new().await);
}

async fn keeps_the_rules(url: &str) {
    Queue::open(url).await.unwrap();
    let queue = &Queue::open(url).await.unwrap();
    let worker = &worker_id(queue, Lane::Runs).await;
    tenants_take_turns(queue, worker).await;
    one_job_at_a_time_has_a_pull_request(queue, worker).await;
    a_stop_drops_only_what_came_before_it(queue, worker).await;
    a_silent_worker_loses_its_job(queue, worker).await;
    only_what_has_ended_is_pruned(queue, worker).await;
}

#[tokio::test]
async fn on_sqlite() {
    let folder = tempfile::tempdir().unwrap();
    keeps_the_rules(&format!("sqlite://{}/jobs.db", folder.path().display())).await;
}

#[tokio::test]
async fn on_postgres() {
    let postgres = Postgres::start();
    keeps_the_rules(&postgres.url()).await;
}
