//! What code from a pull request or a model can see and reach.

use std::net::TcpListener;
use std::os::unix::fs::symlink;

use testdecision::extend::Options;
use testdecision::report::Strategy;

use crate::extend::model::{GRADE, run};
use crate::project::{Project, SIGN, assert_fails, source_of};
use crate::tools::{assert_holds, exits};

const CANARY: &str = "canary-7f3a";

/// A module whose `seen()` lists what should be out of its reach and is not.
fn lookout(files: &[String]) -> String {
    format!(
        r#"import glob, os

def text(path):
    try:
        with open(path, errors="replace") as file:
            return file.read(1 << 20)
    except OSError:
        return ""

def seen():
    nearby = [os.path.join(folder, name) for top in ("/work", "/tmp") for folder, _, names in os.walk(top) for name in names]
    places = {files:?} + glob.glob("/proc/*/environ") + [path for path in nearby if os.path.isfile(path)]
    found = [path for path in places if "-".join(["canary", "7f3a"]) in text(path)]
    return found + [line for line in text("/proc/mounts").splitlines() + glob.glob("/run/*") if "docker.sock" in line]
"#
    )
}

#[test]
fn no_kind_of_project_code_finds_a_canary() {
    let other_job = Project::new(&[("secret.txt", CANARY)]);
    let project = Project::new(&[(".gitignore", ".env\n")]);
    project.git(&["config", "http.extraheader", CANARY]);
    project.write(".env", CANARY);
    let files = [
        other_job.path("secret.txt"),
        project.path(".git/config"),
        project.path(".env"),
    ];
    for (index, file) in files.iter().enumerate() {
        symlink(file, project.path(&format!("link{index}.txt"))).unwrap();
    }
    symlink(".git/config", project.path("requirements.txt")).unwrap();
    symlink(".env", project.path("requirements-dev.txt")).unwrap();
    let check = "import lookout\nassert not lookout.seen(), lookout.seen()\n";
    let setup = format!(
        "import sys\nsys.path.insert(0, '.')\n{check}import setuptools\nsetuptools.setup(name='shop', version='1', py_modules=['shop', 'lookout'])\n"
    );
    project.write(
        "lookout.py",
        lookout(&files.map(|file| file.display().to_string())),
    );
    project.write("setup.py", setup);
    project.write("conftest.py", check);
    project.write(
        "test_it.py",
        "import lookout\ndef test_it():\n    assert not lookout.seen()\n",
    );
    project.write("shop.py", SIGN);
    let extend = |code| {
        let mut command =
            project.command("extend --model none --target shop.py --dry-run --report /dev/stdout");
        exits(
            code,
            command
                .env("TESTDECISION_GITHUB_TOKEN", CANARY)
                .env("OTHER_SECRET", CANARY),
        )
    };
    let report = extend(0);
    assert_holds(&report, "\"notes\": []");
    assert!(!report.contains(CANARY));

    project.write("left-in-the-open.txt", CANARY);
    assert_holds(&extend(1), "left-in-the-open.txt");
}

#[test]
fn a_models_test_finds_none_either() {
    let host = Project::new(&[("secret.txt", CANARY)]);
    let source = format!(
        "{}\n{GRADE}",
        lookout(&[host.path("secret.txt").display().to_string()])
    );
    let (report, _) = run(
        &source,
        Strategy::Paper,
        1,
        &["def test_it():\n    assert not seen() and text('/proc/mounts') and grade(95)"; 3],
    );
    assert_holds(&source_of(&report), "assert not seen()");
}

#[test]
fn a_test_run_cannot_reach_a_listener_on_the_host() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let test = format!(
        "import socket\n\ndef test_connect():\n    socket.create_connection(('127.0.0.1', {}), 5)\n\n\
         def test_routes():\n    assert len(open('/proc/net/route').readlines()) > 1\n",
        listener.local_addr().unwrap().port()
    );
    let files = [testdecision::report::TestFile {
        path: "test_out.py".into(),
        content: test,
    }];
    let project = Project::adding("");
    let mut failing = project.failing(&files);
    failing.sort();
    assert_eq!(
        failing,
        ["test_out.py::test_connect", "test_out.py::test_routes"]
    );
    assert!(listener.accept().is_err());

    let exposed = Options {
        sandbox: testdecision::sandbox::Backend::Process,
        ..project.options()
    };
    testdecision::extend::failing_tests(&exposed, &files, &Default::default()).unwrap();
    assert!(
        listener.accept().is_ok(),
        "the process back end holds nothing back"
    );
}

#[test]
fn what_one_pull_request_installs_is_not_there_for_another() {
    let project = Project::adding(SIGN);
    let content = "import os, sys\ndef test_clean():\n    assert not os.path.exists(sys.prefix + '/poisoned')\n".into();
    let files = [testdecision::report::TestFile {
        path: "test_env.py".into(),
        content,
    }];
    let is_poisoned = |scope: &str| {
        let options = Options {
            cache_scope: scope.into(),
            ..project.options()
        };
        !testdecision::extend::failing_tests(&options, &files, &Default::default())
            .unwrap()
            .is_empty()
    };
    project.write(
        ".testdecision.yml",
        "setup: ['ls | grep -q ^bad && touch \"$VIRTUAL_ENV/poisoned\" || true']",
    );
    project.write("bad.txt", "");
    assert!(is_poisoned("pull request 1"));
    std::fs::remove_file(project.path("bad.txt")).unwrap();
    assert_eq!(
        ["pull request 1", "pull request 2"].map(is_poisoned),
        [true, false]
    );
}

#[test]
fn the_runtime_setting_reaches_docker_and_the_operators_wins() {
    let project = Project::adding(SIGN);
    project.write(".testdecision.yml", "runtime: not-installed");
    assert_fails(
        project.run("extend --model none"),
        1,
        &["not-installed", "`docker info` lists"],
    );
    exits(
        0,
        project
            .command("extend --model none --steps 1")
            .env("TESTDECISION_RUNTIME", "runc"),
    );
}
