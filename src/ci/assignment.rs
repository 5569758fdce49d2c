//! One CI job's task, whichever forge it runs on.

use std::path::PathBuf;

use anyhow::Result;

use crate::bot::{
    self, Background, Bot, Delivery, Detailed, FollowUp, Job, Outcome, Place, Publication,
    Published, Request, Skip, Tally, retry,
};
use crate::cancel::Cancel;
use crate::forge::{self, Dialect, Forge, PullRequest};
use crate::git::remote::Remote;
use crate::report::Report;
use crate::sandbox::Backend;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Mode {
    /// As the setting `delivery` says: by default a follow-up pull request, and a comment
    #[default]
    FollowUp,
    /// A comment that holds the tests as a patch
    Comment,
    /// Files and a summary; nothing is written to the forge
    Report,
}

impl Mode {
    pub(super) fn delivery(self) -> Delivery {
        match self {
            Self::FollowUp => Delivery::FollowUp,
            Self::Comment | Self::Report => Delivery::Comment,
        }
    }
}

/// One job's task.
pub struct Assignment<'a> {
    pub bot: Bot,
    pub mode: Mode,
    /// A report from another job, to publish in place of a run.
    pub from_report: Option<PathBuf>,
    /// For an event that names none.
    pub pull_request: Option<u64>,
    pub cancel: &'a Cancel,
}

pub struct Conclusion {
    /// One line for the log.
    pub note: String,
    pub report: Option<Report>,
    /// In Markdown.
    pub summary: Option<String>,
    pub follow_up_url: Option<String>,
}

/// A [`Conclusion`] with the details of its findings.
pub(crate) struct Ending {
    pub note: String,
    pub result: Option<Detailed>,
    pub summary: Option<String>,
    pub follow_up_url: Option<String>,
}

impl Ending {
    pub(super) fn nothing(note: impl ToString) -> Self {
        Self {
            note: note.to_string(),
            result: None,
            summary: None,
            follow_up_url: None,
        }
    }

    pub(super) fn with(
        note: impl ToString,
        result: Detailed,
        dialect: &Dialect,
        pull_request: &PullRequest,
        follow_up: &FollowUp,
    ) -> Self {
        let place = Place {
            dialect,
            repository_url: pull_request.repository_url(),
            head: result
                .report
                .head
                .as_ref()
                .unwrap_or(&pull_request.head_commit),
        };
        Self {
            note: note.to_string(),
            summary: Some(bot::detailed_summary(&result, &place, follow_up)),
            follow_up_url: match follow_up {
                FollowUp::Open { url, .. } => Some(url.clone()),
                _ => None,
            },
            result: Some(result),
        }
    }
}

impl Assignment<'_> {
    /// Whether the project's code would run beside this process, where it can read our variables.
    pub(super) fn is_exposed(&self) -> bool {
        self.from_report.is_none() && self.bot.options.sandbox == Backend::Process
    }

    /// Runs on exactly the head of `pull_request`, and writes nothing to the forge.
    pub(super) fn report_only(
        &mut self,
        remote: &Remote,
        dialect: &Dialect,
        pull_request: &PullRequest,
        background: &Background,
        request: Option<&Request>,
    ) -> Result<Ending> {
        let report = retry::in_place(self.cancel, || {
            self.bot.detailed_report(
                remote,
                dialect,
                pull_request,
                background,
                request,
                self.cancel,
            )
        })?;
        let follow_up = if pull_request.is_from_fork {
            FollowUp::Fork
        } else {
            FollowUp::NotAsked
        };
        Ok(match report {
            Ok(report) => Ending::with(
                "wrote the report and the patch",
                report,
                dialect,
                pull_request,
                &follow_up,
            ),
            Err(skip) => Ending::nothing(skip),
        })
    }

    /// Does what the server would do with `job`.
    pub(super) fn run_job(&mut self, forge: &dyn Forge, mut job: Job) -> Result<Ending> {
        while !job.is_run() {
            if self.mode == Mode::Report
                && job.is_writer()
                && matches!(job.task, bot::Task::Answer(_))
            {
                return Ok(Ending::nothing(
                    "with `mode: report`, no tests are committed or dropped",
                ));
            }
            let attend =
                || bot::run_quick_job_in(forge, &job, &self.bot.folder, &mut Tally::default());
            let attended = match retry::in_place(self.cancel, attend) {
                Err(error) if job.task == bot::Task::Retire && forge::is_forbidden(&error) => {
                    return Ok(Ending::nothing(READ_ONLY));
                }
                attended => attended?,
            };
            match attended.next {
                Some(next) => job = next,
                None => return Ok(Ending::nothing(attended.note)),
            }
        }
        let mut pull_request = retry::in_place(self.cancel, || forge.pull_request(job.number))?;
        if self.mode == Mode::Report {
            let approved = job.request().and_then(|request| request.approved.clone());
            if pull_request.is_from_fork && approved.is_none() {
                return Ok(Ending::nothing(Skip::Fork));
            }
            pull_request.head_commit = approved.unwrap_or(pull_request.head_commit);
            return self.report_only(
                &forge.remote(&pull_request)?,
                forge.dialect(),
                &pull_request,
                &retry::in_place(self.cancel, || Background::of(forge, job.number, false))?,
                job.request(),
            );
        }
        let published = retry::in_place(self.cancel, || self.bot.run(forge, &mut job, self.cancel));
        let report = match job.outcome {
            Some(Outcome::Tested(publication)) => Some(publication.whole_detailed()),
            // Running the job again must give the same figures, or `--fail-under` would pass then.
            _ if matches!(
                published,
                Ok(Published::Nothing(Skip::UpToDate) | Published::Comment(_))
            ) =>
            {
                retry::in_place(self.cancel, || bot::last_detailed(forge, job.number))?
            }
            _ => None,
        };
        conclude(forge, &pull_request, report, published)
    }

    /// `head` must come from the CI system, since the report's author could have written any.
    pub(super) fn publish_report(
        &self,
        forge: &dyn Forge,
        mut result: Detailed,
        number: u64,
        head: String,
    ) -> Result<Ending> {
        result.report.head = Some(head.clone());
        let mut publication = Publication::new(number, head, result.report, self.mode.delivery());
        (publication.details, publication.folder) = (result.details, self.bot.folder.clone());
        let pull_request = retry::in_place(self.cancel, || forge.pull_request(number))?;
        let published = retry::in_place(self.cancel, || bot::publish(forge, &publication));
        conclude(
            forge,
            &pull_request,
            Some(publication.whole_detailed()),
            published,
        )
    }

    /// `Err` holds the conclusion for a first job that had no reason to run, and so left no report.
    pub(super) fn stored_report(&self) -> Result<Option<Result<Detailed, Ending>>> {
        let read = |path: &PathBuf| match path.exists() {
            true => bot::read_detailed(path).map(Ok),
            false => Ok(Err(Ending::nothing(format!(
                "nothing to publish: there is no {}",
                path.display()
            )))),
        };
        self.from_report.as_ref().map(read).transpose()
    }
}

const READ_ONLY: &str = "nothing published: the token may only read";

fn conclude(
    forge: &dyn Forge,
    pull_request: &PullRequest,
    report: Option<Detailed>,
    published: Result<Published>,
) -> Result<Ending> {
    let Some(report) = report else {
        return published.map(Ending::nothing);
    };
    let (note, follow_up) = match published {
        Err(error) if forge::is_forbidden(&error) => (READ_ONLY.into(), FollowUp::NotPushed),
        Err(error) => return Err(error),
        Ok(published) => match &published {
            Published::Comment(follow_up) => (published.to_string(), follow_up.clone()),
            _ => (published.to_string(), FollowUp::NotAsked),
        },
    };
    Ok(Ending::with(
        note,
        report,
        forge.dialect(),
        pull_request,
        &follow_up,
    ))
}
