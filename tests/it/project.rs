//! A Python project in a temporary git repository.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use tempfile::TempDir;
use testdecision::cancel::Cancel;
use testdecision::config::Config;
use testdecision::extend::{self, Options};
use testdecision::model::Model;
use testdecision::report::{Report, TargetReport, TestFile};

pub const SIGN: &str = "def sign(number: int) -> str:\n    if number < 0:\n        return 'minus'\n    return 'plus'\n";

pub struct Project(TempDir);

impl Project {
    /// With `files` committed to `main`.
    pub fn new(files: &[(&str, &str)]) -> Self {
        let project = Self(tempfile::tempdir().unwrap());
        for (path, content) in files {
            project.write(path, content);
        }
        project.git(&["init", "--initial-branch", "main"]);
        project.commit();
        project
    }

    /// One whose only change is the new module `shop.py`.
    pub fn adding(source: &str) -> Self {
        let project = Self::new(&[]);
        project.write("shop.py", source);
        project
    }

    /// One whose change adds `added` to the committed `files`.
    pub fn changing(files: &[(&str, &str)], added: &[(&str, &str)]) -> Self {
        let project = Self::new(files);
        added
            .iter()
            .for_each(|(path, content)| project.write(path, content));
        project
    }

    /// The README's example, with its change applied.
    pub fn bookshop() -> Self {
        let (project, examples) = (
            Self::new(&[]),
            Path::new(env!("CARGO_MANIFEST_DIR")).join("examples"),
        );
        project.copy_in(&examples.join("bookshop"));
        project.commit();
        project.git(&["apply", examples.join("bookshop.patch").to_str().unwrap()]);
        project
    }

    pub fn copy_in(&self, folder: &Path) {
        let copy = Command::new("cp")
            .arg("-R")
            .arg(folder.join("."))
            .arg(self.root())
            .status();
        assert!(copy.unwrap().success());
    }

    pub fn root(&self) -> &Path {
        self.0.path()
    }

    pub fn path(&self, path: &str) -> PathBuf {
        self.root().join(path)
    }

    pub fn read(&self, path: &str) -> String {
        fs::read_to_string(self.path(path)).unwrap()
    }

    pub fn write(&self, path: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(path).parent().unwrap()).unwrap();
        fs::write(self.path(path), content).unwrap();
    }

    pub fn git(&self, arguments: &[&str]) -> String {
        let mut git = Command::new("git");
        git.current_dir(self.root())
            .env("GIT_CONFIG_GLOBAL", "/dev/null");
        git.args(["-c", "user.name=Test", "-c", "user.email=test@example.com"]);
        stdout_of(git.args(arguments).output().unwrap())
    }

    pub fn commit(&self) {
        self.git(&["add", "--all"]);
        self.git(&["commit", "--allow-empty", "--message", "Change"]);
    }

    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_testdecision"));
        command
            .current_dir(self.root())
            .args(arguments.split(' '))
            .env_remove("TESTDECISION_LOG");
        command
    }

    pub fn run(&self, arguments: &str) -> Output {
        self.command(arguments).output().unwrap()
    }

    pub fn options(&self) -> Options {
        Options {
            config: Config::load(self.root()).unwrap(),
            ..Options::new(self.root())
        }
    }

    /// Search alone, in Docker.
    pub fn search(&self) -> Report {
        self.extend(&self.options(), None)
    }

    pub fn extend(&self, options: &Options, model: Option<&mut dyn Model>) -> Report {
        extend::extend(options, model, &Cancel::default()).unwrap()
    }

    pub fn failing(&self, files: &[TestFile]) -> Vec<String> {
        extend::failing_tests(&self.options(), files, &Cancel::default()).unwrap()
    }
}

pub fn stdout_of(output: Output) -> String {
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
pub fn assert_fails(output: Output, code: i32, parts: &[&str]) {
    let stderr = String::from_utf8(output.stderr).unwrap();
    assert_eq!(output.status.code(), Some(code), "{stderr}");
    assert_holds_all(&stderr, parts);
}

#[track_caller]
pub fn assert_holds_all(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "`{part}` is not in:\n{text}");
    }
}

#[track_caller]
pub fn target<'a>(report: &'a Report, name: &str) -> &'a TargetReport {
    report
        .targets
        .iter()
        .find(|target| target.name == name)
        .expect(name)
}

/// Every target has got tests, and they cover all of its lines.
#[track_caller]
pub fn assert_all_covered(report: &Report) {
    assert!(!report.targets.is_empty());
    for target in &report.targets {
        let is_covered = target.lines.total > 0 && target.lines.after == target.lines.total;
        assert!(
            is_covered && !report.files.is_empty(),
            "{target:#?}\n{:#?}\n{}",
            report.notes,
            source_of(report)
        );
    }
}

pub fn paths_of(report: &Report) -> Vec<&str> {
    report.files.iter().map(|file| &*file.path).collect()
}

pub fn source_of(report: &Report) -> String {
    report.files.iter().map(|file| &*file.content).collect()
}
