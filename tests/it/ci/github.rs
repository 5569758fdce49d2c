//! `testdecision ci` with the variables and files of a GitHub Actions job.

use std::collections::HashMap;
use std::process::Command;

use serde_json::{Value, json};
use testdecision::forge::Kind;

use super::{ACTIONS, AWKWARD, shop, take_expected_refusals};
use crate::bot::harness::{FOLLOW_UP, only};
use crate::fake_forge::{FakeForge, MAINTAINER, OUTSIDER, REPOSITORY, TOKEN_PREFIX};
use crate::project::{Project, SIGN};
use crate::tools::{assert_holds, exits};

struct Runner {
    github: FakeForge,
    workspace: Project,
}

impl Runner {
    fn new(github: FakeForge) -> Self {
        Self {
            github,
            workspace: Project::new(&[]),
        }
    }

    fn job(&self, event: &str, payload: &Value, flags: &str) -> Command {
        self.workspace.write("event.json", payload.to_string());
        let mut command = self
            .workspace
            .command(format!("ci --steps 1 {flags}").trim_end());
        for name in ["GITHUB_OUTPUT", "GITHUB_STEP_SUMMARY"] {
            self.workspace.write(name, "");
            command.env(name, name);
        }
        let token = self.github.state().issue_token(ACTIONS);
        command
            .env_remove("GITLAB_CI")
            .env("GITHUB_API_URL", self.github.api_url())
            .envs([
                ("TESTDECISION_MODEL", "none"),
                ("GITHUB_EVENT_NAME", event),
                ("GITHUB_EVENT_PATH", "event.json"),
                ("GITHUB_REPOSITORY", REPOSITORY),
                ("GITHUB_REF_NAME", AWKWARD),
                ("GITHUB_TOKEN", &token),
            ]);
        command
    }

    /// Checks the exit code and that nothing was refused, and gives the log.
    #[track_caller]
    fn run(&self, code: i32, event: &str, payload: &Value, flags: &str) -> String {
        let log = exits(code, &mut self.job(event, payload, flags));
        assert_eq!(take_expected_refusals(&self.github), [""; 0]);
        log
    }

    fn outputs(&self) -> HashMap<String, String> {
        let pair = |line: &str| {
            line.split_once('=')
                .map(|(name, value)| (name.into(), value.into()))
        };
        self.workspace
            .read("GITHUB_OUTPUT")
            .lines()
            .filter_map(pair)
            .collect()
    }
}

#[test]
fn a_job_gives_its_figures_in_every_form_and_again_when_it_is_run_again() {
    let runner = Runner::new(shop(Kind::GitHub));
    for _ in 0..2 {
        let log = runner.run(
            3,
            "pull_request",
            &runner.github.event("opened", 1),
            "--fail-under 100 --cobertura out/c.xml",
        );
        assert_holds(&log, "\n::warning file=shop/cart.py,line=");
        let outputs = runner.outputs();
        assert_eq!(
            (&*outputs["coverage-before"], &*outputs["tests-added"]),
            ("0.0", "1")
        );
        assert!(outputs["coverage-after"].parse::<f64>().unwrap() > 50.0);
        assert_holds(
            &std::fs::read_to_string(&outputs["report"]).unwrap(),
            "\"shipping\"",
        );
        assert_holds(
            &runner.workspace.read("GITHUB_STEP_SUMMARY"),
            "line coverage 0% →",
        );
        assert_holds(&runner.workspace.read("out/c.xml"), "hits=\"1\"");
    }
    assert_eq!(only(runner.github.pulls_by(ACTIONS)).base, AWKWARD);

    let outsiders = runner.github.say(OUTSIDER, 1, "/testdecision extend");
    assert_holds(
        &runner.run(0, "issue_comment", &outsiders, ""),
        "without write access",
    );
    runner.run(0, "workflow_dispatch", &json!({}), "");
    assert_eq!(runner.outputs()["tests-added"], "2");
    assert!(runner.outputs()["follow-up-url"].ends_with("/pull/2"));

    runner.github.state().pull_mut(1).is_closed = true;
    runner.run(0, "pull_request", &runner.github.event("closed", 1), "");
    assert!(only(runner.github.pulls_by(ACTIONS)).is_closed);
}

#[test]
fn a_fork_ends_green_with_a_patch_and_a_second_workflow_publishes_it() {
    let runner = Runner::new(shop(Kind::GitHub));
    let (github, repository) = (&runner.github, &runner.github.repository);
    repository.git(&["branch", "fork/patch", AWKWARD]);
    let event = github.event("opened", github.open_pull("fork/patch"));
    github.state().is_read_only = true;
    runner.run(0, "pull_request", &event, "");
    assert_holds(&runner.workspace.read("GITHUB_STEP_SUMMARY"), "```diff");
    runner.workspace.git(&["apply", &runner.outputs()["patch"]]);

    github.state().is_read_only = false;
    let publish = |code, head: Option<String>| {
        let event = json!({"workflow_run": {"head_sha": head}});
        runner.run(
            code,
            "workflow_run",
            &event,
            "--from-report testdecision-report.json",
        )
    };
    assert_holds(
        &publish(0, repository.tip("main")),
        "no longer at the commit",
    );
    publish(0, repository.tip("fork/patch"));
    assert_holds(&only(github.comments_by(ACTIONS)), "+def test_");

    let report = runner.workspace.read("testdecision-report.json");
    runner.workspace.write(
        "testdecision-report.json",
        report.replace("tests/test_", ".github/test_"),
    );
    assert_holds(
        &publish(1, repository.tip("fork/patch")),
        "the report is refused",
    );
    assert!(github.pulls_by(ACTIONS).is_empty());
}

#[test]
fn a_read_only_token_ends_green_with_a_summary_and_a_patch() {
    let runner = Runner::new(shop(Kind::GitHub));
    runner.github.state().is_read_only = true;
    let log = exits(
        0,
        &mut runner.job("pull_request", &runner.github.event("opened", 1), ""),
    );
    assert_holds(&log, "may only read");
    assert_holds(&runner.github.take_refusals().concat(), "git/trees: 403");
    assert_holds(&runner.workspace.read("GITHUB_STEP_SUMMARY"), "+def test_");
}

#[test]
fn a_project_in_a_folder_gets_a_comment_without_the_hub_and_then_applies_it() {
    let runner = Runner::new(FakeForge::start(Kind::GitHub));
    let github = &runner.github;
    github.repository.commit(
        "main",
        &[("api/.testdecision.yml", "exclude: [old.py]\nsign_off: true")],
    );
    github.repository.commit(
        "feature",
        &[
            ("api/shop.py", SIGN),
            ("api/old.py", SIGN),
            ("other.py", SIGN),
        ],
    );
    let event = github.event("opened", github.open_pull("feature"));
    let flags = "--mode comment --working-directory ./api/";
    let mut job = runner.job("pull_request", &event, flags);
    // The fake refuses what is asked of it as a hub.
    job.env("TESTDECISION_MODEL", "auto")
        .env("HF_ENDPOINT", github.url())
        .env_remove("HF_TOKEN");
    exits(
        0,
        job.env("HF_HUB_CACHE", runner.workspace.path("hub"))
            .env("HF_HOME", runner.workspace.path("hub")),
    );
    github.take_refusals();
    let comment = only(github.comments_by(ACTIONS));
    assert_holds(&comment, "In 1 changed function,");
    assert_holds(&comment, "+++ b/api/test_shop.py");
    assert_holds(&comment, "search worked alone");
    assert_eq!(github.repository.tip(FOLLOW_UP), None);

    runner.run(
        0,
        "issue_comment",
        &github.say(MAINTAINER, 1, "/testdecision apply"),
        flags,
    );
    let commit = github.repository.git(&["show", "--name-only", "feature"]);
    assert_holds(&commit, "Signed-off-by: github-actions[bot]");
    assert!(commit.ends_with("\napi/test_shop.py"), "{commit}");
}

#[test]
fn the_projects_output_is_no_workflow_command_and_holds_no_token() {
    let runner = Runner::new(shop(Kind::GitHub));
    let show = r"printf '::error::a\n  ::add-mask::b\nc ##[error]d\r::error::e\n'; grep -r ghs_ /work /proc/*/environ; false";
    runner.github.repository.commit(
        "main",
        &[(".testdecision.yml", &json!({"setup": [show]}).to_string())],
    );
    let token = runner.github.state().issue_token(ACTIONS);
    runner.workspace.git(&[
        "config",
        "http.extraheader",
        &format!("AUTHORIZATION: bearer {token}"),
    ]);
    let log = runner.run(1, "pull_request", &runner.github.event("opened", 1), "");
    assert_holds(&log, "add-mask::b");
    assert!(!log.contains("##[") && !log.contains(TOKEN_PREFIX), "{log}");
    assert!(
        log.split(['\n', '\r'])
            .all(|line| !line.trim_start().starts_with("::")),
        "{log}"
    );
    assert_holds(
        &only(runner.github.comments_by(ACTIONS)),
        "could not finish",
    );
}

#[test]
fn a_merge_queue_is_not_held_up() {
    let runner = Runner::new(FakeForge::start(Kind::GitHub));
    assert_holds(
        &runner.run(0, "merge_group", &json!({}), ""),
        "needs no new tests",
    );
}

#[test]
fn what_would_expose_a_token_is_refused() {
    let runner = Runner::new(shop(Kind::GitHub));
    let event = runner.github.event("opened", 1);
    for (name, flags, message) in [
        (
            "pull_request_target",
            "",
            "does not run on `pull_request_target`",
        ),
        ("pull_request", "--sandbox process", "could take a token"),
        (
            "issue_comment",
            "--sandbox process --mode report",
            "could take a token",
        ),
        (
            "pull_request",
            "--working-directory ..",
            "not inside the repository",
        ),
    ] {
        assert_holds(&runner.run(2, name, &event, flags), message);
    }
}
