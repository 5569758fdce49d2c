//! The commands that act on tests that have been offered: `apply` and `drop`.

use std::collections::BTreeSet;

use anyhow::Result;

use super::comment::Slot;
use super::commit::{self, Change, Commit, Stamp};
use super::ledger::{Entry, Standing, Tally};
use super::parent::{Parent, Push, if_allowed};
use super::publication::FollowUp;
use super::rules::Rules;
use super::showing::has_contents;
use super::{test_source, texts, vet};
use crate::git::remote::History;
use crate::report::Originals;

/// A note for the log, or a reply that says why nothing was done.
pub type Answer = Result<&'static str, String>;

/// Commits the comment's patch, provided that it is for `head`, which the command was given on.
pub fn apply(
    parent: &Parent<'_>,
    command: u64,
    head: &str,
    rules: &Rules,
    tally: &mut Tally,
) -> Result<Answer> {
    if parent.pull_request.is_from_fork {
        return Ok(Err(texts::CANNOT_APPLY_TO_FORK.into()));
    }
    let mut comment = Slot::find(parent.forge, parent.pull_request.number)?;
    let Some(tip) = parent.fetch_head(History::Last(2))? else {
        return Ok(Err(texts::PATCH_IS_OLD.into()));
    };
    let is_done = tip
        .stamp()
        .is_some_and(|stamp| stamp.command == Some(command));
    if is_done && comment.has_result_for(&tip.id) {
        return Ok(Ok("the tests are committed already"));
    }
    if comment
        .marker
        .head
        .as_deref()
        .is_some_and(|shown| shown != head)
        || (tip.id != head && !is_done)
    {
        return Ok(Err(texts::PATCH_IS_OLD.into()));
    }
    let Some(result) = comment.report().filter(has_contents) else {
        return Ok(Err(texts::NO_PATCH.into()));
    };
    let stamp = Stamp {
        tested: head.to_owned(),
        command: Some(command),
        is_on_edits: false,
    };
    let notice = comment.marker.is_stopped.then(|| comment.notice.clone());
    let committed = parent.commit_and_show(&mut comment, &tip, stamp, result, rules, tally)?;
    comment.notice = notice.unwrap_or_default();
    Ok(match committed {
        None => Err(texts::PATCH_IS_OLD.into()),
        Some(FollowUp::Merged) => comment.save(tally).map(|()| Ok("committed the tests"))?,
        Some(_) => comment
            .save(tally)
            .map(|()| Err(texts::NOT_PUSHED.into()))?,
    })
}

/// Takes tests out of the follow-up, the pull request or the patch, and remembers not to offer them.
pub fn drop_tests(
    parent: &Parent<'_>,
    names: &[String],
    rules: &Rules,
    tally: &mut Tally,
) -> Result<Answer> {
    let (repository, pull_request) = (parent.repository, parent.pull_request);
    let mut comment = Slot::find(parent.forge, pull_request.number)?;
    let (Some(tip), existing) = (
        parent.fetch_head(History::Whole)?,
        parent.existing(History::Whole)?,
    ) else {
        return Ok(Err(texts::CLOSED.into()));
    };
    let mut result = comment.report();
    let dropped = match comment
        .ledger
        .refuse(names, result.as_ref().map(|result| &result.report))
    {
        Ok(dropped) if !dropped.is_empty() => dropped,
        other => {
            let offered = comment
                .ledger
                .entries
                .iter()
                .filter(|entry| entry.standing != Standing::Refused);
            return Ok(Err(texts::no_such_test(
                other.err(),
                offered.map(|entry| &*entry.name),
            )));
        }
    };
    let tested = comment.marker.head.clone().unwrap_or_default();
    let remove_from = |branch: &str, tip: &Commit, beneath: &str| {
        let stamp = Stamp {
            tested: tested.clone(),
            command: None,
            is_on_edits: tip.holds_a_persons_work(),
        };
        let Some(change) = removal(parent, &dropped, &tip.id, beneath)? else {
            return Ok(Ok(tip.id.clone()));
        };
        let text = texts::removal_message(dropped.len(), pull_request, rules);
        if_allowed(parent.push(
            &Push {
                change,
                text,
                stamp,
                branch,
                tip: Some(tip),
            },
            rules,
        ))
    };

    let mut is_left_in = false;
    let mut open = existing.open().zip(existing.tip.as_ref());
    if let Some((follow_up, its_tip)) = open {
        let is_emptied = !comment.ledger.has(Standing::InFollowUp)
            && dropped
                .iter()
                .any(|entry| entry.standing == Standing::InFollowUp);
        match is_emptied && parent.withdraw(&existing, "has refused all of these tests")? {
            true => open = None,
            false => is_left_in |= remove_from(&follow_up.head_branch, its_tip, &tip.id)?.is_err(),
        }
    }
    if !pull_request.is_from_fork
        && dropped
            .iter()
            .any(|entry| entry.standing == Standing::InPullRequest)
    {
        let base = parent
            .remote
            .fetch(repository, &pull_request.base_branch, History::Whole)?;
        match remove_from(&pull_request.head_branch, &tip, &base)? {
            Ok(id) if tested == tip.id => comment.marker.head = Some(id),
            pushed => is_left_in |= pushed.is_err(),
        }
    }
    if let Some(mut result) =
        result.take_if(|result| result.report.test_count() > 0 && comment.has_result_for(&tip.id))
    {
        let originals = commit::originals(repository, &tip.id, &result.report.files)?;
        comment
            .ledger
            .leave_out_refused(&mut result.report, &originals);
        let follow_up = match open.filter(|_| !has_contents(&result)) {
            _ if result.report.files.is_empty() => FollowUp::Unneeded,
            Some((open, _)) => {
                parent.describe(open, &result.report, &tip.id, rules)?;
                FollowUp::Open {
                    number: open.number,
                    url: open.url.clone(),
                }
            }
            None if pull_request.is_from_fork => FollowUp::Fork,
            None => FollowUp::NotAsked,
        };
        parent.show(&mut comment, &tip.id, result, &follow_up, None)?;
    }
    comment.notice = texts::dropped(
        dropped.iter().map(|entry| &*entry.name),
        is_left_in,
        comment.marker.is_stopped,
    );
    comment.save(tally)?;
    Ok(Ok("dropped tests"))
}

/// `None` if `tip` holds none of the tests. All that the commit `beneath` has stays.
fn removal(
    parent: &Parent<'_>,
    tests: &[Entry],
    tip: &str,
    beneath: &str,
) -> Result<Option<Change>> {
    let paths = tests.iter().map(|test| test.file.clone());
    let paths = Vec::from_iter(BTreeSet::from_iter(
        paths.filter(|path| vet::is_plain_path(path)),
    ));
    let originals: Originals = commit::texts_at(parent.repository, beneath, &paths)?;
    let mut files = Vec::new();
    for (path, content) in commit::texts_at(parent.repository, tip, &paths)? {
        let names = Vec::from_iter(
            tests
                .iter()
                .filter(|test| test.file == path)
                .map(|test| &*test.name),
        );
        let left = test_source::without(&content, &names, originals.get(&path).map(String::as_str));
        if left.as_ref() != Some(&content) {
            files.push((path, left));
        }
    }
    let change = (!files.is_empty()).then(|| Change::new(parent.repository, tip, files));
    change.transpose()
}
