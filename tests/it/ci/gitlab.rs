//! The script lines of `templates/gitlab.yml`, with GitLab's predefined variables.

use std::path::Path;
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;
use testdecision::forge::Kind;

use super::{AWKWARD, assert_no_canary, ours, shop};
use crate::bot::harness::only;
use crate::fake_forge::{BOT, FakeForge, JOB_TOKEN_LOGIN, REPOSITORY, REPOSITORY_ID};
use crate::tools::{assert_holds, exits};

const TOKEN: &str = "TESTDECISION_GITLAB_TOKEN";

fn template() -> Value {
    serde_yaml::from_str(&std::fs::read_to_string(ours("templates/gitlab.yml")).unwrap()).unwrap()
}

/// A job of a merged results pipeline, whose own commit is not the merge request's head.
fn job(gitlab: &FakeForge, name: &str, folder: &Path) -> Command {
    let (template, id) = (template(), REPOSITORY_ID.to_string());
    let lines = template[name]["script"]
        .as_array()
        .unwrap()
        .iter()
        .map(|line| line.as_str().unwrap());
    let binary = Path::new(env!("CARGO_BIN_EXE_testdecision"));
    let path = format!(
        "{}:{}",
        binary.parent().unwrap().display(),
        std::env::var("PATH").unwrap()
    );
    let job_token = gitlab.state().issue_token(JOB_TOKEN_LOGIN);
    let mut shell = Command::new("sh");
    shell
        .args(["-ec", &Vec::from_iter(lines).join("\n")])
        .current_dir(folder)
        .env_remove("GITHUB_STEP_SUMMARY")
        .envs([
            ("PATH", &*path),
            ("GITLAB_CI", "true"),
            ("CI_API_V4_URL", &gitlab.api_url()),
            ("CI_JOB_TOKEN", &job_token),
            ("CI_COMMIT_SHA", &"f".repeat(40)),
            ("CI_MERGE_REQUEST_IID", "1"),
            ("CI_MERGE_REQUEST_TITLE", AWKWARD),
            ("CI_MERGE_REQUEST_DRAFT", "false"),
            ("CI_MERGE_REQUEST_PROJECT_ID", &id),
            ("CI_MERGE_REQUEST_PROJECT_PATH", REPOSITORY),
            (
                "CI_MERGE_REQUEST_PROJECT_URL",
                &format!("{}/{REPOSITORY}", gitlab.url()),
            ),
            ("CI_MERGE_REQUEST_SOURCE_PROJECT_ID", &id),
            ("CI_MERGE_REQUEST_SOURCE_BRANCH_NAME", AWKWARD),
            (
                "CI_MERGE_REQUEST_SOURCE_BRANCH_SHA",
                &gitlab.repository.tip(AWKWARD).unwrap(),
            ),
            ("CI_MERGE_REQUEST_TARGET_BRANCH_NAME", "main"),
            (
                "TESTDECISION_SANDBOX",
                if name == "testdecision" {
                    "docker"
                } else {
                    "process"
                },
            ),
            ("TESTDECISION_MODEL", "none"),
            ("TESTDECISION_STEPS", "1"),
        ]);
    shell
}

fn assert_published(gitlab: &FakeForge, folder: &Path) {
    assert_holds(&only(gitlab.comments_by(BOT)), "merge !2");
    assert_eq!(only(gitlab.pulls_by(BOT)).base, AWKWARD);
    let artifacts = &template()[".testdecision"]["artifacts"];
    let coverage = folder.join(
        artifacts["reports"]["coverage_report"]["path"]
            .as_str()
            .unwrap(),
    );
    assert_holds(
        &std::fs::read_to_string(coverage).unwrap(),
        "filename=\"shop/cart.py\"",
    );
    assert!(
        artifacts["paths"]
            .as_array()
            .unwrap()
            .iter()
            .all(|path| folder.join(path.as_str().unwrap()).exists())
    );
    assert_no_canary(folder);
}

#[test]
fn with_docker_one_job_does_it_all() {
    let (gitlab, folder) = (shop(Kind::GitLab), TempDir::new().unwrap());
    let token = gitlab.state().issue_token(BOT);
    exits(
        0,
        job(&gitlab, "testdecision", folder.path()).env(TOKEN, token),
    );
    assert_published(&gitlab, folder.path());
}

#[test]
fn without_docker_the_job_that_runs_code_has_no_token() {
    let (gitlab, folder) = (shop(Kind::GitLab), TempDir::new().unwrap());
    let token = gitlab.state().issue_token(BOT);
    let job = |name| {
        let mut job = job(&gitlab, name, folder.path());
        job.env("TESTDECISION_FAIL_UNDER", "100");
        job
    };
    assert_holds(
        &exits(2, job("testdecision-generate").env(TOKEN, &token)),
        "scope the token",
    );
    exits(0, &mut job("testdecision-generate"));
    assert!(gitlab.comments_by(BOT).is_empty());
    exits(3, job("testdecision-publish").env(TOKEN, &token));
    assert_published(&gitlab, folder.path());
}

#[test]
fn the_job_token_gets_a_clear_error() {
    let (gitlab, folder) = (shop(Kind::GitLab), TempDir::new().unwrap());
    for token in ["", "job-token"] {
        let log = exits(
            2,
            job(&gitlab, "testdecision", folder.path())
                .envs([(TOKEN, token), ("CI_JOB_TOKEN", "job-token")]),
        );
        assert_holds(&log, "CI_JOB_TOKEN cannot write notes");
        assert_holds(&log, "project access token with the scope `api`");
    }
}
