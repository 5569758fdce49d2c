//! What becomes of a follow-up when its parent is closed or merged.

use anyhow::{Context, Result};

use super::comment::Slot;
use super::commit::{Change, Commit, Stamp};
use super::follow_up::Existing;
use super::ledger::{Standing, Tally};
use super::parent::{Parent, Push, if_allowed};
use super::rules::Rules;
use super::texts;
use crate::forge::{Edit, Forge, PullRequest, Refused, State};
use crate::git::remote::History;
use crate::git::scratch::Scratch;
use crate::git::{blobs, history};
use crate::report::{Report, Strategy, TestFile};

/// Gives what it has done, for the log.
pub fn retire(
    forge: &dyn Forge,
    pull_request: &PullRequest,
    folder: &str,
    tally: &mut Tally,
) -> Result<&'static str> {
    let scratch = Scratch::new(&pull_request.head_commit)?;
    let parent = Parent::new(forge, pull_request, &scratch)?;
    let existing = parent.existing(History::Whole)?;
    let mut comment = Slot::find(forge, pull_request.number)?;
    parent.review_follow_up(&existing, &mut comment.ledger)?;
    let note = match pull_request.state {
        State::Merged => {
            let note = after_merge(&parent, &existing, folder, &mut comment)?;
            count_merged(&parent, &mut comment)?;
            note
        }
        _ => after_closing(&parent, &existing, &mut comment, tally)?,
    };
    if !comment.is_empty() {
        comment.save(tally)?;
    }
    Ok(note)
}

/// For a parent that is still open.
pub fn delete_merged_branch(forge: &dyn Forge, pull_request: &PullRequest) -> Result<&'static str> {
    let scratch = Scratch::new(&pull_request.head_commit)?;
    let parent = Parent::new(forge, pull_request, &scratch)?;
    let existing = parent.existing(History::Last(1))?;
    if !existing
        .tip
        .as_ref()
        .is_some_and(|tip| existing.is_merged(tip))
    {
        return Ok("there is no merged branch to delete");
    }
    parent.delete_branch(&existing)?;
    Ok("deleted the follow-up's branch")
}

fn after_closing(
    parent: &Parent<'_>,
    existing: &Existing,
    comment: &mut Slot<'_>,
    tally: &mut Tally,
) -> Result<&'static str> {
    let Some(open) = existing.open() else {
        parent.delete_branch(existing)?;
        return Ok("there is no open follow-up");
    };
    if !open.is_ours {
        return Ok("the follow-up is a person's");
    }
    // So that reopening it brings the tests back.
    if comment.marker.head.take().is_some() {
        comment.save(tally)?;
    }
    parent.close(open, "was closed")?;
    parent.delete_branch(existing)?;
    Ok("closed the follow-up")
}

fn after_merge(
    parent: &Parent<'_>,
    existing: &Existing,
    folder: &str,
    comment: &mut Slot<'_>,
) -> Result<&'static str> {
    let Parent {
        forge,
        pull_request,
        ..
    } = parent;
    let open = existing.open();
    if open.is_some_and(|open| !open.is_ours) {
        return Ok("the follow-up is a person's");
    }
    if open.is_none() && !was_closed_with_its_base(parent, existing)? {
        if existing.declined().is_some() {
            comment
                .ledger
                .move_all(Standing::InFollowUp, Standing::Refused);
        }
        parent.delete_branch(existing)?;
        return Ok("there is no open follow-up");
    }
    let stamp = existing.tip.as_ref().and_then(Commit::stamp);
    let is_current = stamp.is_some_and(|stamp| stamp.tested == pull_request.head_commit);
    if !is_current && !existing.holds_a_persons_work() {
        if let Some(open) = open {
            parent.close(open, "changed again before it was merged")?;
        }
        parent.delete_branch(existing)?;
        return Ok("closed the follow-up, which was out of date");
    }
    // First, because the forge closes a pull request whose base branch is deleted.
    let base = &pull_request.base_branch;
    if let Some(open) = open.filter(|open| open.base_branch != *base) {
        match forge.edit_pull_request(open.number, Edit::Retarget { base }) {
            // The forge was quicker, and its delivery about that brings us back here.
            Err(error)
                if Refused::has_status(&error, 422)
                    && forge.pull_request(open.number)?.state == State::Closed =>
            {
                return Ok("the forge has closed the follow-up");
            }
            edited => edited?,
        }
    }
    let (rules, result) = (parent.rules(folder)?, comment.report());
    let report = result.map_or(Report::empty(Strategy::default(), 0), |result| {
        result.report
    });
    if !existing.holds_a_persons_work() {
        drop(if_allowed(rebuild(parent, existing, &report, &rules))?);
    }
    let number = match open {
        Some(open) => open.number,
        None => {
            let text = texts::follow_up(
                &report,
                &pull_request.head_commit,
                *forge,
                pull_request,
                &rules,
            );
            match forge.open_pull_request(&parent.branch(), base, &text) {
                // In CI, the jobs for the two closings can run at once.
                Err(error)
                    if Refused::has_status(&error, 422)
                        && parent.existing(History::Whole)?.open().is_some() =>
                {
                    return Ok("another job has opened the follow-up again");
                }
                opened => opened?.number,
            }
        }
    };
    if comment
        .marker
        .follow_up
        .replace(number)
        .is_some_and(|old| old != number)
    {
        comment.notice = texts::moved_to(forge.dialect(), number);
        for note in parent.announce(number, &rules)? {
            tracing::warn!("{note}");
        }
    }
    Ok(if open.is_some() {
        "retargeted the follow-up"
    } else {
        "opened the follow-up again, against the base branch"
    })
}

/// GitHub does so when the parent's branch is deleted through its API, as by `gh pr merge --delete-branch`.
fn was_closed_with_its_base(parent: &Parent<'_>, existing: &Existing) -> Result<bool> {
    let branch = &parent.pull_request.head_branch;
    let is_candidate = |closed: &&PullRequest| {
        closed.is_ours && closed.base_branch == *branch && existing.tip.is_some()
    };
    let Some(closed) = existing.declined().filter(is_candidate) else {
        return Ok(false);
    };
    let closed_at = |number| {
        parent
            .forge
            .extras()
            .about(number)
            .map(|about| about.closed_at)
    };
    let times = closed_at(parent.pull_request.number)?.zip(closed_at(closed.number)?);
    Ok(times.is_some_and(|(merged, closed)| merged <= closed)
        && parent.remote.tip(parent.repository, branch)?.is_none())
}

/// Counts the tests that the merge has brought to the base branch.
fn count_merged(parent: &Parent<'_>, comment: &mut Slot<'_>) -> Result<()> {
    let ledger = &mut comment.ledger;
    if (ledger.has(Standing::Shown) || ledger.has(Standing::InPullRequest))
        && let Some(head) = parent.fetch_head_of(parent.pull_request.number)?
    {
        ledger.compare_pull_request(parent.repository, &head, || Ok(()))?;
        ledger.count_merged(parent.repository, &head, Standing::InPullRequest)?;
        ledger
            .entries
            .retain(|entry| entry.standing != Standing::Shown);
    }
    Ok(())
}

/// After a squash or a rebase, the follow-up would show its parent's commits beside the tests.
fn rebuild(parent: &Parent<'_>, existing: &Existing, report: &Report, rules: &Rules) -> Result<()> {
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
    match Change::adding(repository, &base, &files) {
        Ok(change) => {
            let push = Push {
                change,
                text: texts::commit_message(report.test_count(), parent.pull_request, rules),
                stamp,
                branch: &parent.branch(),
                tip: existing.tip.as_ref(),
            };
            parent.push(&push, rules).map(drop)
        }
        // The base branch has gained a file of the same name, which is a person's to settle.
        Err(error) => {
            tracing::warn!("the follow-up keeps its history: {error:#}");
            Ok(())
        }
    }
}
