//! The real git repository behind the fake, and a person's clone of it.

use std::io::{Seek, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use axum::response::Response;

use super::{REPOSITORY, Request};

#[derive(Clone)]
pub struct Repository {
    root: PathBuf,
}

impl Repository {
    pub fn create(root: &Path) -> Self {
        let repository = Self::at(root);
        let bare = repository.bare();
        let bare = bare.to_str().unwrap();
        git(
            root,
            &[
                "init",
                "--bare",
                "--template=",
                "--initial-branch=main",
                bare,
            ],
        );
        // Each push would start two more processes, to find that there is nothing to tidy.
        repository.git(&["config", "receive.autoGc", "false"]);
        repository.start_from(bare);
        repository
    }

    /// One that a forge keeps under `root`.
    pub fn at(root: &Path) -> Self {
        Self {
            root: root.to_owned(),
        }
    }

    /// Makes the person's clone, and pushes a first commit to `origin`.
    pub fn start_from(&self, origin: &str) {
        git(&self.root, &["init", "--initial-branch=main", "clone"]);
        self.in_clone(&["remote", "add", "origin", origin]);
        self.in_clone(&["commit", "--allow-empty", "--message=Start"]);
        self.in_clone(&["push", "origin", "main"]);
    }

    /// The person's clone, at the tip of `branch`.
    pub fn check_out(&self, branch: &str) -> PathBuf {
        let start = self.tip(branch).or_else(|| self.tip("main")).unwrap();
        self.in_clone(&["fetch", "origin"]);
        self.in_clone(&["checkout", "--detach", &start]);
        self.root.join("clone")
    }

    /// Commits as a person, and pushes. A new branch starts from `main`.
    pub fn commit(&self, branch: &str, files: &[(&str, &str)]) -> String {
        self.change(branch, |clone| {
            for (path, content) in files {
                let path = clone.join(path);
                std::fs::create_dir_all(path.parent().unwrap()).unwrap();
                std::fs::write(path, content).unwrap();
            }
        })
    }

    pub fn change(&self, branch: &str, edit: impl FnOnce(&Path)) -> String {
        edit(&self.check_out(branch));
        self.in_clone(&["add", "--all"]);
        self.in_clone(&["commit", "--allow-empty", "--message=Change"]);
        self.in_clone(&["push", "origin", &format!("HEAD:refs/heads/{branch}")]);
        self.tip(branch).unwrap()
    }

    pub fn squash(&self, branch: &str, base: &str) {
        let tip = self.tip(branch).unwrap();
        self.change(base, |_| self.in_clone(&["merge", "--squash", &tip]));
    }

    /// Gives a person's commit, which reaches `branch` while the forge takes the next push.
    pub fn race(&self, branch: &str, files: &[(&str, &str)]) -> String {
        let waiting = format!("waiting/{branch}");
        self.git(&["branch", "--force", &waiting, branch]);
        let commit = self.commit(&waiting, files);
        let outside_quarantine = "env -u GIT_QUARANTINE_PATH -u GIT_OBJECT_DIRECTORY -u GIT_ALTERNATE_OBJECT_DIRECTORIES";
        self.before_push(&format!(
            "rm \"$0\"; {outside_quarantine} git update-ref refs/heads/{branch} {commit}"
        ));
        commit
    }

    /// Sets the script that may refuse a push.
    pub fn before_push(&self, script: &str) {
        let giteas = self.bare().join("hooks/pre-receive.d");
        let path = match giteas.exists() {
            true => giteas.join("test"),
            false => self.bare().join("hooks/pre-receive"),
        };
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(&path, format!("#!/bin/sh\ncat >/dev/null\n{script}\n")).unwrap();
        std::fs::set_permissions(path, PermissionsExt::from_mode(0o755)).unwrap();
    }

    /// As [`Self::git`], with an input, and with an index for the commands that need one.
    pub(super) fn feed(&self, arguments: &[&str], input: &str) -> String {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(input.as_bytes()).unwrap();
        file.rewind().unwrap();
        let mut git = command(&self.bare());
        git.env("GIT_INDEX_FILE", self.root.join("index"));
        testdecision::git::line(git.args(arguments).stdin(file)).unwrap()
    }

    pub fn tip(&self, branch: &str) -> Option<String> {
        self.read_ref(&format!("refs/heads/{branch}"))
    }

    /// From its file where it has one, since most answers need several and git takes long to start.
    pub(super) fn read_ref(&self, name: &str) -> Option<String> {
        let commit = match std::fs::read_to_string(self.bare().join(name)) {
            Ok(commit) => commit.trim().to_owned(),
            Err(_) => self.git(&["for-each-ref", "--format=%(objectname)", name]),
        };
        Some(commit).filter(|commit| !commit.is_empty())
    }

    /// Runs git in the repository that the fake serves.
    pub fn git(&self, arguments: &[&str]) -> String {
        git(&self.bare(), arguments)
    }

    /// Answers through `git http-backend`, which speaks CGI.
    pub(super) fn serve(&self, request: &Request) -> Response {
        let mut body = tempfile::tempfile().unwrap();
        body.write_all(&request.body).unwrap();
        body.rewind().unwrap();
        let query = url::form_urlencoded::Serializer::new(String::new())
            .extend_pairs(&request.query)
            .finish();
        let output = command(&self.root)
            .arg("http-backend")
            .env("GIT_PROJECT_ROOT", &self.root)
            .env("GIT_HTTP_EXPORT_ALL", "1")
            .env("REMOTE_USER", "token")
            .env("REQUEST_METHOD", &request.method)
            .env("PATH_INFO", &request.path)
            .env("QUERY_STRING", query)
            .env("CONTENT_TYPE", request.header("content-type"))
            .env("HTTP_CONTENT_ENCODING", request.header("content-encoding"))
            .env("HTTP_GIT_PROTOCOL", request.header("git-protocol"))
            .stdin(body)
            .output()
            .unwrap()
            .stdout;
        let end = output.windows(4).position(|w| w == b"\r\n\r\n").unwrap();
        let mut response = Response::builder();
        for line in str::from_utf8(&output[..end]).unwrap().lines() {
            response = match line.split_once(": ").unwrap() {
                ("Status", status) => response.status(&status[..3]),
                (name, value) => response.header(name, value),
            };
        }
        response.body(output[end + 4..].to_vec().into()).unwrap()
    }

    fn bare(&self) -> PathBuf {
        self.root.join(format!("{REPOSITORY}.git"))
    }

    fn in_clone(&self, arguments: &[&str]) {
        git(&self.root.join("clone"), arguments);
    }
}

fn command(dir: &Path) -> Command {
    let mut git = Command::new("git");
    git.current_dir(dir)
        .env("GIT_CONFIG_GLOBAL", "/dev/null")
        .env("GIT_CONFIG_NOSYSTEM", "1")
        .args(["-c", "maintenance.auto=false", "-c", "user.name=Author"])
        .args(["-c", "user.email=author@example.com"]);
    git
}

fn git(dir: &Path, arguments: &[&str]) -> String {
    testdecision::git::line(command(dir).args(arguments)).unwrap()
}
