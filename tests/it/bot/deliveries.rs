//! Which deliveries start a run.

use base64::prelude::{BASE64_STANDARD, Engine};
use http::HeaderMap;
use serde_json::json;
use testdecision::forge::{Kind, Webhook, gitlab};

use super::endpoint::{SECRET, mac, proof};
use super::harness::{FAKES, Harness};
use crate::fake_forge::Attempt;
use crate::tools::{assert_holds, wait_until};

#[test]
fn a_delivery_without_the_right_signature_starts_nothing() {
    for bot in FAKES.map(Harness::on) {
        let (kind, body) = (
            bot.forge.kind,
            bot.forge.event("opened", 1).to_string().into_bytes(),
        );
        for wrong in [
            proof(kind, "guess", &body),
            proof(Kind::GitHub, SECRET, b"{}"),
            String::new(),
        ] {
            assert_eq!(
                bot.endpoint.post("pull_request", "1", &wrong, body.clone()),
                Some(401)
            );
        }
        assert_eq!((bot.endpoint.jobs(), bot.runs()), (Some(0), 0));
        let counted =
            format!("testdecision_deliveries_total{{forge=\"{kind}\",outcome=\"refused\"}} 3");
        assert_holds(&bot.endpoint.get("/metrics"), &counted);
    }
}

#[test]
fn a_gitlab_signature_must_be_right_and_recent() {
    let secret = format!("whsec_{}", BASE64_STANDARD.encode("key"));
    let hook = gitlab::webhook::Hook {
        secret: secret.clone().into(),
    };
    let is_authentic = |key: &str, age: i64| {
        let time = (jiff::Timestamp::now().as_second() - age).to_string();
        let signature =
            BASE64_STANDARD.encode(mac(key.as_bytes(), format!("7.{time}.body").as_bytes()));
        let headers = [
            ("webhook-id", "7".into()),
            ("webhook-timestamp", time),
            ("webhook-signature", format!("v1,b2xk v1,{signature}")),
            ("x-gitlab-token", secret.clone()),
        ];
        let headers = headers.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()));
        hook.is_authentic(&HeaderMap::from_iter(headers), b"body")
    };
    assert!(is_authentic("key", 0) && !is_authentic("guess", 0) && !is_authentic("key", 3600));
}

#[test]
fn a_delivery_may_be_25_megabytes_and_no_more() {
    let bot = Harness::start();
    let deliver_padded = |bytes| {
        let mut body = bot.forge.event("opened", 1).to_string().into_bytes();
        body.resize(bytes, b' ');
        let status = bot.endpoint.post(
            "pull_request",
            "1",
            &proof(Kind::GitHub, SECRET, &body),
            body,
        );
        bot.endpoint.wait_until_idle();
        (status, bot.runs())
    };
    let limit = 25 * 1024 * 1024;
    assert!(matches!(deliver_padded(limit + 1), (Some(413) | None, 0)));
    assert_eq!(deliver_padded(limit), (Some(202), 1));
}

#[test]
fn unknown_events_and_fields_are_harmless() {
    for bot in FAKES.map(Harness::on) {
        assert_eq!(bot.endpoint.deliver("ping", &json!({})), 200);
        assert_eq!(bot.announce("invented", 1), 200);
        assert_eq!(
            bot.endpoint
                .deliver("pull_request", &json!({"action": "opened"})),
            400
        );
        bot.run("labeled");
        assert_eq!(bot.runs(), 0);

        let mut event = bot.forge.event("opened", 1);
        event["invented"] = json!({"action": [null]});
        assert_eq!(bot.endpoint.deliver("pull_request", &event), 202);
        bot.endpoint.wait_until_idle();
        bot.only_follow_up();
    }
}

#[test]
fn what_github_could_not_deliver_is_fetched_at_the_start() {
    let mut bot = Harness::start();
    bot.stop();
    let attempt = |guid: &str, status, payload| Attempt {
        guid: guid.into(),
        status,
        payload,
    };
    let (closed, opened) = (bot.forge.event("closed", 1), bot.forge.event("opened", 1));
    let mut attempts = vec![
        attempt("missed", 0, opened.clone()),
        attempt("missed", 502, opened),
    ];
    attempts.extend([502, 202].map(|status| attempt("sent again", status, closed.clone())));
    attempts.extend((0..150).map(|id| attempt(&id.to_string(), 200, closed.clone())));
    bot.forge.state().attempts = attempts;
    bot.restart();
    wait_until("the run", || bot.runs() == 1);
    bot.endpoint.wait_until_idle();
    bot.only_follow_up();
    assert!(
        !bot.endpoint
            .get("/metrics")
            .contains("lane=\"desk\",outcome")
    );
    assert_eq!(
        bot.endpoint
            .deliver_as("missed", "pull_request", &bot.forge.event("opened", 1)),
        200
    );
}

#[test]
fn the_base_branch_decides_on_drafts_and_labels() {
    for bot in FAKES.map(Harness::on) {
        let settings = "drafts: true\nlabels: [Needs-Tests]\nskip_labels: [wip]";
        bot.forge
            .repository
            .commit("main", &[(".testdecision.yml", settings)]);
        bot.forge.state().pull_mut(1).is_draft = true;
        for (labels, runs) in [
            (&[][..], 0),
            (&["needs-tests", "wip"], 0),
            (&["needs-tests"], 1),
        ] {
            bot.forge.state().pull_mut(1).labels =
                labels.iter().map(|label| label.to_string()).collect();
            bot.run("labeled");
            assert_eq!(bot.runs(), runs, "{labels:?}");
        }
    }
}

#[test]
fn a_draft_runs_once_it_is_ready() {
    for bot in FAKES.map(Harness::on) {
        bot.forge.state().pull_mut(1).is_draft = true;
        bot.run("opened");
        assert_eq!(bot.runs(), 0);
        bot.forge.state().pull_mut(1).is_draft = false;
        bot.run("ready_for_review");
        assert_eq!(bot.runs(), 1);
    }
}

#[test]
fn forks_and_our_own_follow_up_start_nothing() {
    let bot = Harness::start();
    bot.run("opened");
    assert_eq!(bot.announce("opened", 2), 200);
    bot.forge.repository.commit("fork/feature", &[]);
    assert_eq!(
        bot.announce("opened", bot.forge.open_pull("fork/feature")),
        200
    );
}

#[test]
fn a_late_delivery_is_judged_by_the_pull_request_as_it_is_now() {
    let bot = Harness::start();
    let event = bot.forge.event("opened", 1);
    bot.forge.state().pull_mut(1).is_closed = true;
    assert_eq!(bot.endpoint.deliver("pull_request", &event), 202);
    bot.endpoint.wait_until_idle();
    assert_eq!(bot.runs(), 0);
}
