//! `kill -9` at each stage of a real run, and of each way to deliver, loses no job, and leaves no container and no clone.

use std::sync::mpsc;

use testdecision::bot::{Delivery, Job, Outcome, Publication, Task};
use testdecision::forge::{self, Kind};
use testdecision::server::Queue;

use super::end_to_end::commit_shop;
use super::harness::{FOLLOW_UP, TEST_FILE, only, report_of};
use super::process::{Process, service};
use crate::fake_forge::{BOT, FakeForge, Fault, MAINTAINER, REPOSITORY, REPOSITORY_ID};
use crate::postgres::Postgres;
use crate::tools::{assert_holds, containers_of, wait_for, wait_until};

#[derive(Clone, Copy)]
enum Stage {
    /// The forge has this request, and carries it out after the kill.
    Request(&'static str),
    /// A container runs, and this has been logged.
    Sandbox(&'static str),
}

const COMMIT: Stage = Stage::Request("POST .*/git/commits$");
const PUSH: Stage = Stage::Request("POST .*receive-pack");
const NEW_COMMENT: Stage = Stage::Request("POST .*/comments$");
const EDITED_COMMENT: Stage = Stage::Request("PATCH .*/comments/");

struct Site {
    github: FakeForge,
    database: String,
    killed: Vec<u32>,
}

impl Site {
    /// On SQLite, unless there is `postgres`.
    fn new(postgres: Option<&Postgres>, way: &str) -> Self {
        let github = FakeForge::start(Kind::GitHub);
        let sqlite = format!("sqlite://{}/jobs.db", github.folder.path().display());
        let database = postgres.map_or(sqlite, Postgres::url);
        github.repository.commit(
            "main",
            &[(".testdecision.yml", &format!("delivery: {way}"))],
        );
        commit_shop(&github.repository);
        github.open_pull("feature");
        std::fs::create_dir(github.folder.path().join("temp")).unwrap();
        Self {
            github,
            database,
            killed: Vec::new(),
        }
    }

    fn start(&self, name: &str, flags: &[&str]) -> Process {
        let mut command = service(&self.github, name);
        command.args([
            "--steps",
            "1",
            "--worker-timeout",
            "4s",
            "--database-url",
            &self.database,
        ]);
        Process::start(
            command
                .args(flags)
                .env("TMPDIR", self.github.folder.path().join("temp")),
        )
    }

    /// A job whose run is over, which spares the later stages a real one. Gives the commit that it is for.
    fn queue_a_result(&self) -> String {
        let head = self.github.repository.tip("feature").unwrap();
        let repository = forge::Repository {
            forge: Kind::GitHub,
            id: REPOSITORY_ID,
            name: REPOSITORY.into(),
            installation: Some(9),
        };
        let publication =
            Publication::new(1, head.clone(), report_of(&["test_a"]), Delivery::FollowUp);
        let job = Job {
            head: Some(head.clone()),
            outcome: Some(Outcome::Tested(publication.into())),
            ..Job::new(
                repository,
                1,
                Task::Update {
                    is_only_labels: false,
                },
            )
        };
        let queue = async { Queue::open(&self.database).await?.push(job, None).await };
        tokio::runtime::Runtime::new()
            .unwrap()
            .block_on(queue)
            .unwrap();
        head
    }

    /// Kills whichever of `count` new processes takes the job, at each stage. Gives those that are left.
    fn kill_at(&mut self, stages: &[Stage], name: &str, count: usize) -> Vec<Process> {
        let mut processes = Vec::new();
        for &stage in stages {
            let ((reached, is_reached), (killed, is_killed)) =
                (mpsc::channel(), mpsc::channel::<()>());
            if let Stage::Request(pattern) = stage {
                let hold = move || {
                    reached.send(()).unwrap();
                    is_killed.recv().ok();
                };
                self.github.fail(pattern, Fault::Before(Box::new(hold)));
            }
            processes.resize_with(count, || self.start(name, &[]));
            let index = wait_for("a worker", || {
                processes
                    .iter()
                    .position(|process| process.has_logged("started"))
            });
            let mut victim = processes.remove(index);
            wait_until("the stage", || match stage {
                Stage::Request(_) => is_reached.try_recv().is_ok(),
                Stage::Sandbox(message) => victim.has_logged(message),
            });
            assert!(matches!(stage, Stage::Request(_)) || containers_of(victim.id()).len() == 1);
            victim.kill();
            self.killed.push(victim.id());
            drop(killed);
        }
        processes
    }

    /// Tells a server that does no runs, and kills it.
    fn deliver_and_kill(&self, event: &str, payload: &serde_json::Value) {
        let mut server = self.start("serve", &["--no-worker"]);
        assert_eq!(server.endpoint.deliver(event, payload), 202);
        server.kill();
    }

    fn assert_one_follow_up(&self, process: &Process) {
        self.assert_one_comment_and_clean(process, "merge #2");
        assert_eq!(only(self.github.pulls_by(BOT)).head, FOLLOW_UP);
    }

    fn assert_one_commit_on(&self, head: &str, process: &Process) {
        self.assert_one_comment_and_clean(process, "in this pull request now");
        let added = self.github.repository.git(&[
            "log",
            "--format=",
            "--name-only",
            &format!("{head}..feature"),
        ]);
        assert_eq!(added, TEST_FILE);
    }

    fn assert_one_comment_and_clean(&self, process: &Process, words: &str) {
        process.endpoint.wait_until_idle();
        assert_holds(&only(self.github.comments_by(BOT)), words);
        assert!(!self.github.checks().contains(&"running".into()));
        wait_until("the containers to go", || {
            self.killed.iter().all(|id| containers_of(*id).is_empty())
        });
        let temp = self.github.folder.path().join("temp");
        wait_until("the clones to go", || {
            temp.read_dir().unwrap().next().is_none()
        });
    }
}

#[test]
fn of_the_server_during_a_run() {
    let mut site = Site::new(None, "follow-up");
    site.deliver_and_kill("pull_request", &site.github.event("opened", 1));
    let stages = [
        Stage::Request("POST .*upload-pack"),
        Stage::Sandbox("Installing the project"),
        Stage::Sandbox("Running the project's own tests"),
        PUSH,
    ];
    site.kill_at(&stages, "serve", 1);
    site.assert_one_follow_up(&site.start("serve", &[]));
}

#[test]
fn of_three_workers_on_postgres_during_a_follow_up() {
    let postgres = Postgres::start();
    let mut site = Site::new(Some(&postgres), "follow-up");
    site.queue_a_result();
    let workers = site.kill_at(
        &[COMMIT, PUSH, Stage::Request("POST .*/pulls$"), NEW_COMMENT],
        "worker",
        3,
    );
    site.assert_one_follow_up(&workers[0]);
}

#[test]
fn of_the_server_during_a_commit() {
    let mut site = Site::new(None, "commit");
    let head = site.queue_a_result();
    site.kill_at(&[NEW_COMMENT, COMMIT, PUSH], "serve", 1);
    // Our own push supersedes the job, and so its result is lost.
    wait_until("the push", || {
        site.github.repository.tip("feature").unwrap() != head
    });
    site.deliver_and_kill("pull_request", &site.github.event("synchronize", 1));
    site.kill_at(&[EDITED_COMMENT], "serve", 1);
    site.assert_one_commit_on(&head, &site.start("serve", &[]));
}

#[test]
fn of_the_server_during_a_comment_and_its_apply() {
    let mut site = Site::new(None, "comment");
    let head = site.queue_a_result();
    site.kill_at(&[NEW_COMMENT], "serve", 1);
    let mut server = site.start("serve", &[]);
    server.endpoint.wait_until_idle();
    // The job waits at its first request until the server is gone.
    let (killed, is_killed) = mpsc::channel::<()>();
    site.github.fail(
        "/reactions$",
        Fault::Before(Box::new(move || is_killed.recv().unwrap_or(()))),
    );
    let apply = site.github.say(MAINTAINER, 1, "/testdecision apply");
    assert_eq!(server.endpoint.deliver("issue_comment", &apply), 202);
    server.kill();
    drop(killed);
    site.kill_at(&[COMMIT, PUSH, EDITED_COMMENT], "serve", 1);
    site.assert_one_commit_on(&head, &site.start("serve", &[]));
}

#[test]
fn of_the_database() {
    let postgres = Postgres::start();
    let site = Site::new(Some(&postgres), "follow-up");
    let server = site.start("serve", &[]);
    let event = site.github.event("opened", 1);
    postgres.stop();
    assert_eq!(
        server.endpoint.deliver("pull_request", &event),
        503,
        "what is not stored is not acknowledged"
    );
    postgres.restart();
    assert_eq!(server.endpoint.deliver("pull_request", &event), 202);
    wait_until("the run", || server.has_logged("Installing the project"));
    postgres.restart();
    site.assert_one_follow_up(&server);
}
