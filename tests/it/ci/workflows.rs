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
        .map(|rest| rest.split("```").next().unwrap().to_owned());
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
            .arg("-shellcheck")
            .arg(tool("shellcheck"))
            .current_dir(project.root()),
    );
}
