//! The pull request that carries the new tests into the branch that they are for.

use std::path::Path;

use anyhow::Result;

use super::commit::{Commit, Stamp};
use super::publication::{FollowUp, Publication};
use super::render;
use crate::forge::{self, Edit, Forge, PullRequest, State};
use crate::git::history;
use crate::git::remote::{History, Remote};
use crate::report::Report;

const BRANCH_PREFIX: &str = "testdecision/pr-";
/// Starts the body of a follow-up that we closed, to tell it from one that a person closed.
const WITHDRAWN: &str = "<!-- testdecision withdrawn -->";

/// The pull request that a follow-up from `branch` is for.
pub fn parent_of(branch: &str) -> Option<u64> {
    branch.strip_prefix(BRANCH_PREFIX)?.parse().ok()
}

/// A pull request, and a repository to fetch its branches into.
pub struct Parent<'a> {
    pub forge: &'a dyn Forge,
    pub remote: &'a Remote,
    pub repository: &'a Path,
    pub pull_request: &'a PullRequest,
}

pub struct Existing {
    newest: Option<PullRequest>,
    pub tip: Option<Commit>,
}

impl Existing {
    pub fn open(&self) -> Option<&PullRequest> {
        self.newest
            .as_ref()
            .filter(|newest| newest.state == State::Open)
    }

    fn declined(&self) -> Option<&PullRequest> {
        let is_declined =
            |pr: &&PullRequest| pr.state == State::Closed && !pr.body.starts_with(WITHDRAWN);
        self.newest.as_ref().filter(is_declined)
    }

    fn is_merged(&self, tip: &Commit) -> bool {
        (self.newest.as_ref())
            .is_some_and(|pr| pr.state == State::Merged && pr.head_commit == tip.id)
    }

    pub fn holds_a_persons_work(&self) -> bool {
        (self.tip.as_ref()).is_some_and(|tip| !self.is_merged(tip) && tip.holds_a_persons_work())
    }

    /// The commit that `command` adds to. A command that has pushed and is tried again starts over.
    fn start_for(&self, command: Option<u64>) -> Option<&str> {
        let tip = self
            .tip
            .as_ref()
            .filter(|tip| !self.is_merged(tip) && self.declined().is_none())?;
        match tip.stamp().and_then(|stamp| stamp.command) {
            earlier @ Some(_) if earlier == command => tip.parent(),
            _ => Some(&tip.id),
        }
    }
}

impl Parent<'_> {
    /// The follow-up's commit that `command` can add tests to, if it has one for `head`.
    pub fn commit_to_grow(&self, head: &str, command: Option<u64>) -> Result<Option<String>> {
        let existing = self.existing(History::Whole)?;
        let is_above =
            |start: &&str| *start != head && history::is_ancestor(self.repository, head, start);
        Ok(existing
            .start_for(command)
            .filter(is_above)
            .map(str::to_owned))
    }

    /// Makes the follow-up hold the tests, unless a person has decided otherwise. `whole` also
    /// counts the tests that it holds already.
    pub fn offer(&self, publication: &Publication, whole: &Report) -> Result<FollowUp> {
        let (branch, Publication { head, .. }) = (self.branch(), publication);
        let existing = self.existing(History::Last(2))?;
        if let Some(&PullRequest { number, .. }) = existing.declined() {
            return Ok(FollowUp::Declined { number });
        }
        let (command, onto) = (publication.command(), publication.onto());
        let is_in_the_way = match onto {
            Some(_) => existing.start_for(command) != onto,
            None => existing.holds_a_persons_work(),
        };
        if is_in_the_way {
            return Ok(FollowUp::TakenOver { branch });
        }

        let added = if onto.is_some() {
            &publication.report
        } else {
            whole
        };
        if !added.files.is_empty() {
            let beneath = onto
                .map(|onto| Commit::read(self.repository, onto))
                .transpose()?;
            let stamp = Stamp {
                tested: head.clone(),
                command,
                is_on_edits: beneath.is_some_and(|commit| commit.holds_a_persons_work()),
            };
            let title = render::commit_title(added.test_count(), self.pull_request.number);
            let commit = Commit::create(
                self.repository,
                onto.unwrap_or(head),
                &added.files,
                &title,
                &stamp,
            )?;
            match self.push(&commit, &existing) {
                Err(error) if forge::is_forbidden(&error) => {
                    tracing::warn!("{error:#}");
                    return Ok(FollowUp::NotPushed);
                }
                pushed => pushed?,
            }
        }

        let text = render::follow_up(whole, head, self.forge, self.pull_request);
        let PullRequest { number, url, .. } = match existing.open() {
            Some(open) => {
                if open.is_ours && open.body != text.body {
                    self.forge
                        .edit_pull_request(open.number, Edit::Describe(&text))?;
                }
                open.clone()
            }
            None => {
                match self
                    .forge
                    .open_pull_request(&branch, &self.pull_request.head_branch, &text)
                {
                    Err(error) if forge::is_forbidden(&error) => {
                        tracing::warn!("{error:#}");
                        return Ok(FollowUp::NotOpened { branch });
                    }
                    opened => opened?,
                }
            }
        };
        Ok(FollowUp::Open { number, url })
    }

    /// Closes an open follow-up, whose tests were made for code that has since changed.
    pub fn withdraw(&self) -> Result<()> {
        let existing = self.existing(History::Last(1))?;
        match existing.open() {
            Some(open) if !existing.holds_a_persons_work() => {
                self.close(open, "has no use for these tests any more")
            }
            _ => Ok(()),
        }
    }

    /// `reason` goes on from the parent's number.
    pub fn close(&self, follow_up: &PullRequest, reason: &str) -> Result<()> {
        if !follow_up.is_ours {
            return Ok(());
        }
        let parent = render::reference(self.forge.dialect(), self.pull_request.number);
        let body = &format!("{WITHDRAWN}\nClosed, because {parent} {reason}.");
        self.forge
            .edit_pull_request(follow_up.number, Edit::Close { body })
    }

    /// Fails if anyone has pushed since `existing` was read.
    pub fn push(&self, commit: &Commit, existing: &Existing) -> Result<()> {
        let tip = existing.tip.as_ref();
        if tip.is_some_and(|tip| tip.is_like(commit)) {
            return Ok(());
        }
        let expected = tip.map(|tip| tip.id.as_str());
        self.remote
            .push(self.repository, &commit.id, &self.branch(), expected)
    }

    fn branch(&self) -> String {
        format!("{BRANCH_PREFIX}{}", self.pull_request.number)
    }

    pub fn existing(&self, history: History) -> Result<Existing> {
        let branch = self.branch();
        let mut found = self
            .forge
            .pull_requests_from(&branch, self.pull_request.number)?;
        // One that a person reopened counts before any that is newer.
        found.sort_by_key(|found| found.state != State::Open);
        let tip = match self.remote.tip(self.repository, &branch)? {
            Some(_) => Some(self.remote.fetch(self.repository, &branch, history)?),
            None => None,
        };
        Ok(Existing {
            newest: found.into_iter().next(),
            tip: tip
                .map(|tip| Commit::read(self.repository, &tip))
                .transpose()?,
        })
    }
}
