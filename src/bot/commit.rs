//! The commits that carry tests. They are built in the index, so no file from the
//! repository is ever checked out next to the token.

use std::io::{Seek, Write};
use std::path::Path;

use anyhow::Result;

use super::vet;
use crate::forge::extras::{Author, FileChange};
use crate::git::{self, blobs, history};
use crate::report::{Originals, TestFile};

/// For a forge that does not say who we are.
const NAME: &str = "TestDecision";
const EMAIL: &str = "bot@testdecision.invalid";
const TESTED: &str = "Tested-commit: ";
const TREE: &str = "Tests-tree: ";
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

    fn header(&self, start: &str) -> Option<&str> {
        let mut headers = self.text.lines().take_while(|line| !line.is_empty());
        headers.find_map(|line| line.strip_prefix(start))
    }

    fn trailer(&self, start: &str) -> Option<&str> {
        let mut trailers = self.text.lines().rev().take_while(|line| !line.is_empty());
        trailers.find_map(|line| line.strip_prefix(start))
    }

    pub fn tree(&self) -> &str {
        self.header("tree ").unwrap_or_default()
    }

    pub fn parent(&self) -> Option<&str> {
        self.header("parent ")
    }

    /// `None` for a person's commit. We may share an account with a person, so our commits name
    /// their own tree, which any edit or rebase changes. The first release's have its address.
    pub fn stamp(&self) -> Option<Stamp> {
        let is_ours = match self.trailer(TREE) {
            Some(tree) => tree == self.tree(),
            None => self.header("committer ")?.contains(&format!("<{EMAIL}>")),
        };
        is_ours.then(|| Stamp {
            tested: self.trailer(TESTED).unwrap_or_default().to_owned(),
            command: self.trailer(COMMAND).and_then(|id| id.parse().ok()),
            is_on_edits: self.trailer(ON_EDITS).is_some(),
        })
    }

    /// Its stamp, if it is ours and lies right on the commit that was tested.
    pub fn stamp_on_tested(&self) -> Option<Stamp> {
        self.stamp()
            .filter(|stamp| self.parent() == Some(&stamp.tested))
    }

    pub fn holds_a_persons_work(&self) -> bool {
        self.stamp().is_none_or(|stamp| stamp.is_on_edits)
    }
}

/// What a commit is going to hold.
pub struct Change {
    pub parent: String,
    pub files: Vec<FileChange>,
    tree: String,
}

impl Change {
    /// One that adds a report's `files` to `parent`, if they are fit for that.
    pub fn adding(repository: &Path, parent: &str, files: &[TestFile]) -> Result<Self> {
        check_fit(repository, parent, files)?;
        let files = files
            .iter()
            .map(|file| (file.path.clone(), Some(file.content.clone())));
        Self::new(repository, parent, files.collect())
    }

    /// A file without content is deleted.
    pub fn new(
        repository: &Path,
        parent: &str,
        contents: Vec<(String, Option<String>)>,
    ) -> Result<Self> {
        let git = || git::command(repository);
        git::output(git().args(["read-tree", parent]))?;
        let mut files = Vec::new();
        for (path, content) in contents {
            let mode = mode_of(repository, parent, &path)?.unwrap_or("100644".into());
            if let Some(text) = &content {
                let mut input = tempfile::tempfile()?;
                input.write_all(text.as_bytes())?;
                input.rewind()?;
                let blob = git::line(git().args(["hash-object", "-w", "--stdin"]).stdin(input))?;
                let entry = format!("{mode},{blob},{path}");
                git::output(git().args(["update-index", "--add", "--cacheinfo", &entry]))?;
            } else {
                git::output(git().args(["update-index", "--force-remove", "--", &path]))?;
            }
            files.push(FileChange {
                path,
                mode,
                content,
            });
        }
        Ok(Self {
            parent: parent.to_owned(),
            files,
            tree: git::line(git().arg("write-tree"))?,
        })
    }

    pub fn is_made_by(&self, commit: &Commit) -> bool {
        (commit.tree(), commit.parent()) == (&self.tree, Some(&self.parent))
    }

    pub fn message(&self, text: &str, stamp: &Stamp) -> String {
        let trailers = [
            Some(format!("{TESTED}{}", stamp.tested)),
            Some(format!("{TREE}{}", self.tree)),
            stamp.command.map(|id| format!("{COMMAND}{id}")),
            stamp.is_on_edits.then(|| ON_EDITS.to_owned()),
        ];
        let trailers = Vec::from_iter(trailers.into_iter().flatten());
        format!("{text}\n\n{}", trailers.join("\n"))
    }

    /// Commits it with git, and gives the id.
    pub fn commit(
        &self,
        repository: &Path,
        message: &str,
        author: Option<Author>,
        is_signed_off: bool,
    ) -> Result<String> {
        let author = author.unwrap_or(Author {
            name: NAME.into(),
            email: EMAIL.into(),
        });
        let message = match is_signed_off {
            true => author.sign_off(message),
            false => message.to_owned(),
        };
        let Author { name, email } = &author;
        git::line(
            git::command(repository)
                .args(["commit-tree", "--no-gpg-sign", &self.tree])
                .args(["-p", &self.parent, "-m", &message])
                .envs([("GIT_AUTHOR_NAME", name), ("GIT_COMMITTER_NAME", name)])
                .envs([("GIT_AUTHOR_EMAIL", email), ("GIT_COMMITTER_EMAIL", email)]),
        )
    }
}

fn mode_of(repository: &Path, commit: &str, path: &str) -> Result<Option<String>> {
    let entry = git::line(git::command(repository).args(["ls-tree", commit, "--", path]))?;
    Ok(entry.split_whitespace().next().map(str::to_owned))
}

/// What `commit` holds at the paths of `files`, as far as those are plain files in UTF-8.
pub(super) fn originals(repository: &Path, commit: &str, files: &[TestFile]) -> Result<Originals> {
    texts_at(
        repository,
        commit,
        &Vec::from_iter(files.iter().map(|file| file.path.clone())),
    )
}

pub(super) fn texts_at(repository: &Path, commit: &str, paths: &[String]) -> Result<Originals> {
    let mut found = Originals::new();
    for (path, content) in paths.iter().zip(blobs::read_at(repository, commit, paths)?) {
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
