//! Every workflow that we ship or show passes `actionlint`, against the real `action.yml`.

use std::process::Command;

use super::ours;
use crate::project::Project;
use crate::tools::{exits, tool};

#[test]
fn actionlint_passes() {
    let read = |path: &str| std::fs::read_to_string(ours(path)).unwrap();
    let pages = ["README.md", "docs/action.md"].map(read).concat();
    let blocks = pages
        .split("```yaml\n")
        .skip(1)
        .map(|rest| rest.split("```").next().unwrap().replace("acme/", "OWNER/"));
    let mut workflows = Vec::from_iter(blocks.filter(|block| block.contains("\njobs:")));
    assert!(
        workflows.contains(&read("templates/github.yml")),
        "the manual shows another workflow than `init` writes"
    );
    workflows.push(read(".github/workflows/release.yml"));

    let project = Project::new(&[
        ("action.yml", &read("action.yml")),
        (
            ".github/actionlint.yml",
            "self-hosted-runner: {labels: [gpu]}",
        ),
    ]);
    let action = concat!("OWNER/testdecision@v", env!("CARGO_PKG_VERSION"));
    for (index, workflow) in workflows.iter().enumerate() {
        let workflow = workflow.replace(action, "./");
        assert!(
            !workflow.contains("OWNER/"),
            "an old version in:\n{workflow}"
        );
        project.write(&format!(".github/workflows/{index}.yml"), workflow);
    }
    exits(
        0,
        Command::new(tool("actionlint"))
            // GitHub has had this key since May 2026, and actionlint has yet to learn it.
            .args(["-ignore", "unexpected key \"queue\" for \"concurrency\""])
            .arg("-shellcheck")
            .arg(tool("shellcheck"))
            .current_dir(project.root()),
    );
}

fn parsed(path: &str) -> serde_json::Value {
    serde_yaml::from_str(&std::fs::read_to_string(ours(path)).unwrap()).unwrap()
}

#[test]
fn a_label_starts_a_job_and_no_job_cancels_or_replaces_another() {
    let workflow = parsed("templates/github.yml");
    let types = workflow["on"]["pull_request"]["types"].as_array().unwrap();
    assert!(
        ["labeled", "unlabeled"]
            .iter()
            .all(|kind| types.contains(&(*kind).into()))
    );
    let concurrency = &workflow["jobs"]["testdecision"]["concurrency"];
    assert!(concurrency["queue"] == "max" && concurrency["cancel-in-progress"].is_null());
}

#[test]
fn a_release_has_an_image_for_arm_and_keeps_its_old_glibc_on_newer_runners() {
    let jobs = &parsed(".github/workflows/release.yml")["jobs"];
    let builds = |job: &str| {
        jobs[job]["strategy"]["matrix"]["include"]
            .as_array()
            .unwrap()
            .iter()
    };
    let is_old = |name: &serde_json::Value| name.as_str().unwrap().ends_with("22.04");
    assert!(builds("binary").all(|build| is_old(&build["container"]) && !is_old(&build["runner"])));
    assert!(builds("image").any(|build| build["runner"].as_str().unwrap().ends_with("-arm")));
}
