//! The commits on a follow-up's branch. They are built in the index, so no file from the
//! repository is ever checked out next to the token.

use std::io::{Seek, Write};
use std::path::Path;

use anyhow::Result;

use super::vet;
use crate::git::{self, blobs, history};
use crate::report::{Originals, TestFile};

const NAME: &str = "TestDecision";
const EMAIL: &str = "bot@testdecision.invalid";
const TESTED: &str = "Tested-commit: ";
const COMMAND: &str = "Requested-in-comment: ";
const ON_EDITS: &str = "Builds-on-edits: yes";

/// What one of our commits says about itself, so that a branch's tip tells all that matters.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Stamp {
    /// The pull request's head that the tests were made for.
    pub tested: String,
    pub command: Option<u64>,
    /// A person's commit lies beneath it, so the branch may never be rewritten.
    pub is_on_edits: bool,
}

impl Stamp {
    fn trailers(&self) -> String {
        let command = self.command.map(|id| format!("{COMMAND}{id}"));
        let edits = self.is_on_edits.then(|| ON_EDITS.to_owned());
        let tested = format!("{TESTED}{}", self.tested);
        Vec::from_iter([tested].into_iter().chain(command).chain(edits)).join("\n")
    }
}

/// A commit as git stores it. `git log` would hide the parents of a shallow one.
pub struct Commit {
    pub id: String,
    text: String,
}

impl Commit {
    pub fn read(repository: &Path, id: &str) -> Result<Self> {
        let text = git::line(git::command(repository).args(["cat-file", "commit", id]))?;
        let id = id.to_owned();
        Ok(Self { id, text })
    }

    /// One that adds `files` to `parent`.
    pub fn create(
        repository: &Path,
        parent: &str,
        files: &[TestFile],
        title: &str,
        stamp: &Stamp,
    ) -> Result<Self> {
        let git = || git::command(repository);
        check_fit(repository, parent, files)?;
        git::output(git().args(["read-tree", parent]))?;
        for file in files {
            let mut content = tempfile::tempfile()?;
            content.write_all(file.content.as_bytes())?;
            content.rewind()?;
            let blob = git::line(git().args(["hash-object", "-w", "--stdin"]).stdin(content))?;
            let mode = mode_of(repository, parent, &file.path)?.unwrap_or("100644".into());
            let entry = format!("{mode},{blob},{}", file.path);
            git::output(git().args(["update-index", "--add", "--cacheinfo", &entry]))?;
        }
        let tree = git::line(git().arg("write-tree"))?;
        let id = git::line(
            git()
                .args(["commit-tree", "--no-gpg-sign", &tree, "-p", parent])
                .args(["-m", title, "-m", &stamp.trailers()])
                .envs([("GIT_AUTHOR_NAME", NAME), ("GIT_COMMITTER_NAME", NAME)])
                .envs([("GIT_AUTHOR_EMAIL", EMAIL), ("GIT_COMMITTER_EMAIL", EMAIL)]),
        )?;
        Self::read(repository, &id)
    }

    fn line(&self, start: &str) -> Option<&str> {
        self.text.lines().find_map(|line| line.strip_prefix(start))
    }

    pub fn parent(&self) -> Option<&str> {
        self.line("parent ")
    }

    /// `None` for a person's commit. Amending or rebasing keeps the author but not the committer.
    pub fn stamp(&self) -> Option<Stamp> {
        let is_ours = self.line("committer ")?.contains(&format!("<{EMAIL}>"));
        is_ours.then(|| Stamp {
            tested: self.line(TESTED).unwrap_or_default().to_owned(),
            command: self.line(COMMAND).and_then(|id| id.parse().ok()),
            is_on_edits: self.line(ON_EDITS).is_some(),
        })
    }

    pub fn holds_a_persons_work(&self) -> bool {
        self.stamp().is_none_or(|stamp| stamp.is_on_edits)
    }

    /// Whether the two make the same change to the same parent.
    pub fn is_like(&self, other: &Self) -> bool {
        (self.line("tree "), self.parent()) == (other.line("tree "), other.parent())
    }
}

fn mode_of(repository: &Path, commit: &str, path: &str) -> Result<Option<String>> {
    let entry = git::line(git::command(repository).args(["ls-tree", commit, "--", path]))?;
    Ok(entry.split_whitespace().next().map(str::to_owned))
}

/// What `commit` holds at the paths of `files`, as far as those are plain files in UTF-8.
pub(super) fn originals(repository: &Path, commit: &str, files: &[TestFile]) -> Result<Originals> {
    let paths = Vec::from_iter(files.iter().map(|file| file.path.clone()));
    let mut found = Originals::new();
    for (path, content) in paths
        .iter()
        .zip(blobs::read_at(repository, commit, &paths)?)
    {
        if let Some(text) = content.and_then(|bytes| String::from_utf8(bytes).ok())
            && mode_of(repository, commit, path)?.is_some_and(|mode| mode.starts_with("100"))
        {
            found.insert(path.clone(), text);
        }
    }
    Ok(found)
}

/// Passes only test files, in the places where `commit` keeps its tests, that are new or only add to one.
pub fn check_fit(repository: &Path, commit: &str, files: &[TestFile]) -> Result<()> {
    blobs::check_size(repository, commit)?;
    let existing = history::entries_at(repository, commit)?;
    let existing = Vec::from_iter(existing.iter().map(String::as_str));
    vet::only_plain_files(files)?;
    let names = vet::TestNames::above(files, |paths| blobs::read_at(repository, commit, paths))?;
    let originals = originals(repository, commit, files)?;
    let (edited, new): (Vec<_>, Vec<_>) = files
        .iter()
        .cloned()
        .partition(|file| originals.contains_key(&file.path));
    vet::only_tests(&new, &names)?;
    vet::only_new(&new, &existing)?;
    vet::only_additions(&edited, &originals, &names)?;
    vet::only_in_test_folders(files, &existing, &names)
}
