//! The half of the pipeline that holds the token. It runs no code from the repository, and
//! running it twice changes nothing more than running it once.

use anyhow::Result;

use super::comment::Slot;
use super::follow_up::{FollowUp, Parent};
use super::job::Skip;
use super::retry::retrying;
use super::{checkout, render, vet};
use crate::forge::Forge;
use crate::git::remote::History;
use crate::report::Report;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Published {
    Nothing(Skip),
    NoFunctionChanged,
    Comment(FollowUp),
}

/// Publishes a report that was made for the commit `head` of pull request `number`.
pub fn publish(forge: &dyn Forge, number: u64, head: &str, report: &Report) -> Result<Published> {
    vet::only_tests(&report.files)?;
    if report.targets.is_empty() {
        return publish_no_change(forge, number, head);
    }
    while_current(forge, number, head, |parent| {
        let follow_up = if report.files.is_empty() {
            parent.withdraw()?
        } else {
            parent.offer(report)?
        };
        let text = render::comment(report, head, &follow_up);
        Slot::find(forge, number)?.write_result(head, &text)?;
        Ok(Published::Comment(follow_up))
    })
}

/// Says nothing new, but takes back what was said about an earlier head.
pub(super) fn publish_no_change(forge: &dyn Forge, number: u64, head: &str) -> Result<Published> {
    while_current(forge, number, head, |parent| {
        parent.withdraw()?;
        let slot = Slot::find(forge, number)?;
        if !slot.is_empty() {
            slot.write_result(head, &render::no_change(head))?;
        }
        Ok(Published::NoFunctionChanged)
    })
}

/// Uses the API alone, since git may be what failed.
pub(super) fn publish_failure(
    forge: &dyn Forge,
    number: u64,
    head: &str,
    error: &anyhow::Error,
) -> Result<()> {
    retrying(|| {
        let pull_request = forge.pull_request(number)?;
        if Skip::publication(&pull_request).is_some() || pull_request.head_commit != head {
            return Ok(());
        }
        Slot::find(forge, number)?.write_failure(&render::failure(head, error))
    })
}

/// Calls `write` only if the pull request is open and its branch is still at `head`.
fn while_current(
    forge: &dyn Forge,
    number: u64,
    head: &str,
    write: impl Fn(&Parent<'_>) -> Result<Published>,
) -> Result<Published> {
    retrying(|| {
        let pull_request = forge.pull_request(number)?;
        if let Some(skip) = Skip::publication(&pull_request) {
            return Ok(Published::Nothing(skip));
        }
        let remote = forge.remote(&pull_request)?;
        let folder = checkout::empty_repository()?;
        // The API learns of a push later than git does.
        if remote.fetch(folder.path(), &pull_request.head_branch, History::TipOnly)? != head {
            return Ok(Published::Nothing(Skip::HeadMoved));
        }
        write(&Parent {
            forge,
            remote: &remote,
            repository: folder.path(),
            pull_request: &pull_request,
            head,
        })
    })
}

impl std::fmt::Display for Published {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Nothing(skip) => write!(formatter, "nothing published: {skip}"),
            Self::NoFunctionChanged => write!(formatter, "no Python function changed"),
            Self::Comment(FollowUp::Unneeded) => write!(formatter, "commented; no tests to add"),
            Self::Comment(FollowUp::Open { url, .. }) => {
                write!(formatter, "commented; the tests are in {url}")
            }
            Self::Comment(FollowUp::Declined { number }) => {
                write!(
                    formatter,
                    "commented; a person closed the follow-up #{number}"
                )
            }
            Self::Comment(FollowUp::TakenOver { branch }) => {
                write!(formatter, "commented; a person has committed to {branch}")
            }
        }
    }
}
