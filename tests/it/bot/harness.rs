//! A server in this process, a fake GitHub, and pull request 1 from `feature` into `main`.

use std::net::TcpListener;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::Result;
use hmac::{Hmac, KeyInit, Mac};
use reqwest::blocking::Client;
use serde_json::Value;
use sha2::Sha256;
use testdecision::bot::{Bot, Pipeline};
use testdecision::cancel::Cancel;
use testdecision::extend::Options;
use testdecision::forge::github::App;
use testdecision::report::{
    AddedTest, Gain, Measure, Origin, Report, Status, Strategy, TargetReport, TestFile, VERSION,
};
use testdecision::server::{MemoryQueue, Server};

use crate::fake_github::{APP_ID, BOT, FakeGitHub, Pull};

pub const SECRET: &str = "webhook secret";
pub const FOLLOW_UP: &str = "testdecision/pr-1";
pub const TEST_FILE: &str = "tests/test_cart_total.py";
/// Only turns a hang into a failure. Nothing is expected to come near it.
const GIVE_UP_AFTER: Duration = Duration::from_secs(1200);

/// One function, and one test whose file holds `content`.
pub fn report(content: &str) -> Report {
    let measure = |before, after, total| Measure {
        total,
        before,
        after,
    };
    Report {
        version: VERSION,
        base: None,
        head: None,
        model: None,
        strategy: Strategy::Best,
        seed: 0,
        files: vec![TestFile {
            path: TEST_FILE.into(),
            content: content.into(),
        }],
        findings: Vec::new(),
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
        notes: Vec::new(),
    }
}

pub fn github_with_pull_request() -> FakeGitHub {
    let github = FakeGitHub::start();
    let repository = &github.repository;
    repository.commit("main", &[("cart.py", "def total(): return 0\n")]);
    repository.commit("feature", &[("cart.py", "def total(): return 1\n")]);
    github.open_pull("feature");
    github
}

pub fn signature(secret: &str, body: &[u8]) -> String {
    let mac = Hmac::<Sha256>::new_from_slice(secret.as_bytes()).unwrap();
    let digest = mac.chain_update(body).finalize().into_bytes();
    format!("sha256={}", hex::encode(digest))
}

/// A running server, as GitHub sees it.
pub struct Endpoint {
    url: String,
    client: Client,
}

impl Endpoint {
    pub fn new(url: String) -> Self {
        let client = Client::builder().no_proxy().build().unwrap();
        Self { url, client }
    }

    /// The status, or `None` if the server hung up.
    pub fn post(&self, event: &str, signature: &str, body: Vec<u8>) -> Option<u16> {
        let request = self.client.post(format!("{}/webhooks/github", self.url));
        let request = request
            .header("x-github-event", event)
            .header("x-hub-signature-256", signature);
        Some(request.body(body).send().ok()?.status().as_u16())
    }

    pub fn deliver(&self, event: &str, payload: &Value) -> u16 {
        let body = payload.to_string().into_bytes();
        self.post(event, &signature(SECRET, &body), body).unwrap()
    }

    pub fn wait_until_idle(&self) {
        let start = Instant::now();
        let health = || self.client.get(format!("{}/healthz", self.url)).send();
        while health().unwrap().json::<Value>().unwrap()["jobs"] != 0 {
            assert!(start.elapsed() < GIVE_UP_AFTER, "the job never ended");
            std::thread::sleep(Duration::from_millis(20));
        }
    }
}

pub struct Harness {
    pub github: FakeGitHub,
    pub endpoint: Endpoint,
    pipeline: Arc<Mutex<Pipeline>>,
    runs: Arc<AtomicUsize>,
    stop: Cancel,
    server: Option<JoinHandle<Result<()>>>,
}

impl Harness {
    pub fn start() -> Self {
        let github = github_with_pull_request();
        let pipeline: Pipeline = Box::new(|_, _| Ok(report("first")));
        let pipeline = Arc::new(Mutex::new(pipeline));
        let runs = Arc::new(AtomicUsize::new(0));
        let app = App::new(github.api_url().parse().unwrap(), APP_ID, &github.key_file);
        let bot = Bot {
            connector: Box::new(app.unwrap()),
            pipeline: Box::new({
                let (pipeline, runs) = (pipeline.clone(), runs.clone());
                move |options, cancel| {
                    runs.fetch_add(1, Ordering::SeqCst);
                    pipeline.lock().unwrap_or_else(PoisonError::into_inner)(options, cancel)
                }
            }),
            options: Options::new(""),
        };
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let endpoint = Endpoint::new(format!("http://{}", listener.local_addr().unwrap()));
        let server = Server {
            listener,
            github_secret: SECRET.into(),
            queue: Arc::new(MemoryQueue::default()),
            bot,
        };
        let stop = Cancel::default();
        let server = std::thread::spawn({
            let stop = stop.clone();
            move || server.run(&stop)
        });
        Self {
            github,
            endpoint,
            pipeline,
            runs,
            stop,
            server: Some(server),
        }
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

    pub fn runs(&self) -> usize {
        self.runs.load(Ordering::SeqCst)
    }

    /// Delivers an event, and does not wait for its job.
    pub fn announce(&self, action: &str, number: u64) -> u16 {
        let event = self.github.event(action, number);
        self.endpoint.deliver("pull_request", &event)
    }

    /// Delivers an event for pull request 1 and waits for its job.
    pub fn run(&self, action: &str) {
        assert_eq!(self.announce(action, 1), 202);
        self.endpoint.wait_until_idle();
    }

    /// Pushes to pull request 1, waits for the job, and gives the new head.
    pub fn push(&self) -> String {
        let head = self.github.repository.commit("feature", &[]);
        self.run("synchronize");
        head
    }

    #[track_caller]
    pub fn only_comment(&self) -> String {
        only(self.github.comments_by(BOT))
    }

    #[track_caller]
    pub fn only_follow_up(&self) -> Pull {
        only(self.github.pulls_by(BOT))
    }

    pub fn offered_test(&self) -> String {
        let object = format!("{FOLLOW_UP}:{TEST_FILE}");
        self.github.repository.git(&["show", &object])
    }

    #[track_caller]
    pub fn assert_nothing_published(&self) {
        assert_eq!(self.github.comments_by(BOT), [""; 0]);
        assert_eq!(self.github.repository.tip(FOLLOW_UP), None);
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

#[track_caller]
pub fn assert_holds(text: &str, part: &str) {
    assert!(text.contains(part), "no {part:?} in:\n{text}");
}
