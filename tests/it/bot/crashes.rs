//! `kill -9` at each stage of a real run loses no job, and leaves no container and no clone.

use std::sync::mpsc;

use testdecision::forge::Kind;

use super::end_to_end::commit_shop;
use super::harness::{FOLLOW_UP, only};
use super::process::{Process, service};
use crate::fake_forge::{BOT, FakeForge, Fault};
use crate::postgres::Postgres;
use crate::tools::{assert_holds, containers_of, wait_for, wait_until};

enum Stage {
    /// The forge has this request, and carries it out after the kill.
    Request(&'static str),
    /// A container runs, and this has been logged.
    Sandbox(&'static str),
}

const STAGES: [Stage; 6] = [
    Stage::Request("POST .*upload-pack"),
    Stage::Sandbox("Installing the project"),
    Stage::Sandbox("Running the project's own tests"),
    Stage::Request("POST .*receive-pack"),
    Stage::Request("POST .*/pulls$"),
    Stage::Request("POST .*/comments$"),
];

struct Site {
    github: FakeForge,
    database: String,
    killed: Vec<u32>,
}

impl Site {
    fn new(database: String) -> Self {
        let github = FakeForge::start(Kind::GitHub);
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

    /// The job is acknowledged, and nothing more is done with it.
    fn queue_and_kill_the_server(&self) {
        let mut server = self.start("serve", &["--no-worker"]);
        assert_eq!(
            server
                .endpoint
                .deliver("pull_request", &self.github.event("opened", 1)),
            202
        );
        server.kill();
    }

    /// Kills whichever of `count` new processes takes the job, at each stage, and starts another.
    fn kill_at_each_stage(&mut self, name: &str, count: usize) -> Vec<Process> {
        let mut processes = Vec::new();
        for stage in STAGES {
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
        processes.resize_with(count, || self.start(name, &[]));
        processes
    }

    fn assert_published_once_and_clean(&self, process: &Process) {
        process.endpoint.wait_until_idle();
        assert_holds(&only(self.github.comments_by(BOT)), "merge #2");
        assert_eq!(only(self.github.pulls_by(BOT)).head, FOLLOW_UP);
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
fn of_the_server_on_sqlite() {
    let mut site = Site::new("sqlite://jobs.db".into());
    site.queue_and_kill_the_server();
    let servers = site.kill_at_each_stage("serve", 1);
    site.assert_published_once_and_clean(&servers[0]);
}

#[test]
fn of_the_server_and_of_three_workers_on_postgres() {
    let postgres = Postgres::start();
    let mut site = Site::new(postgres.url());
    site.queue_and_kill_the_server();
    let workers = site.kill_at_each_stage("worker", 3);
    site.assert_published_once_and_clean(&workers[0]);
}

#[test]
fn of_the_database() {
    let postgres = Postgres::start();
    let site = Site::new(postgres.url());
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
    site.assert_published_once_and_clean(&server);
}
