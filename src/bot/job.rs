//! The work that an event asks for. Jobs are stored, so their JSON may only gain optional fields.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::publication::Publication;
use super::{command, follow_up};
use crate::config::Settings;
use crate::error::Problem;
use crate::extend::TargetSpec;
use crate::forge::{Event, Happening, PullRequest, Remark, Repository, State};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Job {
    pub repository: Repository,
    pub number: u64,
    pub task: Task,
    /// The commit that is being tested, once that is known.
    pub head: Option<String>,
    /// A check run or status on that commit says that it is.
    pub is_in_progress: bool,
    /// Kept between tries, so that a forge that is down costs no second run.
    pub outcome: Option<Outcome>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Task {
    /// Bring the comment and the follow-up up to date. Deliveries can come out of order, so the
    /// run takes whatever the head is by then.
    Update {
        is_only_labels: bool,
    },
    /// Add to the follow-up, for someone who may ask for that.
    Extend(Request),
    /// Look at a command, and at who gave it. With a `head`, it is an accepted `apply` or `drop`.
    Answer(Remark),
    Stop {
        comment: u64,
    },
    /// The pull request has been closed or merged.
    Retire,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Request {
    /// The comment that asks for it.
    pub comment: Option<u64>,
    pub targets: Vec<TargetSpec>,
    pub steps: Option<u32>,
    /// The only commit that may run, for a pull request from a fork.
    pub approved: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Tested(Box<Publication>),
    Failed { cause: String, hint: String },
}

impl Outcome {
    pub fn of_error(error: &anyhow::Error) -> Self {
        let hint = Problem::within(error).map_or("try again; the log has the details", |problem| {
            &problem.hint
        });
        Self::Failed {
            cause: format!("{error:#}"),
            hint: hint.to_owned(),
        }
    }
}

impl Job {
    pub fn new(repository: Repository, number: u64, task: Task) -> Self {
        Self {
            repository,
            number,
            task,
            head: None,
            is_in_progress: false,
            outcome: None,
        }
    }

    pub fn for_event(event: Event) -> Result<Self, Skip> {
        let job = |task| Self::new(event.repository, event.number, task);
        match event.happening {
            Happening::Changed {
                is_from_fork: true, ..
            } => Err(Skip::Fork),
            Happening::Changed { branch, .. } if follow_up::parent_of(&branch).is_some() => {
                Err(Skip::OwnFollowUp)
            }
            Happening::Changed {
                head,
                is_only_labels,
                ..
            } => Ok(Self {
                head: Some(head),
                ..job(Task::Update { is_only_labels })
            }),
            Happening::Closed => Ok(job(Task::Retire)),
            Happening::Commented(remark) => {
                let body = command::find(&remark.body)
                    .ok_or(Skip::NoCommand)?
                    .to_owned();
                Ok(job(Task::Answer(Remark { body, ..remark })))
            }
        }
    }

    /// Whether it is for [`super::Bot::run`]. All others are quick, and for [`super::run_quick_job`].
    pub fn is_run(&self) -> bool {
        matches!(self.task, Task::Update { .. } | Task::Extend(_))
    }

    /// Whether it must have the pull request to itself.
    pub(crate) fn is_writer(&self) -> bool {
        !matches!(self.task, Task::Answer(_)) || self.head.is_some()
    }

    pub fn request(&self) -> Option<&Request> {
        match &self.task {
            Task::Extend(request) => Some(request),
            _ => None,
        }
    }

    /// Names the pull request for good, across forges and renames.
    pub fn subject(&self) -> String {
        format!(
            "{}/{}/{}",
            self.repository.forge, self.repository.id, self.number
        )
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
    #[error("the settings ask for no run with these labels, this base branch or this author")]
    Labels,
    #[error("the pull request comes from a fork")]
    Fork,
    #[error("the pull request is one of our follow-ups")]
    OwnFollowUp,
    #[error("the pull request's branch is no longer at the commit that was tested")]
    HeadMoved,
    #[error("the comment already describes this commit")]
    UpToDate,
    #[error("`/testdecision stop` is in force")]
    Stopped,
    #[error("the comment holds no command")]
    NoCommand,
}

impl Skip {
    /// What rules out a run and a publication alike, whoever asks.
    pub(super) fn always(pull_request: &PullRequest) -> Option<Self> {
        let is_follow_up =
            !pull_request.is_from_fork && follow_up::parent_of(&pull_request.head_branch).is_some();
        let is_closed = pull_request.state != State::Open;
        is_closed
            .then_some(Self::Closed)
            .or(is_follow_up.then_some(Self::OwnFollowUp))
    }

    /// What rules out a run that nobody has asked for.
    pub(super) fn by_settings(
        pull_request: &PullRequest,
        author: &str,
        settings: &Settings,
        is_only_labels: bool,
    ) -> Option<Self> {
        let is_in = |name: &str, list: &[String]| {
            list.iter()
                .any(|listed| listed.to_lowercase() == name.to_lowercase())
        };
        let has_any = |list: &[String]| pull_request.labels.iter().any(|label| is_in(label, list));
        let Settings {
            labels,
            skip_labels,
            authors,
            skip_authors,
            base_branches,
            ..
        } = settings;
        let is_base =
            |glob: &globset::Glob| glob.compile_matcher().is_match(&pull_request.base_branch);
        let is_wanted = (labels.is_empty() || has_any(labels))
            && !has_any(skip_labels)
            && (authors.is_empty() || is_in(author, authors))
            && !is_in(author, skip_authors)
            && (base_branches.is_empty() || base_branches.iter().any(is_base));
        let do_labels_count = !(labels.is_empty() && skip_labels.is_empty());
        if pull_request.is_draft && !settings.drafts {
            Some(Self::Draft)
        } else {
            (!is_wanted || (is_only_labels && !do_labels_count)).then_some(Self::Labels)
        }
    }
}
