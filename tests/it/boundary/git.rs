//! Git on the host runs nothing that a repository names.

use std::os::unix::fs::PermissionsExt;

use testdecision::forge::Kind;

use crate::bot::harness::only;
use crate::bot::process::{Process, service};
use crate::fake_forge::{BOT, FakeForge};
use crate::project::{Project, SIGN, stdout_of};
use crate::tools::{assert_holds, exits};

/// A folder with a program that leaves the file `ran`, and settings that call it wherever git can.
fn trap() -> (Project, String) {
    let folder = Project::new(&[]);
    let (program, hooks) = (folder.path("hooks/post-checkout"), folder.path("hooks"));
    folder.write(
        "hooks/post-checkout",
        format!("#!/bin/sh\ntouch '{}'\ncat\n", folder.path("ran").display()),
    );
    std::fs::set_permissions(&program, PermissionsExt::from_mode(0o755)).unwrap();
    let (program, hooks) = (program.display(), hooks.display());
    let settings = format!(
        "[core]\nhooksPath = {hooks}\nfsmonitor = {program}\n[submodule]\nrecurse = true\n\
         [filter \"a=b\"]\nclean = {program}\nsmudge = {program}\nrequired = true\n\
         [diff \"trap\"]\ncommand = {program}\ntextconv = {program}\n"
    );
    (folder, settings)
}

const ATTRIBUTES: &str = "* filter=a=b diff=trap\n";

#[test]
fn in_a_checkout() {
    let (trap, settings) = trap();
    let project = Project::new(&[
        (".gitattributes", ATTRIBUTES),
        ("shop.py", "def sign(): return 1\n"),
    ]);
    project.write("shop.py", "def sign(): return 2\n");
    project.write(".git/config", project.read(".git/config") + &settings);
    assert_eq!(stdout_of(project.run("targets")), "shop.py::sign\n");
    assert!(!trap.path("ran").exists());
    project.git(&["diff"]);
    assert!(trap.path("ran").exists(), "plain git falls into the trap");
}

#[test]
fn in_a_folder_that_is_laid_out_as_a_repository() {
    let (trap, settings) = trap();
    let config = format!("[core]\nrepositoryformatversion = 0\nworktree = .\n{settings}");
    let project = Project::new(&[
        ("api/HEAD", "ref: refs/heads/main\n"),
        ("api/config", &config),
        ("api/objects/a", ""),
        ("api/refs/a", ""),
    ]);
    project.write("api/shop.py", SIGN);
    assert_holds(
        &exits(2, &mut project.command("targets api")),
        "bare repository",
    );
    assert!(!trap.path("ran").exists());
}

#[test]
fn in_the_servers_clone() {
    let (trap, settings) = trap();
    trap.write("global", settings);
    let github = FakeForge::start(Kind::GitHub);
    let modules = format!(
        "[submodule \"s\"]\npath = s\nurl = {}\nupdate = !{}\n",
        trap.root().display(),
        trap.path("hooks/post-checkout").display()
    );
    github.repository.commit(
        "feature",
        &[
            (".gitattributes", ATTRIBUTES),
            (".gitmodules", &modules),
            ("shop.py", SIGN),
        ],
    );
    let event = github.event("opened", github.open_pull("feature"));
    let server =
        Process::start(service(&github, "serve").env("GIT_CONFIG_GLOBAL", trap.path("global")));
    server.endpoint.deliver("pull_request", &event);
    server.endpoint.wait_until_idle();
    assert_holds(&only(github.comments_by(BOT)), "merge #2");
    assert!(!trap.path("ran").exists());
}
