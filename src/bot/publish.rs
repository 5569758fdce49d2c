//! The half of the pipeline that holds the token. It runs no code from the repository, and
//! running it twice changes nothing more than running it once.

use std::fmt;

use anyhow::Result;

use super::comment::Slot;
use super::follow_up::Parent;
use super::job::Skip;
use super::publication::{Delivery, FollowUp, Publication};
use super::render::{self, Place};
use super::{checkout, commit, vet};
use crate::forge::Forge;
use crate::git::history;
use crate::git::remote::History;
use crate::git::scratch::Scratch;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Published {
    Nothing(Skip),
    NoFunctionChanged,
    Comment(FollowUp),
}

pub fn publish(forge: &dyn Forge, publication: &Publication) -> Result<Published> {
    let Publication {
        number,
        head,
        report,
        ..
    } = publication;
    vet::only_plain_files(&report.files)?;
    let pull_request = forge.pull_request(*number)?;
    if let Some(skip) = Skip::always(&pull_request) {
        return Ok(Published::Nothing(skip));
    }
    let is_asked_for = publication.growth.is_some();
    let (remote, folder) = (forge.remote(&pull_request)?, Scratch::new(head)?);
    let repository = folder.path();
    // A fork's later pushes start no run, so the result for the approved commit stays the newest.
    let may_be_behind = is_asked_for && pull_request.is_from_fork;
    let depth = if may_be_behind {
        History::Whole
    } else {
        History::Last(1)
    };
    let tip = checkout::fetch_head(&remote, repository, &pull_request, forge.dialect(), depth)?;
    if !tip.is_some_and(|tip| {
        tip == *head || (may_be_behind && history::is_ancestor(repository, head, &tip))
    }) {
        return Ok(Published::Nothing(Skip::HeadMoved));
    }
    let mut comment = Slot::find(forge, *number)?;
    let is_stopped_since = publication
        .command()
        .is_some_and(|asked| comment.marker.command > Some(asked));
    if comment.marker.is_stopped && (!is_asked_for || is_stopped_since) {
        return Ok(Published::Nothing(Skip::Stopped));
    }
    comment.marker.is_stopped = false;
    comment.marker.command = comment.marker.command.max(publication.command());

    let parent = Parent {
        forge,
        remote: &remote,
        repository,
        pull_request: &pull_request,
    };
    let mut whole = publication.whole();
    commit::check_fit(repository, head, &report.files)?;
    let may_push = !pull_request.is_from_fork && publication.delivery == Delivery::FollowUp;
    let follow_up = match whole.files.is_empty() && publication.onto().is_none() {
        // A command that finds nothing to add is no reason to take anything back.
        true if may_push && !is_asked_for => parent.withdraw().map(|()| FollowUp::Unneeded)?,
        true => FollowUp::Unneeded,
        false if may_push => parent.offer(publication, &whole)?,
        false if pull_request.is_from_fork => FollowUp::Fork,
        false => FollowUp::NotAsked,
    };
    if whole.targets.is_empty() {
        if is_asked_for || !comment.is_empty() {
            comment.set_result(Some(head), &render::no_change(head), None);
            comment.save()?;
        }
        return Ok(Published::NoFunctionChanged);
    }

    let has_patch = match follow_up {
        FollowUp::Unneeded | FollowUp::Open { .. } | FollowUp::Merged => false,
        FollowUp::Declined { .. } => is_asked_for,
        _ => true,
    };
    if !has_patch {
        whole.files.iter_mut().for_each(|file| file.content.clear());
    }
    let place = Place::of(forge, &pull_request, head);
    let originals = commit::originals(repository, head, &whole.files)?;
    let text = render::comment_over(
        &whole,
        &originals,
        &place,
        &follow_up,
        comment.max_result_bytes(),
    );
    comment.set_result(Some(head), &text, Some(&whole));
    if is_asked_for && report.files.is_empty() && !whole.files.is_empty() {
        comment.notice = render::NOTHING_MORE.into();
    }
    comment.save()?;
    Ok(Published::Comment(follow_up))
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
        comment.set_result(None, "", None);
    }
    comment.notice = render::failure(head, cause, hint);
    comment.save()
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
            FollowUp::Merged => write!(formatter, "commented; the tests have been merged"),
            FollowUp::Declined { number } => write!(
                formatter,
                "commented; a person closed the follow-up {number}"
            ),
            _ => write!(formatter, "commented, with the tests as a patch"),
        }
    }
}
