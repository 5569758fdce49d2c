//! The settings and the forge's rules that decide whether the bot runs, and what it may do.

use serde_json::json;
use testdecision::bot::{self, Job, Task};
use testdecision::forge::{self, Account, Connector, Kind, Progress, Remark, gitlab};

use super::harness::{FAKES, FOLLOW_UP, Harness, only, report, with_pull_request};
use crate::fake_forge::{FakeForge, MAINTAINER, REPOSITORY, REPOSITORY_ID, account_id};
use crate::tools::assert_holds;

fn shop(forge: &FakeForge) -> forge::Repository {
    forge::Repository {
        forge: forge.kind,
        id: REPOSITORY_ID,
        name: REPOSITORY.into(),
        installation: None,
    }
}

#[test]
fn the_base_branch_and_the_author_can_rule_a_run_out() {
    for bot in FAKES.map(Harness::on) {
        for (defaults, runs) in [
            ("base_branches: [release/*]", 0),
            ("skip_authors: [AUTHOR]", 0),
            ("authors: [maintainer]", 0),
            ("base_branches: [ma*]\nauthors: [author]", 1),
        ] {
            bot.forge.state().owners_defaults = Some(defaults.into());
            bot.run("opened");
            assert_eq!(bot.runs(), runs, "{defaults}");
        }
    }
}

#[test]
fn a_reviewer_that_the_forge_refuses_costs_only_a_note() {
    let bot = Harness::start();
    bot.set_settings("follow_up_reviewers: [outsider]\nfollow_up_labels: [tests]");
    bot.run("opened");
    assert_holds(
        &only(bot.forge.take_refusals()),
        "only be requested from collaborators",
    );
    assert_holds(&bot.only_comment(), "Check `follow_up_reviewers`");
    bot.forge.state().pull_mut(2).labels.clear();
    bot.push();
    assert_eq!(
        bot.only_follow_up().labels,
        [""; 0],
        "a person has taken it off"
    );
    assert_holds(
        &bot.only_follow_up().body,
        "`branches: [main]` runs only once this is merged",
    );
}

#[test]
fn a_push_that_will_never_be_taken_ends_in_a_patch_and_the_reason() {
    let bot = Harness::start();
    let repository = &bot.forge.repository;
    repository.git(&["branch", "testdecision", "main"]);
    bot.run("opened");
    assert_holds(&bot.only_comment(), "'refs/heads/testdecision' exists");
    assert_holds(&bot.only_comment(), "\n+first");

    bot.set_settings("delivery: commit");
    let head = repository.commit("feature", &[]);
    repository.before_push("exit 1");
    bot.run("synchronize");
    assert_holds(
        &bot.only_comment(),
        "may not push: pre-receive hook declined",
    );
    assert_eq!(
        (repository.tip("feature"), repository.tip(FOLLOW_UP)),
        (Some(head), None)
    );
}

#[test]
fn the_rerun_button_repeats_a_run_that_failed() {
    let bot = Harness::start();
    bot.set_pipeline(|_, _| anyhow::bail!("the index is down"));
    bot.run("opened");
    bot.set_report(report("first"));
    let mut event = bot.forge.event("rerequested", 1);
    let pull_request = event["pull_request"].take();
    for (name, status) in [("Lint", 200), ("TestDecision", 202)] {
        event["check_run"] = json!({"name": name, "pull_requests": [pull_request]});
        assert_eq!(bot.endpoint.deliver("check_run", &event), status);
    }
    bot.endpoint.wait_until_idle();
    bot.only_follow_up();
}

#[test]
fn on_gitlab_the_owner_of_a_personal_token_can_give_commands() {
    let gitlab = with_pull_request(Kind::GitLab);
    let token = gitlab.state().issue_token(MAINTAINER);
    let access = gitlab::Access::new(gitlab.api_url().parse().unwrap(), token.into());
    let body = "/testdecision help";
    gitlab.say(MAINTAINER, 1, body);
    let author = Account {
        id: account_id(MAINTAINER),
        login: MAINTAINER.into(),
    };
    let remark = Remark {
        id: 1,
        author,
        body: body.into(),
        written_at: None,
        head: None,
    };
    let job = Job::new(shop(&gitlab), 1, Task::Answer(remark));
    let done = bot::run_quick_job(&*access.connect(&job.repository).unwrap(), &job);
    assert_eq!(done.unwrap().note, "gave help");
}

#[test]
fn on_gitlab_our_status_stays_in_one_pipeline_and_is_never_alone() {
    let gitlab = FakeForge::start(Kind::GitLab);
    let forge = gitlab.connector().connect(&shop(&gitlab)).unwrap();
    let show = |pipelines: &[_], progress| {
        gitlab.state().pipelines = pipelines.to_vec();
        forge.show_progress("abc", progress, "Words").unwrap();
    };
    show(&[], Progress::Finished);
    show(&[(1, "skipped")], Progress::Finished);
    assert_eq!(gitlab.checks(), [""; 0]);
    show(&[(1, "running")], Progress::Running);
    show(&[(2, "running"), (1, "running")], Progress::Finished);
    let status = only(gitlab.state().checks.clone());
    assert_eq!((status.pipeline, &*status.state), (Some(1), "success"));
}
