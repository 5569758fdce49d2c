//! Which events deserve a run.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::follow_up;
use crate::forge::{Event, PullRequest, Repository, State};

/// A request to bring one pull request's comment and follow-up up to date.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Job {
    pub repository: Repository,
    pub number: u64,
    /// The head that the event named. Deliveries can come out of order, so the run itself takes
    /// whatever the head is by then.
    pub head: String,
}

impl Job {
    pub fn for_event(event: Event) -> Result<Self, Skip> {
        let Event::PullRequestUpdated {
            repository,
            pull_request,
        } = event;
        match Skip::run(&pull_request) {
            Some(skip) => Err(skip),
            None => Ok(Self {
                repository,
                number: pull_request.number,
                head: pull_request.head_commit,
            }),
        }
    }

    pub fn is_for_same_pull_request(&self, other: &Self) -> bool {
        (self.repository.id, self.number) == (other.repository.id, other.number)
    }
}

impl fmt::Display for Job {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}#{}", self.repository.name, self.number)
    }
}

/// Why a pull request is left alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Skip {
    #[error("the pull request is closed")]
    Closed,
    #[error("the pull request is a draft")]
    Draft,
    #[error("the pull request comes from a fork")]
    Fork,
    #[error("the pull request is one of our follow-ups")]
    OwnFollowUp,
    #[error("the pull request's branch is no longer at the commit that was tested")]
    HeadMoved,
    #[error("the comment already describes this commit")]
    UpToDate,
}

impl Skip {
    pub(super) fn run(pull_request: &PullRequest) -> Option<Self> {
        Self::publication(pull_request).or(pull_request.is_draft.then_some(Self::Draft))
    }

    /// A finished report is worth publishing even on a draft.
    pub(super) fn publication(pull_request: &PullRequest) -> Option<Self> {
        if pull_request.state != State::Open {
            Some(Self::Closed)
        } else if pull_request.is_from_fork {
            Some(Self::Fork)
        } else if follow_up::is_branch(&pull_request.head_branch) {
            Some(Self::OwnFollowUp)
        } else {
            None
        }
    }
}
