//! `init` and `doctor`.

use testdecision::config::Config;

use crate::project::{Project, assert_fails, assert_holds_all, stdout_of};

#[test]
fn init_writes_settings_that_only_choose_the_placement_and_keeps_what_exists() {
    let project = Project::new(&[("requirements.txt", "six")]);
    stdout_of(project.run("init"));
    assert_eq!(Config::load(project.root()).unwrap(), Config::default());
    assert_holds_all(
        &project.read(".testdecision.yml"),
        &[
            "\nplacement: existing\n",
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

#[cfg(feature = "local-model")]
#[test]
fn with_a_real_model_the_doctor_passes_a_ready_machine() {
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
            "give `--model` a",
        ],
    );
    assert_fails(output, 1, &["failed: git, config, Docker, model"]);
}

#[cfg(feature = "local-model")]
#[test]
fn the_doctor_fails_for_a_device_that_is_not_there() {
    let output = Project::new(&[]).run("doctor --model none --device cuda:99");
    let fix = match cfg!(feature = "cuda") {
        true => "check the driver",
        false => "--features cuda",
    };
    assert_holds_all(
        &String::from_utf8_lossy(&output.stdout),
        &["FAIL  device", fix, "skip  model"],
    );
    assert_fails(output, 1, &["these checks failed: device\n"]);
}

#[cfg(not(feature = "local-model"))]
#[test]
fn a_build_without_local_models_names_the_alternatives() {
    let output = Project::adding(crate::project::SIGN).run("extend");
    assert_fails(
        output,
        2,
        &[
            "cannot run a model itself",
            "`none`",
            "--features local-model",
        ],
    );
}
