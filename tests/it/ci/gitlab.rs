//! The script lines of `templates/gitlab.yml`, with GitLab's predefined variables.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};

use serde_json::Value;
use tempfile::TempDir;
use testdecision::forge::Kind;

use super::tls::Authority;
use super::{AWKWARD, assert_no_canary, ours, shop};
use crate::bot::harness::only;
use crate::fake_forge::{BOT, FakeForge, JOB_TOKEN_LOGIN, REPOSITORY, REPOSITORY_ID};
use crate::tools::{assert_holds, exits};

const TOKEN: &str = "TESTDECISION_GITLAB_TOKEN";

/// With its inputs filled in, from `given` or else from their defaults.
pub fn template_with(given: &Value) -> Value {
    let text = std::fs::read_to_string(ours("templates/gitlab.yml")).unwrap();
    let (header, jobs) = text.split_once("\n---\n").unwrap();
    let header: Value = serde_yaml::from_str(header).unwrap();
    let inputs = header["spec"]["inputs"].as_object().unwrap();
    let jobs = inputs.iter().fold(jobs.to_owned(), |jobs, (name, input)| {
        let value = given.get(name).unwrap_or(&input["default"]);
        jobs.replace(&format!("$[[ inputs.{name} ]]"), value.as_str().unwrap())
    });
    assert!(!jobs.contains("$[["));
    serde_yaml::from_str(&jobs).unwrap()
}

fn template() -> Value {
    template_with(&Value::Null)
}

/// The same job in the pipeline of the merge request's branch.
fn in_branch_pipeline(gitlab: &FakeForge, mut job: Command) -> Command {
    for (name, value) in Vec::from_iter(
        job.get_envs()
            .map(|(name, value)| (name.to_owned(), value.map(ToOwned::to_owned))),
    ) {
        if let Some(rest) = name.to_str().unwrap().strip_prefix("CI_MERGE_REQUEST_") {
            job.env_remove(&name);
            job.envs(
                value
                    .filter(|_| rest.starts_with("PROJECT_"))
                    .map(|value| (format!("CI_{rest}"), value)),
            );
        }
    }
    job.env(
        "CI_OPEN_MERGE_REQUESTS",
        format!("other/shop!7,{REPOSITORY}!1"),
    );
    job.env("CI_COMMIT_SHA", gitlab.repository.tip(AWKWARD).unwrap());
    job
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
    let (comment, follow_up) = (only(gitlab.comments_by(BOT)), only(gitlab.pulls_by(BOT)));
    assert_holds(&comment, "merge !2");
    assert!(
        !(comment + &follow_up.body).contains("`/testdecision"),
        "no job answers a command"
    );
    assert_eq!(follow_up.base, AWKWARD);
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
fn with_a_late_docker_service_and_a_private_authority_one_job_does_it_all() {
    let (gitlab, folder, mut authority) = (
        shop(Kind::GitLab),
        TempDir::new().unwrap(),
        Authority::new(),
    );
    let front = authority.proxy(gitlab.url().rsplit(':').next().unwrap());
    gitlab.state().url = format!("https://{front}");
    let engine = std::env::var("DOCKER_HOST").unwrap_or("unix:///var/run/docker.sock".into());
    let engine = authority.proxy(engine.trim_start_matches("unix://"));
    let (token, certificates) = (gitlab.state().issue_token(BOT), folder.path().join("certs"));
    let variables = &template()["testdecision"]["variables"];
    let mut job = job(&gitlab, "testdecision", folder.path());
    job.env(TOKEN, token)
        .env_remove("GIT_SSL_CAINFO")
        .env_remove("TESTDECISION_LOG")
        .env(
            "CI_SERVER_TLS_CA_FILE",
            authority.folder.path().join("ca.pem"),
        )
        .env("DOCKER_HOST", format!("tcp://{engine}"))
        .env(
            "DOCKER_TLS_VERIFY",
            variables["DOCKER_TLS_VERIFY"].as_str().unwrap(),
        )
        .env("DOCKER_CERT_PATH", &certificates);
    let mut job = job.stderr(Stdio::piped()).spawn().unwrap();
    for line in BufReader::new(job.stderr.take().unwrap())
        .lines()
        .map(Result::unwrap)
    {
        eprintln!("{line}");
        if line.contains("Waiting for the Docker service") && !certificates.exists() {
            std::os::unix::fs::symlink(authority.folder.path(), &certificates).unwrap();
        }
    }
    assert!(job.wait().unwrap().success());
    assert_published(&gitlab, folder.path());
}

#[test]
fn in_a_branch_pipeline_without_docker_the_job_that_runs_code_has_no_token() {
    let (gitlab, folder) = (shop(Kind::GitLab), TempDir::new().unwrap());
    let token = gitlab.state().issue_token(BOT);
    let job = |name| {
        let mut job = in_branch_pipeline(&gitlab, job(&gitlab, name, folder.path()));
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
fn a_fork_that_may_not_read_its_parent_ends_green_and_names_the_allowlist() {
    let (gitlab, folder) = (shop(Kind::GitLab), TempDir::new().unwrap());
    gitlab.state().refuses_job_token = true;
    let mut job = job(&gitlab, "testdecision", folder.path());
    assert_holds(
        &exits(0, job.env("CI_MERGE_REQUEST_SOURCE_PROJECT_ID", "701")),
        "allowlist",
    );
    assert_holds(&only(gitlab.take_refusals()), "403");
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
