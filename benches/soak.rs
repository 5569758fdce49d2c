//! 200 real jobs through one `serve`, in all three ways to deliver, with faults at random. It fails unless each is published once
//! or has failed with a reason, and nothing is left. `cargo bench --bench soak` needs Docker.
#![allow(dead_code, unused_imports, reason = "it borrows the tests' helpers")]

#[path = "../tests/it/bot/endpoint.rs"]
mod endpoint;
#[path = "../tests/it/fake_forge/mod.rs"]
mod fake_forge;
#[path = "../tests/it/bot/process.rs"]
mod process;
#[path = "../tests/it/tools.rs"]
mod tools;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use testdecision::forge::Kind;

use fake_forge::{BOT, FakeForge, Fault, MAINTAINER};
use process::{Process, service};
use tools::containers_of;

const PULL_REQUESTS: u64 = 10;
const ROUNDS: u64 = 20;
/// Each is also a base branch, whose settings ask for it.
const WAYS: [&str; 3] = ["comment", "follow-up", "commit"];
const REQUESTS: [&str; 7] = [
    "POST .*/git/",
    "GET .*/pulls/",
    "GET .*/comments",
    "(POST|PATCH) .*/comments",
    "(POST|PATCH) .*/pulls",
    "(POST|PATCH) .*/check-runs",
    "POST .*-pack",
];

fn fault(dice: &mut StdRng) -> (&'static str, Fault) {
    let request = *REQUESTS.choose(dice).unwrap();
    let fault = match dice.random_range(0..4) {
        0 => Fault::LoseResponse,
        1 => Fault::Fail(401),
        2 if !request.contains("pack") => Fault::Limit {
            status: 429,
            seconds: 1,
        },
        _ => Fault::Fail(502),
    };
    (request, fault)
}

fn way_of(number: u64) -> &'static str {
    WAYS[number as usize % WAYS.len()]
}

/// A force-push. One in ten has a suite that cannot start.
fn push(github: &FakeForge, number: u64, round: u64, dice: &mut StdRng) -> (String, bool) {
    let branch = format!("feature-{number}");
    github
        .repository
        .git(&["branch", "--force", &branch, "main"]);
    let is_broken = dice.random_ratio(1, 10);
    let source = format!("def fee(total: int) -> int:\n    return total + {round}\n");
    let files = [
        ("shop.py", &*source),
        (
            "conftest.py",
            if is_broken {
                "import not_installed"
            } else {
                ""
            },
        ),
    ];
    (github.repository.commit(&branch, &files), is_broken)
}

fn main() {
    let (github, mut dice) = (FakeForge::start(Kind::GitHub), StdRng::seed_from_u64(0));
    let temp = tempfile::tempdir().unwrap();
    let server = Process::start(
        service(&github, "serve")
            .args(["--steps", "1", "--budget", "2s"])
            .env("TMPDIR", temp.path()),
    );
    for way in WAYS {
        github
            .repository
            .commit(way, &[(".testdecision.yml", &format!("delivery: {way}"))]);
    }
    for number in 1..=PULL_REQUESTS {
        push(&github, number, 0, &mut dice);
        github.open_pull(&format!("feature-{number}"));
        github.state().pull_mut(number).base = way_of(number).into();
    }
    let (mut published, mut failed, mut faults) = (0, 0, 0);
    println!("jobs | published | failed with a reason | faults | MB | open files");
    for round in 1..=ROUNDS {
        let pushes = Vec::from_iter(
            (1..=PULL_REQUESTS).map(|number| push(&github, number, round, &mut dice)),
        );
        // Two 401s in a row would be a revoked App, and no passing fault.
        let mut planned = Vec::from_iter((0..6).map(|_| fault(&mut dice)));
        planned.sort_by_key(|(request, _)| *request);
        planned.dedup_by_key(|(request, _)| *request);
        faults += planned.len();
        github.state().faults = planned;
        for number in 1..=PULL_REQUESTS {
            let event = github.event("synchronize", number);
            for _ in 0..dice.random_range(1..=2) {
                assert!(
                    server.endpoint.deliver_as(
                        &format!("{round}-{number}"),
                        "pull_request",
                        &event
                    ) < 300
                );
            }
        }
        server.endpoint.wait_until_idle();
        for (number, _) in (1..).zip(&pushes).filter(|(_, (_, is_broken))| !is_broken) {
            let (event, payload) = match way_of(number) {
                "comment" => (
                    "issue_comment",
                    github.say(MAINTAINER, number, "/testdecision apply"),
                ),
                // For our own push.
                "commit" => ("pull_request", github.event("synchronize", number)),
                _ => continue,
            };
            assert_eq!(server.endpoint.deliver(event, &payload), 202);
        }
        server.endpoint.wait_until_idle();
        faults -= github.state().faults.len();
        for (number, (head, is_broken)) in (1..).zip(pushes) {
            check(&github, number, &head, is_broken);
            *if is_broken {
                &mut failed
            } else {
                &mut published
            } += 1;
        }
        let files = std::fs::read_dir(format!("/proc/{}/fd", server.id()))
            .unwrap()
            .count();
        println!(
            "{} | {published} | {failed} | {faults} | {} | {files}",
            round * PULL_REQUESTS,
            server.memory("VmRSS") / 1024
        );
    }
    assert!(!github.checks().contains(&"running".into()));
    assert_eq!(
        (
            containers_of(server.id()).len(),
            temp.path().read_dir().unwrap().count()
        ),
        (0, 0)
    );
    server.stop();
}

fn check(github: &FakeForge, number: u64, head: &str, is_broken: bool) {
    let comments = github.state().comments.clone();
    let [comment] = &Vec::from_iter(
        comments
            .iter()
            .filter(|comment| comment.pull == number && comment.author == BOT),
    )[..] else {
        panic!("#{number} has no comment, or several");
    };
    let tip = github.repository.tip(&format!("feature-{number}")).unwrap();
    assert!(comment.body.contains(&tip[..7]), "{}", comment.body);
    assert_eq!(
        comment.body.contains("No module named 'not_installed'"),
        is_broken,
        "{}",
        comment.body
    );
    let branch = format!("testdecision/pr-{number}");
    let open = github
        .pulls_by(BOT)
        .iter()
        .filter(|pull| pull.head == branch && !pull.is_closed)
        .count();
    let is_follow_up = way_of(number) == "follow-up";
    assert!(open == usize::from(is_follow_up) || (is_broken && open == 0));
    assert_eq!(tip == head, is_follow_up || is_broken);
    let holder = if is_follow_up { branch } else { tip };
    assert!(is_broken || github.repository.git(&["rev-parse", &format!("{holder}^")]) == head);
}
