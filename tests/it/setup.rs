//! `init` and `doctor`.

use testdecision::config::Config;

use crate::project::{Project, assert_fails, assert_holds_all, stdout_of};

#[test]
fn init_writes_settings_that_change_nothing_and_keeps_what_exists() {
    let project = Project::new(&[("requirements.txt", "six")]);
    stdout_of(project.run("init"));
    assert_eq!(Config::load(project.root()).unwrap(), Config::default());
    assert_holds_all(
        &project.read(".testdecision.yml"),
        &[
            "# suite_budget:",
            "uv pip install --requirement requirements.txt",
        ],
    );
    let workflow: serde_json::Value =
        serde_yaml::from_str(&project.read(".github/workflows/testdecision.yml")).unwrap();
    let action = format!("OWNER/testdecision@v{}", env!("CARGO_PKG_VERSION"));
    assert_eq!(workflow["jobs"]["testdecision"]["steps"][0]["uses"], action);

    project.write(".testdecision.yml", "exclude: [a.py]");
    assert_holds_all(&stdout_of(project.run("init")), &["Kept .testdecision.yml"]);
    assert_eq!(project.read(".testdecision.yml"), "exclude: [a.py]");
}

#[test]
fn init_writes_nothing_through_a_link() {
    let (project, outside) = (Project::new(&[]), Project::new(&[]));
    std::os::unix::fs::symlink(outside.root(), project.path(".github")).unwrap();
    assert_fails(project.run("init"), 1, &["behind a link"]);
    assert!(!outside.path("workflows").exists());
}

#[test]
fn the_doctor_passes_a_ready_machine() {
    let checks =
        stdout_of(Project::new(&[]).run("doctor --model HuggingFaceTB/SmolLM2-135M-Instruct"));
    assert_holds_all(
        &checks,
        &[
            "ok    git",
            "ok    Docker",
            "ok    image",
            "ok    device",
            "ok    model",
            "skip  forge",
        ],
    );
}

#[test]
fn the_doctor_names_every_fault_with_its_fix() {
    let project = Project::new(&[(".testdecision.yml", "setpu: []")]);
    let mut doctor = project.command("doctor --base nowhere --model ./missing");
    let socket = format!("unix://{}", project.path("docker.sock").display());
    let output = doctor.env("DOCKER_HOST", socket).output().unwrap();
    assert_holds_all(
        &String::from_utf8_lossy(&output.stdout),
        &[
            "fetch it first",
            "did you mean `setup`?",
            "start Docker",
            "give `--model` an id",
        ],
    );
    assert_fails(output, 1, &["failed: git, config, Docker, model"]);
    let checks = doctor.args(["--device", "cuda"]).output().unwrap().stdout;
    assert_holds_all(
        &String::from_utf8_lossy(&checks),
        &["FAIL  device", "--features cuda"],
    );
}
