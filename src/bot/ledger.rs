//! Each test that was offered on a pull request, and what people have done with it.

use std::collections::HashMap;
use std::path::Path;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::test_source;
use crate::git::{self, blobs};
use crate::python::Module;
use crate::report::{AddedTest, Originals, Report, Status, TargetReport};

const LEFT_OUT: &str = "Tests that were refused are left out, so the figures may be too low, and the list of uncovered lines too short.";

/// What has newly happened, for the server's metrics.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub offered: u64,
    pub merged_unedited: u64,
    pub merged_edited: u64,
    pub refused: u64,
    pub high_findings: u64,
    pub low_findings: u64,
}

impl Tally {
    pub fn add(&mut self, other: Self) {
        self.offered += other.offered;
        self.merged_unedited += other.merged_unedited;
        self.merged_edited += other.merged_edited;
        self.refused += other.refused;
        self.high_findings += other.high_findings;
        self.low_findings += other.low_findings;
    }
}

/// In the order in which entries are forgotten when there are too many.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Standing {
    /// It was offered, and is on no branch.
    Shown,
    InFollowUp,
    InPullRequest,
    Refused,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Entry {
    /// The function that it tests, as `PATH::NAME`.
    function: String,
    pub file: String,
    pub name: String,
    digest: Option<String>,
    pub standing: Standing,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Ledger {
    pub entries: Vec<Entry>,
    /// Since it was last stored.
    #[serde(skip)]
    pub tally: Tally,
}

impl Entry {
    fn is_same_test(&self, other: &Self) -> bool {
        self.function == other.function && self.name == other.name
    }

    /// People may leave out its class, and the id of its row.
    fn is_called(&self, name: &str) -> bool {
        let whole = format!("{}::{}", self.file, self.name);
        let function = whole.split('[').next().unwrap_or_default();
        [&*whole, function]
            .iter()
            .any(|own| *own == name || own.ends_with(&format!("::{name}")))
    }
}

fn tests_of(report: &Report) -> Vec<Entry> {
    let parsed = report
        .files
        .iter()
        .filter_map(|file| Some((&file.path, Module::parse(&file.content).ok()?)));
    let modules: HashMap<_, _> = parsed.collect();
    let entry = |target: &TargetReport, test: &AddedTest| Entry {
        function: format!("{}::{}", target.path, target.name),
        file: test.file.clone(),
        name: test.name.clone(),
        digest: modules
            .get(&test.file)
            .and_then(|module| test_source::digest(module, &test.name)),
        standing: Standing::Shown,
    };
    let of_target =
        |target: &TargetReport| Vec::from_iter(target.tests.iter().map(|test| entry(target, test)));
    report.targets.iter().flat_map(of_target).collect()
}

impl Ledger {
    pub fn has(&self, standing: Standing) -> bool {
        self.entries.iter().any(|entry| entry.standing == standing)
    }

    /// Notes the tests whose source `report` holds.
    pub fn record(&mut self, report: &Report, standing: Standing) {
        for new in tests_of(report)
            .into_iter()
            .filter(|new| new.digest.is_some())
        {
            let new = Entry { standing, ..new };
            match self.entries.iter_mut().find(|old| old.is_same_test(&new)) {
                Some(old) if old.standing <= standing => *old = new,
                Some(_) => {}
                None => {
                    self.tally.offered += 1;
                    self.entries.push(new);
                }
            }
        }
    }

    pub fn move_all(&mut self, from: Standing, to: Standing) {
        for entry in self
            .entries
            .iter_mut()
            .filter(|entry| entry.standing == from)
        {
            entry.standing = to;
            self.tally.refused += u64::from(to == Standing::Refused);
        }
    }

    /// Gives the tests of these names, or else a name that no test has. `report` may be older than
    /// the ledger.
    pub fn refuse<'a>(
        &mut self,
        names: &'a [String],
        report: Option<&Report>,
    ) -> Result<Vec<Entry>, &'a str> {
        for test in report.map(tests_of).unwrap_or_default() {
            if !self.entries.iter().any(|known| known.is_same_test(&test)) {
                self.entries.push(test);
            }
        }
        let is_unknown = |name: &&String| !self.entries.iter().any(|entry| entry.is_called(name));
        if let Some(unknown) = names.iter().find(is_unknown) {
            return Err(unknown);
        }
        let mut found = Vec::new();
        for entry in &mut self.entries {
            if names.iter().any(|name| entry.is_called(name)) {
                found.push(entry.clone());
                self.tally.refused += u64::from(entry.standing != Standing::Refused);
                entry.standing = Standing::Refused;
            }
        }
        Ok(found)
    }

    /// Refuses the tests that a person has deleted from the follow-up, whose tip is `commit`.
    pub fn compare_follow_up(&mut self, repository: &Path, commit: &str) -> Result<()> {
        for (index, digest) in self.digests_at(repository, commit, &[Standing::InFollowUp])? {
            if digest.is_none() {
                self.entries[index].standing = Standing::Refused;
                self.tally.refused += 1;
            }
        }
        Ok(())
    }

    /// Notes which tests the pull request holds at `head`, and gives whether any are new there.
    /// `deepen` fetches its history.
    pub fn compare_pull_request(
        &mut self,
        repository: &Path,
        head: &str,
        deepen: impl FnOnce() -> Result<()>,
    ) -> Result<bool> {
        let open = [
            Standing::Shown,
            Standing::InFollowUp,
            Standing::InPullRequest,
        ];
        let (mut deepen, mut has_arrivals) = (Some(deepen), false);
        for (index, digest) in self.digests_at(repository, head, &open)? {
            let entry = &mut self.entries[index];
            let was_there = entry.standing == Standing::InPullRequest;
            if digest.is_some() {
                has_arrivals |= !was_there;
                entry.standing = Standing::InPullRequest;
            } else if was_there {
                deepen.take().map_or(Ok(()), |deepen| deepen())?;
                // A force-push that loses our commit is no verdict on its tests.
                let is_deleted = was_ever_in(repository, head, entry)?;
                entry.standing = if is_deleted {
                    Standing::Refused
                } else {
                    Standing::Shown
                };
                self.tally.refused += u64::from(is_deleted);
            }
        }
        Ok(has_arrivals)
    }

    /// Counts and forgets the tests of this standing, which have reached the base branch in `commit`.
    pub fn count_merged(
        &mut self,
        repository: &Path,
        commit: &str,
        standing: Standing,
    ) -> Result<()> {
        for (index, digest) in self.digests_at(repository, commit, &[standing])? {
            match digest == self.entries[index].digest {
                true => self.tally.merged_unedited += 1,
                false => self.tally.merged_edited += 1,
            }
        }
        self.entries.retain(|entry| entry.standing != standing);
        Ok(())
    }

    /// By position, and `None` for a test that is gone. A file that does not parse says nothing.
    fn digests_at(
        &self,
        repository: &Path,
        commit: &str,
        standings: &[Standing],
    ) -> Result<Vec<(usize, Option<String>)>> {
        let is_wanted = |(_, entry): &(usize, &Entry)| standings.contains(&entry.standing);
        let wanted = Vec::from_iter(self.entries.iter().enumerate().filter(is_wanted));
        let mut paths = Vec::from_iter(wanted.iter().map(|(_, entry)| entry.file.clone()));
        paths.sort();
        paths.dedup();
        if paths.is_empty() {
            return Ok(Vec::new());
        }
        let contents = blobs::read_at(repository, commit, &paths)?.into_iter();
        let parsed = contents.map(|content| Module::read(&content.unwrap_or_default()).ok());
        let modules: HashMap<_, _> = paths.iter().zip(parsed).collect();
        let digest = |(index, entry): (usize, &Entry)| {
            Some((
                index,
                test_source::digest(modules[&entry.file].as_ref()?, &entry.name),
            ))
        };
        Ok(wanted.into_iter().filter_map(digest).collect())
    }

    /// Takes out each test that has the name or the source of a refused one.
    pub fn leave_out_refused(&self, report: &mut Report, originals: &Originals) {
        let is_refused = |new: &Entry| {
            let is_like = |old: &Entry| {
                old.is_same_test(new) || (old.digest.is_some() && old.digest == new.digest)
            };
            self.entries
                .iter()
                .any(|old| old.standing == Standing::Refused && is_like(old))
        };
        let refused = Vec::from_iter(tests_of(report).into_iter().filter(is_refused));
        if refused.is_empty() {
            return;
        }
        for target in &mut report.targets {
            let is_gone = |test: &mut AddedTest| {
                refused
                    .iter()
                    .any(|gone| (&gone.file, &gone.name) == (&test.file, &test.name))
            };
            for AddedTest { gain, .. } in target.tests.extract_if(.., is_gone) {
                for (measure, gain) in [
                    (&mut target.lines, gain.lines),
                    (&mut target.branches, gain.branches),
                    (&mut target.mutants, gain.mutants),
                ] {
                    measure.after = measure.after.saturating_sub(gain).max(measure.before);
                }
            }
            if target.tests.is_empty() && target.status == Status::Extended {
                (target.status, target.reason) =
                    (Status::NoGain, Some("its tests were refused".into()));
            }
        }
        let targets = &report.targets;
        report.files.retain_mut(|file| {
            let in_file = refused.iter().filter(|gone| gone.file == file.path);
            let names = Vec::from_iter(in_file.map(|gone| gone.name.as_str()));
            let original = originals.get(&file.path).map(String::as_str);
            if let Some(content) = test_source::without(&file.content, &names, original) {
                file.content = content;
            }
            names.is_empty()
                || targets
                    .iter()
                    .flat_map(|target| &target.tests)
                    .any(|test| test.file == file.path)
        });
        if !report.notes.iter().any(|note| note == LEFT_OUT) {
            report.notes.push(LEFT_OUT.into());
        }
    }

    /// Forgets the quarter that matters least.
    pub fn shrink(&mut self) {
        self.entries.sort_by_key(|entry| entry.standing);
        self.entries.drain(..self.entries.len().div_ceil(4));
    }
}

fn was_ever_in(repository: &Path, head: &str, entry: &Entry) -> Result<bool> {
    let function = entry.name.split('[').next().unwrap_or_default();
    let word = format!("-S{}", function.rsplit("::").next().unwrap_or_default());
    let search = [
        "--literal-pathspecs",
        "log",
        "-1",
        "--full-history",
        "--no-textconv",
        "--format=%H",
        &word,
        head,
        "--",
        &entry.file,
    ];
    Ok(!git::line(git::command(repository).args(search))?.is_empty())
}
