//! A server in this process, a fake forge, and pull request 1 from `feature` into `main`.

use std::net::TcpListener;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::Result;
use testdecision::bot::{Bot, Pipeline};
use testdecision::cancel::Cancel;
use testdecision::extend::Options;
use testdecision::forge::{Kind, Webhook, github, gitlab};
use testdecision::report::{
    AddedTest, Gain, Measure, Origin, Report, Status, Strategy, TargetReport, TestFile,
};
use testdecision::server::Server;

use super::endpoint::{Endpoint, SECRET};
use crate::fake_forge::{BOT, FakeForge, MAINTAINER, Pull};

pub const FOLLOW_UP: &str = "testdecision/pr-1";
pub const TEST_FILE: &str = "tests/test_cart_total.py";
pub const FAKES: [Kind; 2] = [Kind::GitHub, Kind::GitLab];

/// One function, and one test whose file holds `content`.
pub fn report(content: &str) -> Report {
    let measure = |before, after, total| Measure {
        total,
        before,
        after,
    };
    Report {
        files: vec![TestFile {
            path: TEST_FILE.into(),
            content: content.into(),
        }],
        targets: vec![TargetReport {
            path: "cart.py".into(),
            name: "total".into(),
            status: Status::Extended,
            tests: vec![AddedTest {
                file: TEST_FILE.into(),
                name: "test_total".into(),
                origin: Origin::Model,
                step: 1,
                gain: Gain::default(),
            }],
            lines: measure(2, 8, 10),
            branches: measure(0, 3, 4),
            uncovered_lines: vec![7, 8],
            ..TargetReport::default()
        }],
        ..Report::empty(Strategy::Best, 0)
    }
}

/// The source of a test. No two names give the same one.
pub fn source_of(name: &str) -> String {
    format!("def {name}():\n    assert total({name:?})\n")
}

pub fn file_of(names: &[&str]) -> String {
    let tests = names.iter().map(|name| format!("\n\n{}", source_of(name)));
    format!("from cart import total\n{}", String::from_iter(tests))
}

/// As [`report`], with real tests of these names that each cover one more line.
pub fn report_of(names: &[&str]) -> Report {
    let mut report = report(&file_of(names));
    let target = &mut report.targets[0];
    let test = |name: &&str| AddedTest {
        name: name.to_string(),
        gain: Gain {
            lines: 1,
            ..Gain::default()
        },
        ..target.tests[0].clone()
    };
    target.tests = names.iter().map(test).collect();
    report
}

/// As [`report`], for a run that starts where that one has ended.
pub fn further_report(path: &str) -> Report {
    let mut report = report("more\n");
    report.files[0].path = path.into();
    report.targets[0].lines.before = 8;
    report.targets[0].lines.after = 9;
    report
}

pub fn with_pull_request(kind: Kind) -> FakeForge {
    let forge = FakeForge::start(kind);
    let repository = &forge.repository;
    repository.commit("main", &[("cart.py", "def total(): return 0\n")]);
    repository.commit("feature", &[("cart.py", "def total(): return 1\n")]);
    forge.open_pull("feature");
    forge
}

pub struct Harness {
    pub forge: FakeForge,
    pub endpoint: Endpoint,
    pipeline: Arc<Mutex<Pipeline>>,
    runs: Arc<AtomicUsize>,
    stop: Cancel,
    server: Option<JoinHandle<Result<()>>>,
}

impl Harness {
    pub fn start() -> Self {
        Self::on(Kind::GitHub)
    }

    pub fn on(kind: Kind) -> Self {
        let mut harness = Self {
            forge: with_pull_request(kind),
            endpoint: Endpoint::new(String::new(), kind),
            pipeline: Arc::new(Mutex::new(Box::new(|_, _| Ok(report("first"))))),
            runs: Arc::default(),
            stop: Cancel::default(),
            server: None,
        };
        harness.restart();
        harness
    }

    /// A new server on the same database.
    pub fn restart(&mut self) {
        self.stop();
        let (pipeline, runs, kind) = (self.pipeline.clone(), self.runs.clone(), self.forge.kind);
        let counted = move |options: &Options, cancel: &Cancel| {
            runs.fetch_add(1, Ordering::SeqCst);
            pipeline.lock().unwrap_or_else(PoisonError::into_inner)(options, cancel)
        };
        let webhook: Arc<dyn Webhook> = match kind {
            Kind::GitLab => Arc::new(gitlab::webhook::Hook {
                secret: SECRET.into(),
            }),
            _ => Arc::new(github::webhook::Hook {
                secret: SECRET.into(),
            }),
        };
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        self.endpoint = Endpoint::new(format!("http://{}", listener.local_addr().unwrap()), kind);
        let server = Server {
            database_url: format!("sqlite://{}/jobs.db", self.forge.folder.path().display()).into(),
            listener: Some(listener),
            webhooks: vec![(kind, webhook)],
            connectors: [(kind, self.forge.connector())].into(),
            bot: Some(Bot::new(Box::new(counted), Options::new(""))),
            worker_timeout: Duration::from_secs(600),
            keep: Duration::MAX,
        };
        self.stop = Cancel::default();
        let stop = self.stop.clone();
        self.server = Some(std::thread::spawn(move || server.run(&stop)));
        self.endpoint.jobs();
    }

    pub fn set_pipeline(
        &self,
        pipeline: impl FnMut(&Options, &Cancel) -> Result<Report> + Send + 'static,
    ) {
        *self.pipeline.lock().unwrap_or_else(PoisonError::into_inner) = Box::new(pipeline);
    }

    pub fn set_report(&self, report: Report) {
        self.set_pipeline(move |_, _| Ok(report.clone()));
    }

    pub fn set_settings(&self, text: &str) {
        self.forge
            .repository
            .commit("main", &[(".testdecision.yml", text)]);
    }

    pub fn runs(&self) -> usize {
        self.runs.load(Ordering::SeqCst)
    }

    /// Delivers an event, and does not wait for its job.
    pub fn announce(&self, action: &str, number: u64) -> u16 {
        let event = self.forge.event(action, number);
        self.endpoint.deliver("pull_request", &event)
    }

    /// Delivers an event for pull request 1 and waits for its job.
    pub fn run(&self, action: &str) {
        assert_eq!(self.announce(action, 1), 202);
        self.endpoint.wait_until_idle();
    }

    /// Tells of the end of any pull request, and waits for all that follows.
    pub fn ended(&self, number: u64) {
        assert_eq!(self.announce("closed", number), 202);
        self.endpoint.wait_until_idle();
    }

    /// Pushes to pull request 1, waits for the job, and gives the new head.
    pub fn push(&self) -> String {
        let head = self.forge.repository.commit("feature", &[]);
        self.run("synchronize");
        head
    }

    /// Comments, and does not wait for what follows. Gives the status of the delivery.
    pub fn say(&self, author: &str, number: u64, body: &str) -> u16 {
        self.endpoint
            .deliver("issue_comment", &self.forge.say(author, number, body))
    }

    /// A maintainer gives a command on pull request 1, and waits for all that follows.
    pub fn command(&self, words: &str) {
        assert_eq!(
            self.say(MAINTAINER, 1, &format!("/testdecision {words}")),
            202
        );
        self.endpoint.wait_until_idle();
    }

    /// What the follow-up's branch adds to `base`.
    pub fn offered_files(&self, base: &str) -> Vec<String> {
        let listing =
            self.forge
                .repository
                .git(&["diff", "--name-only", &format!("{base}...{FOLLOW_UP}")]);
        listing.lines().map(str::to_owned).collect()
    }

    #[track_caller]
    pub fn only_comment(&self) -> String {
        only(self.forge.comments_by(BOT))
    }

    #[track_caller]
    pub fn only_follow_up(&self) -> Pull {
        only(self.forge.pulls_by(BOT))
    }

    pub fn offered_test(&self) -> String {
        let object = format!("{FOLLOW_UP}:{TEST_FILE}");
        self.forge.repository.git(&["show", &object])
    }

    #[track_caller]
    pub fn assert_nothing_published(&self) {
        assert_eq!(self.forge.comments_by(BOT), [""; 0]);
        assert_eq!(self.forge.repository.tip(FOLLOW_UP), None);
    }

    pub fn stop(&mut self) {
        self.stop.cancel();
        if let Some(server) = self.server.take() {
            server.join().unwrap().unwrap();
        }
    }
}

impl Drop for Harness {
    fn drop(&mut self) {
        self.stop.cancel();
        if !std::thread::panicking() {
            self.stop();
        }
    }
}

#[track_caller]
pub fn only<T: std::fmt::Debug>(mut items: Vec<T>) -> T {
    assert_eq!(items.len(), 1, "{items:#?}");
    items.remove(0)
}
