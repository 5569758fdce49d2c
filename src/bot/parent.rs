//! A pull request with a repository to fetch its branches into, and the pushing of our commits.

use std::path::Path;

use anyhow::Result;

use super::checkout;
use super::commit::{Change, Commit, Stamp};
use super::retry::is_transient;
use super::rules::{self, Rules};
use crate::forge::extras::NewCommit;
use crate::forge::{self, Forge, PullRequest};
use crate::git::remote::{History, Remote, TransferFailed};
use crate::git::scratch::Scratch;

pub struct Parent<'a> {
    pub forge: &'a dyn Forge,
    pub remote: Remote,
    pub repository: &'a Path,
    pub pull_request: &'a PullRequest,
}

/// A commit, and where it is to go.
pub struct Push<'a> {
    pub change: Change,
    pub text: String,
    pub stamp: Stamp,
    pub branch: &'a str,
    /// Where the branch was when we looked.
    pub tip: Option<&'a Commit>,
}

impl<'a> Parent<'a> {
    pub fn new(
        forge: &'a dyn Forge,
        pull_request: &'a PullRequest,
        scratch: &'a Scratch,
    ) -> Result<Self> {
        Ok(Self {
            forge,
            remote: forge.remote(pull_request)?,
            repository: scratch.path(),
            pull_request,
        })
    }

    pub fn fetch_head(&self, history: History) -> Result<Option<Commit>> {
        let dialect = self.forge.dialect();
        let tip = checkout::fetch_head(
            &self.remote,
            self.repository,
            self.pull_request,
            dialect,
            history,
        )?;
        tip.map(|tip| Commit::read(self.repository, &tip))
            .transpose()
    }

    /// The last commit of any pull request, with its history. GitLab forgets it 14 days after the end.
    pub fn fetch_head_of(&self, number: u64) -> Result<Option<String>> {
        let name = self.forge.dialect().head_ref(number);
        let listed = self.remote.commit_of(self.repository, &name)?;
        let fetch = |_| {
            self.remote
                .fetch_ref(self.repository, &name, History::Whole)
        };
        listed.map(fetch).transpose()
    }

    /// For work that no run has read the settings for. It is the runs that report a mistake in them.
    pub fn rules(&self, folder: &str) -> Result<Rules> {
        let defaults = self.forge.extras().owners_defaults()?;
        // Apart, since the shallow fetch would cut the history that we hold.
        let scratch = Scratch::new(&self.pull_request.head_commit)?;
        let settings = rules::read(
            &self.remote,
            scratch.path(),
            self.pull_request,
            folder,
            defaults.as_deref(),
        )?;
        let settings = settings.inspect_err(|error| tracing::warn!("{error:#}"));
        Ok(Rules::from(&settings.unwrap_or_default()))
    }

    /// Gives the branch's new tip. Fails if anyone has pushed since we looked.
    pub fn push(&self, push: &Push<'_>, rules: &Rules) -> Result<String> {
        let Push { change, tip, .. } = push;
        if let Some(tip) = tip.filter(|tip| change.is_made_by(tip)) {
            return Ok(tip.id.clone());
        }
        let message = change.message(&push.text, &push.stamp);
        let id = match self.commit_through_forge(change, &message, rules.sign_off) {
            Err(error) if is_transient(&error) || forge::is_forbidden(&error) => return Err(error),
            Ok(Some(id)) => id,
            other => {
                if let Err(error) = other {
                    tracing::warn!("the commit goes unsigned: {error:#}");
                }
                change.commit(
                    self.repository,
                    &message,
                    self.forge.extras().author(),
                    rules.sign_off,
                )?
            }
        };
        // With git, because no forge's API can replace a commit on the condition that it is still the tip.
        let expected = tip.map(|tip| tip.id.as_str());
        self.remote
            .push(self.repository, &id, push.branch, expected)?;
        Ok(id)
    }

    fn commit_through_forge(
        &self,
        change: &Change,
        message: &str,
        is_signed_off: bool,
    ) -> Result<Option<String>> {
        let made = self.forge.extras().create_commit(&NewCommit {
            parent: &change.parent,
            parents_tree: Commit::read(self.repository, &change.parent)?.tree(),
            changes: &change.files,
            message,
            is_signed_off,
        })?;
        if let Some(id) = &made {
            self.remote.fetch_commit(self.repository, id)?;
            let is_as_asked = change.is_made_by(&Commit::read(self.repository, id)?);
            anyhow::ensure!(
                is_as_asked,
                "the forge has committed other files than we sent"
            );
        }
        Ok(made)
    }
}

/// The forge has refused a push, and will do so again.
pub struct NotAllowed {
    pub reason: Option<String>,
}

/// Tells such a refusal from the failures that end a job.
pub fn if_allowed<T>(pushed: Result<T>) -> Result<Result<T, NotAllowed>> {
    match pushed {
        Err(error) if forge::is_forbidden(&error) => {
            tracing::warn!("{error:#}");
            let reason = error.downcast_ref().and_then(TransferFailed::rejection);
            let reason = reason.map(str::to_owned);
            Ok(Err(NotAllowed { reason }))
        }
        pushed => pushed.map(Ok),
    }
}
