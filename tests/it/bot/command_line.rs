//! `publish` and the start of `serve`, through the real binary.

use std::process::Command;

use serde_json::{Value, json};

use testdecision::forge::Kind;

use super::comment::as_read;
use super::harness::{FOLLOW_UP, TEST_FILE, only, report, with_pull_request};
use super::process::{service, testdecision};
use crate::fake_forge::{BOT, FakeForge, Fault, Key, PERSON, REPOSITORY};
use crate::project::Project;
use crate::tools::{assert_holds, exits};

fn publish(github: &FakeForge, token: &str, report: &Value) -> Command {
    let file = github.folder.path().join("report.json");
    std::fs::write(&file, report.to_string()).unwrap();
    let mut command = testdecision(github);
    command
        .args(["publish", "--repository", REPOSITORY, "--pull-request", "1"])
        .arg("--report")
        .arg(file)
        .env("TESTDECISION_GITHUB_TOKEN", token);
    command
}

fn current_report(github: &FakeForge) -> Value {
    let mut report = report("first");
    report.head = github.repository.tip("feature");
    json!(report)
}

#[test]
fn publishing_twice_with_a_personal_token_changes_nothing_more() {
    let github = with_pull_request(Kind::GitHub);
    let token = github.state().issue_token("maintainer");
    let mut command = publish(&github, &token, &current_report(&github));
    assert_holds(&exits(0, &mut command), "/acme/shop/pull/2");

    let any_write = "PATCH |POST /api|receive-pack";
    github.state().faults.push((any_write, Fault::LoseResponse));
    exits(0, command.env("GIT_COMMITTER_DATE", "2001-01-01T00:00:00Z"));
    assert_eq!(github.state().faults.len(), 1);
    only(github.comments_by("maintainer"));
    only(github.pulls_by("maintainer"));
}

#[test]
fn a_workflows_token_finds_its_comment_and_says_how_to_get_ci() {
    let github = with_pull_request(Kind::GitHub);
    let actions = "github-actions[bot]";
    let token = github.state().issue_token(actions);
    for _ in 0..2 {
        github.repository.commit("feature", &[]);
        exits(0, &mut publish(&github, &token, &current_report(&github)));
        assert_holds(&only(github.take_refusals()), "/user: 403");
    }
    only(github.comments_by(actions));
    assert_holds(&only(github.pulls_by(actions)).body, "close and reopen");
}

#[test]
fn a_read_only_token_gives_a_summary_and_a_patch_and_no_failure() {
    let github = with_pull_request(Kind::GitHub);
    let token = github.state().issue_token(PERSON);
    github.state().is_read_only = true;
    let summary = github.folder.path().join("summary.md");
    let mut command = publish(&github, &token, &current_report(&github));
    assert_holds(
        &exits(0, command.env("GITHUB_STEP_SUMMARY", &summary)),
        "may only read",
    );
    assert_holds(&github.take_refusals().concat(), "git/trees: 403");

    let summary = std::fs::read_to_string(summary).unwrap();
    assert_holds(&summary, "### TestDecision");
    let project = Project::new(&[]);
    project.write("tests.patch", summary.split("```").nth(1).unwrap());
    project.git(&["apply", "tests.patch"]);
    assert_eq!(project.read(TEST_FILE), report("first").files[0].content);
}

#[test]
fn the_patch_for_an_extended_file_applies_to_that_file() {
    let (github, old) = (
        with_pull_request(Kind::GitHub),
        "def test_old():\n    assert total()\n",
    );
    github.repository.commit("feature", &[(TEST_FILE, old)]);
    let token = github.state().issue_token(PERSON);
    github.state().is_read_only = true;
    let (mut report, new) = (
        current_report(&github),
        format!("{old}def test_new():\n    assert total()\n"),
    );
    (report["files"][0]["content"], report["originals"]) = (json!(new), json!({TEST_FILE: old}));
    let summary = github.folder.path().join("summary.md");
    exits(
        0,
        publish(&github, &token, &report).env("GITHUB_STEP_SUMMARY", &summary),
    );
    github.take_refusals();

    let (project, summary) = (
        Project::new(&[(TEST_FILE, old)]),
        std::fs::read_to_string(summary).unwrap(),
    );
    project.write("tests.patch", summary.split("```").nth(1).unwrap());
    project.git(&["apply", "tests.patch"]);
    assert_eq!(project.read(TEST_FILE), new);
}

#[test]
fn the_doctor_tries_a_token_and_an_app() {
    let (github, project) = (with_pull_request(Kind::GitHub), Project::new(&[]));
    let doctor = || {
        let mut command = testdecision(&github);
        command.current_dir(project.root()).args([
            "doctor",
            "--model",
            "none",
            "--repository",
            REPOSITORY,
        ]);
        command
    };
    let token = github.state().issue_token(PERSON);
    assert_holds(
        &exits(0, doctor().env("TESTDECISION_GITHUB_TOKEN", token)),
        "the token reaches acme/shop",
    );
    assert_holds(
        &exits(1, doctor().env("TESTDECISION_GITHUB_TOKEN", "stale")),
        "give it write access",
    );
    assert_holds(&only(github.take_refusals()), "401");
    let app = [
        "--github-app-id",
        "42",
        "--github-private-key-file",
        github.key_file.to_str().unwrap(),
    ];
    assert_holds(&exits(0, doctor().args(app)), "writes as test-app[bot]");
}

#[test]
fn a_report_for_an_older_commit_is_not_published() {
    let github = with_pull_request(Kind::GitHub);
    let token = github.state().issue_token(PERSON);
    let mut command = publish(&github, &token, &current_report(&github));
    github.repository.commit("feature", &[]);
    assert_holds(&exits(0, &mut command), "no longer at the commit");
    assert_eq!(github.repository.tip(FOLLOW_UP), None);
}

#[test]
fn a_report_that_cannot_be_used_is_misuse() {
    let github = FakeForge::start(Kind::GitHub);
    for (report, message) in [
        (json!({"version": 99, "files": {}}), "format version 99"),
        (json!(["a", "list"]), "as a report"),
        (json!(report("first")), "--head"),
    ] {
        assert_holds(&exits(2, &mut publish(&github, "token", &report)), message);
    }
}

#[test]
fn a_bad_token_is_named_as_the_cause_and_not_shown() {
    let github = with_pull_request(Kind::GitHub);
    let mut command = publish(&github, "revoked-token", &current_report(&github));
    let printed = exits(1, command.env("TESTDECISION_LOG", "trace"));
    assert_holds(&printed, "Bad credentials\nhint: check the token");
    assert!(!printed.contains("revoked-token"), "{printed}");
    only(github.take_refusals());
}

#[test]
fn the_server_does_not_start_unsafely() {
    let github = FakeForge::start(Kind::GitHub);
    let not_a_key = github.folder.path().join("notes.txt");
    std::fs::write(&not_a_key, "not a key").unwrap();
    for (flag, value, message) in [
        ("--sandbox", "process", "refuses `--sandbox process`"),
        (
            "--database-url",
            "mysql://localhost/jobs",
            "sqlite://FILE or postgres://",
        ),
        ("--github-webhook-secret", "", "secret is empty"),
        (
            "--github-private-key-file",
            not_a_key.to_str().unwrap(),
            "private key",
        ),
    ] {
        let arguments = [flag, value];
        assert_holds(
            &exits(2, service(&github, "serve").args(arguments)),
            message,
        );
    }
}

#[test]
fn the_server_does_not_start_without_docker_or_with_the_key_of_another_app() {
    let github = FakeForge::start(Kind::GitHub);
    let socket = format!(
        "unix://{}",
        github.folder.path().join("none.sock").display()
    );
    assert_holds(
        &exits(1, service(&github, "worker").env("DOCKER_HOST", socket)),
        "a worker needs Docker",
    );
    std::fs::write(&github.key_file, Key::generate().private_pem).unwrap();
    assert_holds(
        &exits(1, &mut service(&github, "serve")),
        "the App's id and private key",
    );
    assert_holds(&only(github.take_refusals()), "/app: 401");
}

#[test]
fn three_findings_of_high_concern_come_first_and_nothing_in_them_is_markup() {
    let github = with_pull_request(Kind::GitHub);
    let mut report = current_report(&github);
    let finding = |concern: &str, input: u32, reproducer: &str| {
        let message =
            format!("`total({input})` returned `a, now b`, now raises `IndexError` @team");
        json!({"kind": "behaviour_change", "path": "cart.py", "name": "total", "message": message,
               "concern": concern, "line": input, "reproducer": reproducer, "reproducer_path": null})
    };
    report["findings"] = json!([
        finding("low", 1, "print(1)"),
        finding("high", 2, "print('```')\n# </details>"),
        finding("high", 3, "print(3)\n/approve"),
        finding("high", 4, "print(4) # \u{202e}"),
        finding("high", 5, "print(5)"),
    ]);
    let token = github.state().issue_token(PERSON);
    exits(0, &mut publish(&github, &token, &report));
    insta::assert_snapshot!(as_read(&github, &only(github.comments_by(PERSON))), @r"
    ### TestDecision: ⚠️ 4 possible bugs, 1 new test

    **Behaviour changed** in `cart.py::total`, line [2](FORGE/acme/shop/blob/HEAD/cart.py#L2)

    - **Before:** `total(2)` returned `a, now b`
    - **After:** raises `IndexError` @team

    <details><summary>Reproducer</summary>

    Run it with Python, on each commit.

    ````python
    print('```')
    # </details>
    ````

    </details>

    **Behaviour changed** in `cart.py::total`, line [3](FORGE/acme/shop/blob/HEAD/cart.py#L3)

    - **Before:** `total(3)` returned `a, now b`
    - **After:** raises `IndexError` @team

    The reproducer cannot be shown here. `testdecision extend --report FILE` saves it.

    **Behaviour changed** in `cart.py::total`, line [4](FORGE/acme/shop/blob/HEAD/cart.py#L4)

    - **Before:** `total(4)` returned `a, now b`
    - **After:** raises `IndexError` @team

    The reproducer cannot be shown here. `testdecision extend --report FILE` saves it.

    In 1 changed function, as of `HEAD`: **line coverage 20% → 80%**.

    **Next:** Review and merge #2, which holds the tests.

    | Function | New tests | Lines | Branches | Mutants killed |
    |:--|--:|--:|--:|--:|
    | `cart.py::total` | 1 | 2 → **8** of 10 | 0 → **3** of 4 | – |

    <details><summary>2 more findings</summary>

    - ⚠️ **Behaviour changed** in `cart.py::total`: `total(5)` returned `a, now b`, now raises `IndexError` @team
    - **Behaviour changed** in `cart.py::total`: `total(1)` returned `a, now b`, now raises `IndexError` @team

    </details>

    <details><summary>Lines that are still uncovered</summary>

    - `cart.py::total`: lines [7-8](FORGE/acme/shop/blob/HEAD/cart.py#L7-L8)

    </details>
    ");
}

#[test]
fn a_gitlab_token_publishes_to_gitlab() {
    let gitlab = with_pull_request(Kind::GitLab);
    let token = gitlab.state().issue_token(BOT);
    let mut command = publish(&gitlab, "unused", &current_report(&gitlab));
    command
        .env("TESTDECISION_GITLAB_TOKEN", token)
        .env("TESTDECISION_GITLAB_API_URL", gitlab.url());
    assert_holds(&exits(2, &mut command), "exactly one token");
    assert_holds(
        &exits(0, command.env_remove("TESTDECISION_GITHUB_TOKEN")),
        "/-/merge_requests/2",
    );
    assert_holds(&only(gitlab.comments_by(BOT)), "merge !2");
}
