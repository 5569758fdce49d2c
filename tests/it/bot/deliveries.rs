//! Which deliveries start a run.

use serde_json::json;
use testdecision::bot::{Job, Skip};
use testdecision::forge::github::webhook;

use super::harness::{Harness, SECRET, signature};
use crate::fake_github::fixtures;

#[test]
fn a_delivery_without_the_right_signature_starts_nothing() {
    let bot = Harness::start();
    let body = bot.github.event("opened", 1).to_string().into_bytes();
    for wrong in [
        signature("guess", &body),
        signature(SECRET, b"{}"),
        String::new(),
    ] {
        let status = bot.endpoint.post("pull_request", &wrong, body.clone());
        assert_eq!(status, Some(401));
    }
    bot.endpoint.wait_until_idle();
    assert_eq!(bot.runs(), 0);
}

#[test]
fn a_delivery_may_be_25_megabytes_and_no_more() {
    let bot = Harness::start();
    let deliver_padded = |bytes| {
        let mut body = bot.github.event("opened", 1).to_string().into_bytes();
        body.resize(bytes, b' ');
        let signature = signature(SECRET, &body);
        let status = bot.endpoint.post("pull_request", &signature, body);
        bot.endpoint.wait_until_idle();
        (status, bot.runs())
    };
    let limit = 25 * 1024 * 1024;
    assert!(matches!(deliver_padded(limit + 1), (Some(413) | None, 0)));
    assert_eq!(deliver_padded(limit), (Some(202), 1));
}

#[test]
fn other_events_and_broken_payloads_start_nothing() {
    let bot = Harness::start();
    assert_eq!(bot.endpoint.deliver("ping", &json!({})), 200);
    assert_eq!(bot.announce("labeled", 1), 200);
    let truncated = json!({"action": "opened"});
    assert_eq!(bot.endpoint.deliver("pull_request", &truncated), 400);
    bot.endpoint.wait_until_idle();
    assert_eq!(bot.runs(), 0);
}

#[test]
fn a_draft_runs_once_it_is_ready() {
    let bot = Harness::start();
    bot.github.state().pull_mut(1).is_draft = true;
    assert_eq!(bot.announce("opened", 1), 200);
    bot.github.state().pull_mut(1).is_draft = false;
    bot.run("ready_for_review");
    assert_eq!(bot.runs(), 1);
}

#[test]
fn forks_and_our_own_follow_up_start_nothing() {
    let bot = Harness::start();
    bot.run("opened");
    assert_eq!(bot.announce("opened", 2), 200);
    bot.github.state().pull_mut(1).is_from_fork = true;
    assert_eq!(bot.announce("synchronize", 1), 200);
}

#[test]
fn a_late_delivery_is_judged_by_the_pull_request_as_it_is_now() {
    let bot = Harness::start();
    let event = bot.github.event("opened", 1);
    bot.github.state().pull_mut(1).is_closed = true;
    assert_eq!(bot.endpoint.deliver("pull_request", &event), 202);
    bot.endpoint.wait_until_idle();
    assert_eq!(bot.runs(), 0);
}

#[test]
fn a_repeated_delivery_does_not_run_again() {
    let bot = Harness::start();
    bot.run("opened");
    bot.run("opened");
    assert_eq!(bot.runs(), 1);
}

#[test]
fn githubs_own_payloads_are_understood() {
    let Some(fixtures) = fixtures() else { return };
    let mut outcomes = Vec::new();
    for entry in std::fs::read_dir(fixtures.join("payloads/github")).unwrap() {
        let path = entry.unwrap().path();
        let name = path.file_stem().unwrap().to_str().unwrap().to_owned();
        let event = name.split('.').next().unwrap();
        let parsed = webhook::parse(event, &std::fs::read(&path).unwrap());
        if let Some(event) = parsed.unwrap_or_else(|error| panic!("{name}: {error}")) {
            outcomes.push((name, Job::for_event(event).map(|job| job.number)));
        }
    }
    outcomes.sort_by(|one, other| one.0.cmp(&other.0));
    let expected = [
        ("opened", Ok(2)),
        ("opened.fork.derived", Err(Skip::Fork)),
        ("opened.null_body", Ok(2)),
        ("ready_for_review", Ok(2)),
        ("reopened", Ok(2)),
        ("synchronize", Ok(2)),
    ];
    let expected = expected.map(|(name, outcome)| (format!("pull_request.{name}"), outcome));
    assert_eq!(outcomes, expected);
}
