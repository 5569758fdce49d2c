//! Deliveries that GitHub and GitLab have really sent.

use std::collections::BTreeSet;

use http::{HeaderMap, HeaderName};
use serde_json::{Value, json};
use testdecision::bot::{Job, Task};
use testdecision::forge::{Webhook, github, gitlab};

use super::endpoint::SECRET;
use crate::tools::forge_data;

fn outcome(hook: &dyn Webhook, header: &'static str, event: &str, payload: &Value) -> String {
    let headers = HeaderMap::from_iter([(HeaderName::from_static(header), event.parse().unwrap())]);
    let read = hook.read(&headers, payload.to_string().as_bytes());
    let Some(delivery) = read.unwrap_or_else(|error| panic!("{event}: {error}")) else {
        return "ignored".into();
    };
    match Job::for_event(delivery.event).map(|job| job.task) {
        Ok(Task::Update {
            is_only_labels: true,
        }) => "labels".into(),
        Ok(Task::Update { .. }) => "run".into(),
        Ok(task) => format!("{task:?}"),
        Err(skip) => format!("{skip:?}"),
    }
}

fn on_github(event: &str, payload: &Value) -> String {
    let hook = github::webhook::Hook {
        secret: SECRET.into(),
    };
    outcome(&hook, "x-github-event", event, payload)
}

/// Each with the name of its event.
fn github_examples() -> Vec<(String, Value)> {
    let mut examples = Vec::new();
    for event in forge_data("github-webhooks.json").as_array().unwrap() {
        let name = event["name"].as_str().unwrap();
        let payloads = event["examples"].as_array().unwrap();
        examples.extend(
            payloads
                .iter()
                .map(|payload| (name.to_owned(), payload.clone())),
        );
    }
    examples
}

#[test]
fn every_example_of_githubs_is_read_and_only_these_start_a_job() {
    let mut acted_on = BTreeSet::new();
    for (event, payload) in github_examples() {
        let outcome = on_github(&event, &payload);
        if outcome != "ignored" {
            acted_on.insert(format!(
                "{event}.{}: {outcome}",
                payload["action"].as_str().unwrap()
            ));
        }
    }
    let expected = [
        "check_suite.rerequested: run",
        "pull_request.closed: Retire",
        "pull_request.labeled: labels",
        "pull_request.opened: run",
        "pull_request.ready_for_review: run",
        "pull_request.reopened: run",
        "pull_request.unlabeled: labels",
    ];
    assert_eq!(Vec::from_iter(acted_on), expected);
}

#[test]
fn what_githubs_examples_lack_is_made_from_the_nearest_one() {
    let changed = |event: &str, action: &str, change: &dyn Fn(&mut Value)| {
        let is_wanted = |(name, payload): &(String, Value)| {
            name == event && payload["action"] == action && payload["installation"].is_object()
        };
        let mut payload = github_examples().into_iter().find(is_wanted).unwrap().1;
        change(&mut payload);
        on_github(event, &payload)
    };
    let opened = |change: &dyn Fn(&mut Value)| changed("pull_request", "opened", change);
    assert_eq!(opened(&|push| push["action"] = json!("synchronize")), "run");
    assert_eq!(
        opened(&|empty| empty["pull_request"]["body"] = Value::Null),
        "run"
    );
    assert_eq!(
        opened(&|fork| fork["pull_request"]["head"]["repo"]["id"] = json!(1)),
        "Fork"
    );
    let on_pull_request = |comment: &mut Value| comment["issue"]["pull_request"] = json!({});
    assert_eq!(
        changed("issue_comment", "created", &on_pull_request),
        "NoCommand"
    );
}

#[test]
fn gitlabs_own_payloads_are_understood() {
    let hook = gitlab::webhook::Hook {
        secret: SECRET.into(),
    };
    for (name, event, action, expected) in [
        ("merge_request", "Merge Request Hook", None, "run"),
        ("merge_request", "Merge Request Hook", Some("reopen"), "run"),
        (
            "merge_request",
            "Merge Request Hook",
            Some("close"),
            "Retire",
        ),
        (
            "merge_request",
            "Merge Request Hook",
            Some("merge"),
            "Retire",
        ),
        (
            "merge_request",
            "Merge Request Hook",
            Some("update"),
            "labels",
        ),
        ("service_merge_request", "Merge Request Hook", None, "run"),
        ("note_merge_request", "Note Hook", None, "NoCommand"),
        ("note_issue", "Note Hook", None, "ignored"),
    ] {
        let mut payload = forge_data(&format!("gitlab/{name}.json"));
        if let Some(action) = action {
            payload["object_attributes"]["action"] = json!(action);
        }
        assert_eq!(
            outcome(&hook, "x-gitlab-event", event, &payload),
            expected,
            "{name} {action:?}"
        );
    }
}
