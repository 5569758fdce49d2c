//! 5,000 deliveries at 200 a second on loopback, to an idle server and to one that is running a job.
//! `cargo bench --bench deliveries` needs Docker.
#![allow(dead_code, unused_imports, reason = "it borrows the tests' helpers")]

#[path = "../tests/it/bot/endpoint.rs"]
mod endpoint;
#[path = "../tests/it/fake_forge/mod.rs"]
mod fake_forge;
#[path = "../tests/it/bot/process.rs"]
mod process;
#[path = "../tests/it/tools.rs"]
mod tools;

use std::time::{Duration, Instant};

use serde_json::Value;
use testdecision::forge::Kind;

use fake_forge::FakeForge;
use process::{Process, service};

const DELIVERIES: u32 = 5000;
const INTERVAL: Duration = Duration::from_millis(5);
const SENDERS: u32 = 50;
/// The size of a real `pull_request` delivery.
const PAYLOAD_BYTES: usize = 28_000;

/// Keeps a core busy for longer than the deliveries take.
const BUSY_TEST: &str = "import time

from shop import sign


def test_sign():
    end = time.time() + 120
    while time.time() < end:
        assert sign(1) == 1
";

fn main() {
    println!("server | acknowledged | stored | median ms | 99% ms | most ms | peak MB");
    let [idle, busy] = [false, true].map(measure);
    println!("99% under load / 99% idle: {:.1}", busy / idle);
}

/// Gives the time within which 99% were acknowledged.
fn measure(is_busy: bool) -> f64 {
    let github = FakeForge::start(Kind::GitHub);
    github.repository.commit(
        "feature",
        &[
            (
                "shop.py",
                "def sign(number):\n    return 1 if number > 0 else 0\n",
            ),
            ("test_shop.py", BUSY_TEST),
        ],
    );
    let mut event = github.event("opened", github.open_pull("feature"));
    let mut server =
        Process::start(service(&github, "serve").args((!is_busy).then_some("--no-worker")));
    server.endpoint.deliver("pull_request", &event);
    tools::wait_until("the job", || {
        !is_busy || server.has_logged("Running the project's own tests")
    });

    event["padding"] = " ".repeat(PAYLOAD_BYTES).into();
    let mut times = send(&server, &event);
    times.sort();
    let milliseconds =
        |share: f64| times[((times.len() - 1) as f64 * share) as usize].as_secs_f64() * 1000.0;
    let megabytes = server.memory("VmHWM") / 1024;
    assert!(
        !server.has_logged("commented"),
        "the job has ended too soon"
    );
    // What counts as stored must outlast the process.
    server.kill();
    let stored = Process::start(service(&github, "serve").arg("--no-worker"))
        .endpoint
        .jobs()
        .unwrap()
        - 1;
    let (name, acknowledged) = (if is_busy { "running a job" } else { "idle" }, times.len());
    let [median, nearly_all, most] = [0.5, 0.99, 1.0].map(milliseconds);
    println!(
        "{name} | {acknowledged} | {stored} | {median:.1} | {nearly_all:.1} | {most:.1} | {megabytes}"
    );
    nearly_all
}

/// Each time counts from when the delivery was due, so a slow answer cannot hide those behind it.
fn send(server: &Process, event: &Value) -> Vec<Duration> {
    let start = Instant::now() + Duration::from_millis(200);
    let deliver = |index: u32| {
        let (mut event, due) = (event.clone(), start + INTERVAL * index);
        event["pull_request"]["number"] = (index + 2).into();
        event["installation"]["id"] = (index % 20).into();
        std::thread::sleep(due.saturating_duration_since(Instant::now()));
        (server.endpoint.deliver("pull_request", &event) == 202).then(|| due.elapsed())
    };
    std::thread::scope(|threads| {
        let sender = |first| {
            threads.spawn(move || {
                Vec::from_iter(
                    (first..DELIVERIES)
                        .step_by(SENDERS as usize)
                        .filter_map(deliver),
                )
            })
        };
        Vec::from_iter((0..SENDERS).map(sender))
            .into_iter()
            .flat_map(|sender| sender.join().unwrap())
            .collect()
    })
}
