//! Whatever goes wrong on the way, it ends in one comment and one follow-up, for the newest head.

use std::sync::mpsc;

use testdecision::forge::Kind;

use super::harness::{FAKES, FOLLOW_UP, Harness, report};
use super::runs::wait_for_cancel;
use crate::fake_forge::{Comment, Fault, PERSON};
use crate::tools::assert_holds;

const WRITES: [&str; 4] = [
    "POST .*/(pulls|merge_requests)$",
    "POST .*/(comments|notes)$",
    "POST .*receive-pack$",
    "POST .*/(check-runs|statuses)",
];

#[track_caller]
fn assert_published_once(bot: &Harness) {
    let head = bot.forge.repository.tip("feature").unwrap();
    assert_holds(&bot.only_comment(), &format!("head={head}"));
    assert_holds(&bot.only_comment(), "Review and merge");
    assert!(!bot.only_follow_up().is_closed);
    assert_eq!(
        bot.forge
            .repository
            .git(&["rev-parse", &format!("{FOLLOW_UP}^")]),
        head
    );
    assert!(bot.forge.state().faults.is_empty());
    assert!(!bot.forge.checks().contains(&"running".into()));
}

#[test]
fn duplicate_deliveries() {
    for bot in FAKES.map(Harness::on) {
        let event = bot.forge.event("opened", 1);
        let statuses =
            ["a", "a", "b"].map(|id| bot.endpoint.deliver_as(id, "pull_request", &event));
        assert_eq!(statuses, [202, 200, 202]);
        bot.endpoint.wait_until_idle();
        assert_published_once(&bot);
        assert_eq!(bot.runs(), 1);
    }
}

#[test]
fn writes_whose_responses_are_lost() {
    for bot in FAKES.map(Harness::on) {
        WRITES
            .into_iter()
            .for_each(|write| bot.forge.fail(write, Fault::LoseResponse));
        bot.run("opened");
        assert_published_once(&bot);
        assert_eq!(bot.runs(), 1, "the report is kept between tries");
    }
}

#[test]
fn bad_gateways() {
    for bot in FAKES.map(Harness::on) {
        for request in ["GET .*/(pulls|merge_requests)/1$", "upload-pack", WRITES[1]] {
            bot.forge.fail(request, Fault::Fail(502));
        }
        bot.run("opened");
        assert_published_once(&bot);
    }
}

/// The fake takes any request during a limit as a breach.
#[test]
fn rate_limits() {
    for (kind, status) in [
        (Kind::GitHub, 403),
        (Kind::GitHub, 429),
        (Kind::GitLab, 429),
    ] {
        let bot = Harness::on(kind);
        bot.forge
            .fail(WRITES[1], Fault::Limit { status, seconds: 3 });
        assert_eq!(
            [bot.announce("opened", 1), bot.announce("reopened", 1)],
            [202, 202]
        );
        bot.endpoint.wait_until_idle();
        assert_published_once(&bot);
    }
}

#[test]
fn twenty_pushes_in_a_burst() {
    for bot in FAKES.map(Harness::on) {
        let ((started, has_started), (release, released)) = (mpsc::channel(), mpsc::channel());
        let mut is_first = true;
        bot.set_pipeline(move |_, cancel| {
            if std::mem::take(&mut is_first) {
                started.send(())?;
                wait_for_cancel(cancel);
                released.recv()?;
            }
            Ok(report("newest"))
        });
        bot.announce("opened", 1);
        has_started.recv().unwrap();
        let push = |_| {
            bot.forge.repository.commit("feature", &[]);
            bot.forge.event("synchronize", 1)
        };
        let mut events = Vec::from_iter((0..20).map(push));
        events.swap(3, 19);
        for event in events {
            assert_eq!(bot.endpoint.deliver("pull_request", &event), 202);
        }
        release.send(()).unwrap();
        bot.endpoint.wait_until_idle();
        assert_published_once(&bot);
        assert_eq!(bot.runs(), 2);
    }
}

#[test]
fn a_token_that_expires_during_the_run_or_the_push() {
    let bot = Harness::start();
    let state = bot.forge.state.clone();
    bot.set_pipeline(move |_, _| {
        state.lock().unwrap().tokens.clear();
        Ok(report("first"))
    });
    bot.forge.fail("receive-pack", Fault::Fail(401));
    bot.run("opened");
    assert_holds(&bot.forge.take_refusals().concat(), "401 Bad credentials");
    assert_published_once(&bot);
    assert_eq!(bot.runs(), 1);
}

#[test]
fn our_comment_on_page_three_behind_copies_of_its_marker() {
    for bot in FAKES.map(Harness::on) {
        let head = bot.forge.repository.tip("feature").unwrap();
        let copy = Comment {
            pull: 1,
            author: PERSON.into(),
            body: format!("<!-- testdecision head={head} stopped -->\nquoted"),
        };
        bot.forge.state().comments = vec![copy.clone(); 250];
        bot.run("opened");
        bot.push();
        assert_published_once(&bot);
        assert_eq!(bot.forge.comments_by(PERSON), vec![copy.body; 250]);
    }
}
