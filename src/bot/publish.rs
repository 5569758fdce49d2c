//! The half of the pipeline that holds the token. It runs no code from the repository, and
//! running it twice changes nothing more than running it once.

use std::fmt;

use anyhow::Result;

use super::comment::Slot;
use super::commit::{self, Commit, Stamp};
use super::follow_up::Existing;
use super::job::Skip;
use super::ledger::{Standing, Tally};
use super::parent::Parent;
use super::publication::{Delivery, Detailed, FollowUp, Publication};
use super::rules::Rules;
use super::{render, texts, vet};
use crate::config::Way;
use crate::forge::Forge;
use crate::git::history;
use crate::git::remote::History;
use crate::git::scratch::Scratch;
use crate::report::concern::Concern;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Published {
    Nothing(Skip),
    NoFunctionChanged,
    Comment(FollowUp),
}

pub fn publish(forge: &dyn Forge, publication: &Publication) -> Result<Published> {
    publish_counting(forge, publication, &mut Tally::default())
}

pub(super) fn publish_counting(
    forge: &dyn Forge,
    publication: &Publication,
    tally: &mut Tally,
) -> Result<Published> {
    let head = &publication.head;
    vet::only_plain_files(&publication.report.files)?;
    let pull_request = forge.pull_request(publication.number)?;
    if let Some(skip) = Skip::always(&pull_request) {
        return Ok(Published::Nothing(skip));
    }
    let scratch = Scratch::new(head)?;
    let parent = Parent::new(forge, &pull_request, &scratch)?;
    let mut rules = match &publication.rules {
        Some(rules) => rules.clone(),
        None => parent.rules(&publication.folder)?,
    };
    if pull_request.is_from_fork || publication.delivery == Delivery::Comment {
        rules.way = Way::Comment;
    }
    let Some(tip) = current_tip(&parent, publication, rules.way)? else {
        return Ok(Published::Nothing(Skip::HeadMoved));
    };
    let mut comment = Slot::find(forge, publication.number)?;
    if rules.way == Way::Commit && tip.id != *head && comment.has_result_for(&tip.id) {
        return Ok(Published::Comment(FollowUp::Merged));
    }
    let is_asked_for = publication.growth.is_some();
    let is_stopped_since = publication
        .command()
        .is_some_and(|asked| comment.marker.command > Some(asked));
    if comment.marker.is_stopped && (!is_asked_for || is_stopped_since) {
        return Ok(Published::Nothing(Skip::Stopped));
    }
    comment.marker.is_stopped = false;

    commit::check_fit(parent.repository, head, &publication.report.files)?;
    let existing = match rules.way == Way::FollowUp || comment.ledger.has(Standing::InFollowUp) {
        true => Some(parent.existing(History::Last(2))?),
        false => None,
    };
    let publication = &without_refused(&parent, existing.as_ref(), publication, &mut comment)?;
    let whole = publication.whole_detailed();
    count_findings(&whole, &mut comment);
    let (has_targets, has_tests) = (
        !whole.report.targets.is_empty(),
        !whole.report.files.is_empty(),
    );
    let follow_up = match existing.filter(|_| rules.way == Way::FollowUp) {
        Some(existing) => through_follow_up(&parent, &existing, publication, &rules, &mut comment)?,
        None if rules.way == Way::Commit && has_tests => {
            let stamp = Stamp {
                tested: head.clone(),
                command: publication.command(),
                is_on_edits: false,
            };
            // Whatever it says of this commit is no longer the result.
            comment.marker.is_unfinished = true;
            match parent.commit_and_show(&mut comment, &tip, stamp, whole, &rules, tally)? {
                Some(follow_up) => follow_up,
                None => return Ok(Published::Nothing(Skip::HeadMoved)),
            }
        }
        None => {
            let follow_up = match pull_request.is_from_fork {
                _ if !has_tests => FollowUp::Unneeded,
                true => FollowUp::Fork,
                false => FollowUp::NotAsked,
            };
            comment.ledger.record(&whole.report, Standing::Shown);
            parent.show(&mut comment, head, whole, &follow_up, None)?;
            follow_up
        }
    };
    comment.marker.command = comment.marker.command.max(publication.command());
    if !has_targets {
        if is_asked_for || !comment.is_empty() {
            comment.set_result(Some(head), None, |_, _| render::no_change(head));
            comment.save(tally)?;
        }
        return Ok(Published::NoFunctionChanged);
    }
    if is_asked_for && publication.report.files.is_empty() && has_tests {
        comment.notice = texts::NOTHING_MORE.into();
    }
    comment.save(tally)?;
    Ok(Published::Comment(follow_up))
}

/// The pull request's head, if the publication is not out of date.
fn current_tip(parent: &Parent<'_>, publication: &Publication, way: Way) -> Result<Option<Commit>> {
    let head = &publication.head;
    // A fork's later pushes start no run, so the result for the approved commit stays the newest.
    let may_be_behind = publication.growth.is_some() && parent.pull_request.is_from_fork;
    let depth = if may_be_behind {
        History::Whole
    } else {
        History::Last(2)
    };
    let is_current = |tip: &Commit| {
        let is_an_earlier_try =
            |stamp: Stamp| stamp.tested == *head && stamp.command == publication.command();
        tip.id == *head
            || (may_be_behind && history::is_ancestor(parent.repository, head, &tip.id))
            || (way == Way::Commit && tip.stamp_on_tested().is_some_and(is_an_earlier_try))
    };
    Ok(parent.fetch_head(depth)?.filter(is_current))
}

/// First finds out which tests people have deleted since the last publication.
fn without_refused(
    parent: &Parent<'_>,
    existing: Option<&Existing>,
    publication: &Publication,
    comment: &mut Slot<'_>,
) -> Result<Publication> {
    let (repository, head, ledger) = (parent.repository, &publication.head, &mut comment.ledger);
    if let Some(existing) = existing {
        parent.review_follow_up(existing, ledger)?;
    }
    ledger.compare_pull_request(repository, head, || {
        parent.fetch_head(History::Whole).map(drop)
    })?;
    let mut publication = publication.clone();
    if ledger.has(Standing::Refused) {
        let onto = publication
            .onto()
            .and_then(|onto| history::commit(repository, onto));
        let originals = commit::originals(
            repository,
            onto.as_ref().unwrap_or(head),
            &publication.report.files,
        )?;
        let earlier = publication
            .growth
            .as_mut()
            .and_then(|growth| growth.earlier.as_mut());
        for report in earlier.into_iter().chain([&mut publication.report]) {
            ledger.leave_out_refused(report, &originals);
        }
    }
    Ok(publication)
}

/// Those that the comment shows already have been counted.
fn count_findings(whole: &Detailed, comment: &mut Slot<'_>) {
    let shown = comment
        .report()
        .map(|shown| shown.report.findings)
        .unwrap_or_default();
    let tally = &mut comment.ledger.tally;
    for finding in whole
        .report
        .findings
        .iter()
        .filter(|finding| !shown.contains(finding))
    {
        match whole.details.of(finding).concern {
            Concern::High => tally.high_findings += 1,
            Concern::Low => tally.low_findings += 1,
        }
    }
}

fn through_follow_up(
    parent: &Parent<'_>,
    existing: &Existing,
    publication: &Publication,
    rules: &Rules,
    comment: &mut Slot<'_>,
) -> Result<FollowUp> {
    let (mut whole, is_asked_for) = (publication.whole_detailed(), publication.growth.is_some());
    let (mut follow_up, mut refusal) = (FollowUp::Unneeded, None);
    if !whole.report.files.is_empty() || publication.onto().is_some() {
        match parent.offer(existing, publication, &whole.report, rules)? {
            Ok(offered) => follow_up = offered,
            Err(not_allowed) => (follow_up, refusal) = (FollowUp::NotPushed, not_allowed.reason),
        }
    } else if !is_asked_for && parent.withdraw(existing, "has no use for these tests any more")? {
        // A command that finds nothing to add is no reason to take anything back.
        comment
            .ledger
            .move_all(Standing::InFollowUp, Standing::Shown);
    }
    match follow_up {
        FollowUp::Open { number, .. } => {
            if publication.onto().is_none() {
                comment
                    .ledger
                    .move_all(Standing::InFollowUp, Standing::Shown);
            }
            comment.ledger.record(&whole.report, Standing::InFollowUp);
            if comment.marker.follow_up.replace(number) != Some(number) {
                whole.report.notes.extend(parent.announce(number, rules)?);
            }
            whole = whole.without_contents();
        }
        FollowUp::Declined { .. } if !is_asked_for => whole = whole.without_contents(),
        _ => comment.ledger.record(&whole.report, Standing::Shown),
    }
    parent.show(
        comment,
        &publication.head,
        whole,
        &follow_up,
        refusal.as_deref(),
    )?;
    Ok(follow_up)
}

/// Uses the API alone, since git may be what failed. A result for the same commit stays.
pub(super) fn publish_failure(
    forge: &dyn Forge,
    number: u64,
    head: Option<&str>,
    cause: &str,
    hint: &str,
) -> Result<()> {
    let pull_request = forge.pull_request(number)?;
    let head = head.unwrap_or(&pull_request.head_commit);
    let is_outdated = !pull_request.is_from_fork && pull_request.head_commit != head;
    if Skip::always(&pull_request).is_some() || is_outdated {
        return Ok(());
    }
    let mut comment = Slot::find(forge, number)?;
    if !comment.has_result_for(head) {
        comment.set_result(None, None, |_, _| String::new());
    }
    comment.notice = texts::failure(head, cause, hint, forge.extras().takes_commands());
    comment.save(&mut Tally::default())
}

impl fmt::Display for Published {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let follow_up = match self {
            Self::Nothing(skip) => return write!(formatter, "nothing published: {skip}"),
            Self::NoFunctionChanged => return write!(formatter, "no Python function changed"),
            Self::Comment(follow_up) => follow_up,
        };
        match follow_up {
            FollowUp::Unneeded => write!(formatter, "commented; no tests to add"),
            FollowUp::Open { url, .. } => write!(formatter, "commented; the tests are in {url}"),
            FollowUp::Merged => write!(formatter, "commented; the tests are in the pull request"),
            FollowUp::Declined { number } => write!(
                formatter,
                "commented; a person closed the follow-up {number}"
            ),
            _ => write!(formatter, "commented, with the tests as a patch"),
        }
    }
}
