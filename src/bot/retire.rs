//! What becomes of a follow-up when its parent is closed or merged.

use anyhow::{Context, Result};

use super::comment::Slot;
use super::commit::{Commit, Stamp};
use super::follow_up::{Existing, Parent};
use crate::forge::{self, Edit, Forge, PullRequest, State};
use crate::git::remote::History;
use crate::git::scratch::Scratch;
use crate::git::{blobs, history};
use crate::report::TestFile;

/// Gives what it has done, for the log.
pub fn retire(forge: &dyn Forge, pull_request: &PullRequest) -> Result<&'static str> {
    let (remote, folder) = (
        forge.remote(pull_request)?,
        Scratch::new(&pull_request.head_commit)?,
    );
    let parent = Parent {
        forge,
        remote: &remote,
        repository: folder.path(),
        pull_request,
    };
    let existing = parent.existing(History::Whole)?;
    let Some(open) = existing.open().filter(|open| open.is_ours) else {
        return Ok("there is no open follow-up");
    };
    if pull_request.state == State::Closed {
        // So that reopening it brings the tests back.
        let mut comment = Slot::find(forge, pull_request.number)?;
        if comment.marker.head.take().is_some() {
            comment.save()?;
        }
        parent.close(open, "was closed")?;
        return Ok("closed the follow-up");
    }

    let stamp = existing.tip.as_ref().and_then(Commit::stamp);
    let is_current = stamp.is_some_and(|stamp| stamp.tested == pull_request.head_commit);
    if !is_current && !existing.holds_a_persons_work() {
        parent.close(open, "changed again before it was merged")?;
        return Ok("closed the follow-up, which was out of date");
    }
    // First, because the forge closes a pull request whose base branch is deleted.
    let base = &pull_request.base_branch;
    if open.base_branch != *base {
        forge.edit_pull_request(open.number, Edit::Retarget { base })?;
    }
    if !existing.holds_a_persons_work() {
        match rebuild(&parent, &existing) {
            Err(error) if !forge::is_forbidden(&error) => return Err(error),
            _ => {}
        }
    }
    Ok("retargeted the follow-up")
}

/// After a squash or a rebase, the follow-up would show its parent's commits beside the tests.
fn rebuild(parent: &Parent<'_>, existing: &Existing) -> Result<()> {
    let (repository, head) = (parent.repository, &parent.pull_request.head_commit);
    let tip = &existing
        .tip
        .as_ref()
        .context("the follow-up has no branch")?
        .id;
    let base = parent
        .remote
        .fetch(repository, &parent.pull_request.base_branch, History::Whole)?;
    if history::is_ancestor(repository, head, &base) || !history::is_ancestor(repository, head, tip)
    {
        return Ok(());
    }
    let paths = history::paths_between(repository, head, tip)?;
    let contents = blobs::read_at(repository, tip, &paths)?;
    let file = |(path, content): (String, Option<Vec<u8>>)| {
        let content = String::from_utf8(content?).ok()?;
        Some(TestFile { path, content })
    };
    let files = Vec::from_iter(paths.into_iter().zip(contents).filter_map(file));
    let stamp = Stamp {
        tested: head.clone(),
        ..Stamp::default()
    };
    let title = format!("Add tests for pull request {}", parent.pull_request.number);
    match Commit::create(repository, &base, &files, &title, &stamp) {
        Ok(commit) => parent.push(&commit, existing),
        // The base branch has gained a file of the same name, which is a person's to settle.
        Err(error) => {
            tracing::warn!("the follow-up keeps its history: {error:#}");
            Ok(())
        }
    }
}
