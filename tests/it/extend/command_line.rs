//! The command as a user meets it.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use testdecision::report::{Measure, Report, Status};

use crate::project::{Project, SIGN, assert_fails, assert_holds_all, paths_of, stdout_of, target};

#[test]
fn the_example_gets_tests_that_pass_and_that_fail_when_the_code_breaks() {
    let project = Project::bookshop();
    let own_tests = project.read("tests/test_shipping.py");
    let summary = stdout_of(project.run("extend --model none --report out/report.json"));
    assert_holds_all(
        &summary,
        &[
            "lines 0 → 6 of 6",
            "1. +",
            "lines 33% → 100%",
            "returned `0`, now returns `499`",
        ],
    );

    let report: Report = serde_json::from_str(&project.read("out/report.json")).unwrap();
    let fee = target(&report, "shipping_fee");
    assert_eq!(
        fee.lines,
        Measure {
            total: 9,
            before: 5,
            after: 9
        }
    );
    assert_eq!(
        fee.branches,
        Measure {
            total: 8,
            before: 4,
            after: 8
        }
    );
    assert!(0 < fee.mutants.before && fee.mutants.before < fee.mutants.after);
    let paths = paths_of(&report);
    assert_eq!(
        paths,
        ["tests/test_cart_remove.py", "tests/test_shipping_fee.py"]
    );
    assert_eq!(project.read(paths[0]), report.files[0].content);
    assert_eq!(project.read("tests/test_shipping.py"), own_tests);
    assert!(project.failing(&report.files).is_empty());

    project.write(
        "src/bookshop/cart.py",
        project
            .read("src/bookshop/cart.py")
            .replace("-= quantity", "+= quantity"),
    );
    assert!(!project.failing(&report.files).is_empty());
}

#[test]
fn a_second_run_finds_nothing_to_add() {
    let project = Project::adding(SIGN);
    stdout_of(project.run("extend --model none"));
    let report = project.search();
    assert_eq!(
        (report.files.len(), report.targets[0].status),
        (0, Status::Covered)
    );
}

#[test]
fn a_seed_gives_the_same_tests_in_both_sandboxes_and_a_target_needs_no_git() {
    let project = Project::adding(SIGN);
    std::fs::remove_dir_all(project.path(".git")).unwrap();
    let files = ["docker", "process"].map(|sandbox| {
        stdout_of(project.run(&format!("extend --target shop.py::sign --model none --seed 7 --dry-run --report report.json --sandbox {sandbox}")));
        serde_json::from_str::<Report>(&project.read("report.json")).unwrap().files
    });
    assert_eq!(files[0], files[1]);
    assert!(!project.path(&files[0][0].path).exists());
}

#[test]
fn steps_cap_the_tests_and_a_missed_threshold_exits_with_three() {
    let project = Project::adding(SIGN);
    let output = project.run("extend --model none --steps 1 --fail-under 90");
    assert_holds_all(
        &String::from_utf8_lossy(&output.stdout),
        &["Wrote 1 test", "still uncovered: "],
    );
    assert_fails(output, 3, &["66.7% is below the 90%"]);
}

#[test]
fn an_unchanged_project_needs_neither_docker_nor_a_model() {
    let project = Project::new(&[("shop.py", SIGN)]);
    let mut command = project.command("extend --model ./missing");
    let output = command
        .env(
            "DOCKER_HOST",
            format!("unix://{}", project.path("none").display()),
        )
        .output();
    assert_eq!(
        stdout_of(output.unwrap()),
        "No Python function has changed.\n"
    );
}

#[test]
fn an_interruption_leaves_no_container_and_no_file() {
    let project = Project::adding(SIGN);
    project.write(
        "test_slow.py",
        "import time\n\ndef test_slow():\n    time.sleep(600)\n",
    );
    let status = project.git(&["status", "--short"]);
    let mut child = project
        .command("extend --model none --report report.json")
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let containers = |pid: u32| {
        let filter = format!("label=testdecision.pid={pid}");
        stdout_of(
            Command::new("docker")
                .args(["ps", "--all", "--quiet", "--filter", &filter])
                .output()
                .unwrap(),
        )
    };
    let mut log = BufReader::new(child.stderr.take().unwrap())
        .lines()
        .map(Result::unwrap);
    assert!(log.any(|line| line.contains("Running the project's own tests")));
    assert_ne!(containers(child.id()), "");

    kill_process(Pid::from_child(&child), Signal::INT).unwrap();
    assert_eq!(log.last().unwrap(), "error: interrupted");
    assert_eq!(child.wait().unwrap().code(), Some(1));
    assert_eq!(containers(child.id()), "");
    assert_eq!(project.git(&["status", "--short"]), status);
}
