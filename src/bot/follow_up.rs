//! The pull request that carries the new tests into the branch that they are for.

use anyhow::Result;

use super::commit::{Change, Commit, Stamp};
use super::ledger::{Ledger, Standing};
use super::parent::{NotAllowed, Parent, Push, if_allowed};
use super::publication::{FollowUp, Publication};
use super::retry::is_transient;
use super::rules::Rules;
use super::{render, texts};
use crate::forge::{self, Edit, PullRequest, State};
use crate::git::history;
use crate::git::remote::History;
use crate::report::Report;

const BRANCH_PREFIX: &str = "testdecision/pr-";
/// Starts the body of a follow-up that we closed, to tell it from one that a person closed.
const WITHDRAWN: &str = "<!-- testdecision withdrawn -->";

/// The pull request that a follow-up from `branch` is for.
pub fn parent_of(branch: &str) -> Option<u64> {
    branch.strip_prefix(BRANCH_PREFIX)?.parse().ok()
}

pub struct Existing {
    pub newest: Option<PullRequest>,
    pub tip: Option<Commit>,
}

impl Existing {
    pub fn open(&self) -> Option<&PullRequest> {
        self.newest
            .as_ref()
            .filter(|newest| newest.state == State::Open)
    }

    pub fn declined(&self) -> Option<&PullRequest> {
        let is_declined =
            |pr: &&PullRequest| pr.state == State::Closed && !pr.body.starts_with(WITHDRAWN);
        self.newest.as_ref().filter(is_declined)
    }

    pub fn is_merged(&self, tip: &Commit) -> bool {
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
    pub fn offer(
        &self,
        existing: &Existing,
        publication: &Publication,
        whole: &Report,
        rules: &Rules,
    ) -> Result<Result<FollowUp, NotAllowed>> {
        let (branch, Publication { head, .. }) = (self.branch(), publication);
        if let Some(&PullRequest { number, .. }) = existing.declined() {
            return Ok(Ok(FollowUp::Declined { number }));
        }
        let (command, onto) = (publication.command(), publication.onto());
        let is_in_the_way = match onto {
            Some(_) => existing.start_for(command) != onto,
            None => existing.holds_a_persons_work(),
        };
        if is_in_the_way {
            return Ok(Ok(FollowUp::TakenOver { branch }));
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
            let push = Push {
                change: Change::adding(self.repository, onto.unwrap_or(head), &added.files)?,
                text: texts::commit_message(added.test_count(), self.pull_request, rules),
                stamp,
                branch: &branch,
                tip: existing.tip.as_ref(),
            };
            if let Err(refusal) = if_allowed(self.push(&push, rules))? {
                return Ok(Err(refusal));
            }
        }

        let PullRequest { number, url, .. } = match existing.open() {
            Some(open) => {
                self.describe(open, whole, head, rules)?;
                open.clone()
            }
            None => {
                let text = texts::follow_up(whole, head, self.forge, self.pull_request, rules);
                match self
                    .forge
                    .open_pull_request(&branch, &self.pull_request.head_branch, &text)
                {
                    Err(error) if forge::is_forbidden(&error) => {
                        tracing::warn!("{error:#}");
                        return Ok(Ok(FollowUp::NotOpened { branch }));
                    }
                    opened => opened?,
                }
            }
        };
        Ok(Ok(FollowUp::Open { number, url }))
    }

    pub fn describe(
        &self,
        follow_up: &PullRequest,
        report: &Report,
        head: &str,
        rules: &Rules,
    ) -> Result<()> {
        let text = texts::follow_up(report, head, self.forge, self.pull_request, rules);
        match follow_up.is_ours && follow_up.body != text.body {
            true => self
                .forge
                .edit_pull_request(follow_up.number, Edit::Describe(&text)),
            false => Ok(()),
        }
    }

    /// Gives a new follow-up its labels and reviewers. A refusal costs only a note, which it gives.
    pub fn announce(&self, follow_up: u64, rules: &Rules) -> Result<Vec<String>> {
        let extras = self.forge.extras();
        let label = || match rules.labels.is_empty() {
            true => Ok(()),
            false => extras.add_labels(follow_up, &rules.labels),
        };
        let ask = || {
            let mut logins = rules.reviewers.clone();
            if let Some(author) = logins.iter_mut().find(|login| *login == "$author") {
                *author = extras.about(self.pull_request.number)?.author;
            }
            // A forge refuses them all if one is the follow-up's author, or an App.
            logins.retain(|login| {
                !login.eq_ignore_ascii_case(self.forge.login()) && !login.ends_with("[bot]")
            });
            match logins.is_empty() {
                true => Ok(()),
                false => extras.request_review(follow_up, &logins),
            }
        };
        let mut notes = Vec::new();
        for (key, done) in [
            ("follow_up_labels", label()),
            ("follow_up_reviewers", ask()),
        ] {
            match done {
                Err(error) if is_transient(&error) => return Err(error),
                Err(error) => notes.push(format!("Check `{key}` in the settings: {error:#}")),
                Ok(()) => {}
            }
        }
        Ok(notes)
    }

    /// Notes what people have done with the follow-up's tests.
    pub fn review_follow_up(&self, existing: &Existing, ledger: &mut Ledger) -> Result<()> {
        if !ledger.has(Standing::InFollowUp) {
            return Ok(());
        }
        match (&existing.newest, &existing.tip) {
            (Some(merged), _) if merged.state == State::Merged => {
                let Some(tip) = self.fetch_head_of(merged.number)? else {
                    ledger.move_all(Standing::InFollowUp, Standing::Shown);
                    return Ok(());
                };
                ledger.compare_follow_up(self.repository, &tip)?;
                match merged.base_branch == self.pull_request.head_branch {
                    true => ledger.move_all(Standing::InFollowUp, Standing::InPullRequest),
                    false => ledger.count_merged(self.repository, &tip, Standing::InFollowUp)?,
                }
            }
            (_, Some(tip)) if tip.holds_a_persons_work() => {
                ledger.compare_follow_up(self.repository, &tip.id)?
            }
            _ => {}
        }
        Ok(())
    }

    /// Closes an open follow-up whose tests are of no more use, and gives whether none is open now.
    pub fn withdraw(&self, existing: &Existing, reason: &str) -> Result<bool> {
        if existing.holds_a_persons_work() || existing.open().is_some_and(|open| !open.is_ours) {
            return Ok(existing.open().is_none());
        }
        if let Some(open) = existing.open() {
            self.close(open, reason)?;
        }
        // Without its branch, a person could not reopen the one that they have closed.
        if existing.declined().is_none() {
            self.delete_branch(existing)?;
        }
        Ok(true)
    }

    /// Never one with a person's commit that has not been merged.
    pub fn delete_branch(&self, existing: &Existing) -> Result<()> {
        match existing
            .tip
            .as_ref()
            .filter(|_| !existing.holds_a_persons_work())
        {
            Some(tip) => {
                if_allowed(self.remote.delete(self.repository, &self.branch(), &tip.id)).map(drop)
            }
            None => Ok(()),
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

    pub fn branch(&self) -> String {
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
