//! Past each limit of `docs/security.md` comes a refusal, under a cap on memory and processor time.

use std::io::Write;
use std::process::{Command, Stdio};

use testdecision::forge::Kind;
use testdecision::git::remote::{History, Remote};
use testdecision::git::{blobs, scratch::Scratch};

use crate::fake_forge::{FakeForge, PERSON, REPOSITORY};
use crate::project::{Project, SIGN};
use crate::tools::{assert_holds, exits};

/// With 1 GiB of data and a minute of processor time. A crash gives no exit code that is expected.
#[track_caller]
fn capped(project: &Project, code: i32, arguments: &str) -> String {
    let mut shell = Command::new("sh");
    shell.args([
        "-c",
        r#"ulimit -d 1048576; ulimit -t 60; exec "$0" "$@""#,
        env!("CARGO_BIN_EXE_testdecision"),
    ]);
    exits(
        code,
        shell
            .args(arguments.split(' '))
            .current_dir(project.root())
            .env_remove("TESTDECISION_LOG"),
    )
}

fn hollow_file(project: &Project, path: &str, bytes: u64) {
    std::fs::File::create(project.path(path))
        .unwrap()
        .set_len(bytes)
        .unwrap();
}

#[test]
fn a_file_that_is_too_large_or_too_deep_costs_only_itself() {
    let project = Project::adding(SIGN);
    hollow_file(&project, "large.py", 8 << 30);
    for (name, link) in [
        ("brackets", "("),
        ("sum", "1+"),
        ("calls", "f()."),
        ("signs", "-"),
    ] {
        project.write(
            &format!("{name}.py"),
            format!("def f():\n    return {}x\n", link.repeat(900_000)),
        );
    }
    let printed = capped(&project, 0, "targets");
    assert_eq!(
        printed.matches("more than 1000 levels deep").count(),
        4,
        "{printed}"
    );
    assert_holds(&printed, "larger than 4194304 bytes");
    assert_holds(&printed, "shop.py::sign");
}

#[test]
fn a_function_just_below_the_depth_limit_gets_its_test() {
    let project = Project::adding(&format!(
        "def many(number: int) -> int:\n    return {}number\n",
        "number + ".repeat(990)
    ));
    capped(&project, 0, "extend --model none --steps 1 --budget 20s");
    assert_holds(&project.read("test_shop.py"), "assert many(");
}

#[test]
fn too_many_files_or_functions() {
    let functions = |count| {
        String::from_iter((0..count).map(|index| format!("def f{index}(): return {index}\n")))
    };
    let project = Project::adding(&functions(5001));
    assert_holds(
        &capped(&project, 1, "extend --model none"),
        "more than 5000 functions",
    );
    project.write("shop.py", functions(100_001));
    assert_holds(
        &capped(&project, 1, "targets"),
        "more than 100000 functions",
    );
    (0..20_000).for_each(|index| project.write(&format!("generated/m{index}.py"), ""));
    assert_holds(
        &capped(&project, 1, "targets"),
        "more than 20000 Python files",
    );
}

#[test]
fn a_project_or_a_report_that_is_too_large() {
    let project = Project::adding(SIGN);
    hollow_file(&project, "data.bin", 8 << 30);
    assert_holds(
        &capped(&project, 1, "extend --model none"),
        "larger than 512 MiB",
    );
    assert_holds(
        &capped(
            &project,
            1,
            "publish --report data.bin --repository a/b --pull-request 1",
        ),
        "64 MiB or more",
    );
    hollow_file(&project, ".testdecision.yml", 8 << 30);
    assert_holds(&capped(&project, 2, "targets"), "larger than 65536 bytes");
}

#[test]
fn yaml_aliases_that_multiply() {
    let level = |level: usize| {
        format!(
            "l{level}: &l{level} [{}]\n",
            format!("*l{}, ", level - 1).repeat(10)
        )
    };
    let bomb = format!("l0: &l0 [a]\n{}", String::from_iter((1..12).map(level)));
    let wide = format!(
        "a: &a {}\nb: [{}]\n",
        "x".repeat(1 << 20),
        "*a, ".repeat(100_000)
    );
    let project = Project::new(&[
        (".github/workflows/deep.yml", &bomb),
        (".github/workflows/wide.yml", &wide),
    ]);
    capped(&project, 0, "init");
    project.write(".testdecision.yml", bomb);
    assert_holds(
        &capped(&project, 2, "targets"),
        ".testdecision.yml is not valid",
    );
}

#[test]
fn trees_that_stand_for_a_billion_files() {
    let project = Project::new(&[("a.py", "")]);
    let mut tree = project.git(&["rev-parse", "HEAD^{tree}"]).trim().to_owned();
    blobs::check_size(project.root(), &tree).unwrap();
    for _ in 0..9 {
        let mut git = Command::new("git");
        let mut git = git
            .arg("mktree")
            .current_dir(project.root())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let entries =
            String::from_iter((0..10).map(|name| format!("040000 tree {tree}\t{name}\n")));
        git.stdin
            .take()
            .unwrap()
            .write_all(entries.as_bytes())
            .unwrap();
        tree = String::from_utf8(git.wait_with_output().unwrap().stdout)
            .unwrap()
            .trim()
            .into();
    }
    assert_holds(
        &blobs::check_size(project.root(), &tree)
            .unwrap_err()
            .to_string(),
        "more than 1000000 files",
    );
}

#[test]
fn a_fetch_stops_at_its_limit() {
    let github = FakeForge::start(Kind::GitHub);
    let noise = Vec::from_iter((0..2 << 20).map(|_| rand::random::<u8>()));
    github.repository.change("large", |clone| {
        std::fs::write(clone.join("noise"), noise).unwrap()
    });
    let token = github.state().issue_token(PERSON);
    let remote = Remote::new(
        &format!("{}/{REPOSITORY}.git", github.url()),
        "user",
        token.into(),
    )
    .unwrap()
    .limited_to(1 << 20);
    let scratch = Scratch::new("").unwrap();
    remote
        .fetch(scratch.path(), "main", History::Whole)
        .unwrap();
    let error = remote
        .fetch(scratch.path(), "large", History::Whole)
        .unwrap_err();
    assert_holds(&error.to_string(), "larger than 1 MiB");
}
