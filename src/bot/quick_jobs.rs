//! The jobs that take seconds, and so must not wait behind a run: commands, and closing up.

use anyhow::{Result, bail};

use super::command::{self, Amendment, Command};
use super::comment::{self, Slot};
use super::job::{Job, Request, Task};
use super::ledger::Tally;
use super::parent::Parent;
use super::{amend, follow_up, retire, texts};
use crate::forge::{Forge, PullRequest, Remark, State};
use crate::git::scratch::Scratch;

pub struct QuickJobDone {
    /// What was done, for the log.
    pub note: &'static str,
    pub next: Option<Job>,
}

fn done(note: &'static str) -> Result<QuickJobDone> {
    Ok(QuickJobDone { note, next: None })
}

pub fn run_quick_job(forge: &dyn Forge, job: &Job) -> Result<QuickJobDone> {
    run_quick_job_in(forge, job, "", &mut Tally::default())
}

/// `folder` is where the project lies in the repository.
pub(crate) fn run_quick_job_in(
    forge: &dyn Forge,
    job: &Job,
    folder: &str,
    tally: &mut Tally,
) -> Result<QuickJobDone> {
    match &job.task {
        Task::Answer(remark) => match &job.head {
            Some(head) => amend(forge, job.number, remark, head, folder, tally),
            None => answer(forge, job, remark),
        },
        Task::Stop { comment } => stop(forge, job.number, *comment),
        Task::Retire => match forge.pull_request(job.number)? {
            // This delivery came late, and has cancelled the run for the reopening.
            open if open.state == State::Open => {
                let update = Task::Update {
                    is_only_labels: false,
                };
                Ok(QuickJobDone {
                    note: "the pull request is open again",
                    next: Some(Job::new(job.repository.clone(), job.number, update)),
                })
            }
            closed if closed.is_from_fork => done("it can have no follow-up"),
            closed => match follow_up::parent_of(&closed.head_branch) {
                None => done(retire::retire(forge, &closed, folder, tally)?),
                Some(parent) if closed.is_ours => after_follow_up(forge, job, parent),
                Some(_) => done("it can have no follow-up"),
            },
        },
        Task::Update { .. } | Task::Extend(_) => bail!("a run is not a quick job"),
    }
}

/// One of our follow-ups has been closed or merged.
fn after_follow_up(forge: &dyn Forge, job: &Job, parent: u64) -> Result<QuickJobDone> {
    let parent = forge.pull_request(parent)?;
    if parent.state == State::Open {
        return done(retire::delete_merged_branch(forge, &parent)?);
    }
    Ok(QuickJobDone {
        note: "the follow-up has ended after its parent",
        next: Some(Job::new(
            job.repository.clone(),
            parent.number,
            Task::Retire,
        )),
    })
}

fn amend(
    forge: &dyn Forge,
    number: u64,
    remark: &Remark,
    head: &str,
    folder: &str,
    tally: &mut Tally,
) -> Result<QuickJobDone> {
    let (pull_request, scratch) = (forge.pull_request(number)?, Scratch::new(head)?);
    let parent = Parent::new(forge, &pull_request, &scratch)?;
    let answer = match command::parse_amendment(&remark.body) {
        _ if pull_request.state != State::Open => Err(texts::CLOSED.into()),
        Some(Ok(Amendment::Apply)) => {
            amend::apply(&parent, remark.id, head, &parent.rules(folder)?, tally)?
        }
        Some(Ok(Amendment::Drop(names))) => {
            amend::drop_tests(&parent, &names, &parent.rules(folder)?, tally)?
        }
        _ => bail!("the job holds neither `apply` nor `drop`"),
    };
    match answer {
        Ok(note) => done(note),
        Err(reply) => {
            comment::reply(forge, number, remark.id, &reply)?;
            done("explained why a command cannot be carried out")
        }
    }
}

fn answer(forge: &dyn Forge, job: &Job, remark: &Remark) -> Result<QuickJobDone> {
    if remark.author.login.eq_ignore_ascii_case(forge.login()) && !forge.is_login_shared() {
        return done("ignored our own comment");
    }
    // Not even a refusal is posted, or anyone could make the bot flood a pull request.
    if !forge.may_write(&remark.author)? {
        return done("ignored a command from someone without write access");
    }
    if let Err(error) = forge.react(job.number, remark.id) {
        tracing::warn!("cannot react to the command: {error:#}");
    }
    let reply = |text: &str, note| {
        comment::reply(forge, job.number, remark.id, text)?;
        done(note)
    };
    let mut pull_request = forge.pull_request(job.number)?;
    if let Some(parent) =
        follow_up::parent_of(&pull_request.head_branch).filter(|_| pull_request.is_ours)
    {
        pull_request = forge.pull_request(parent)?;
    }
    match command::parse_amendment(&remark.body) {
        Some(Err(mistake)) => return reply(&texts::help(Some(&mistake)), "explained a mistake"),
        // It waits for any run that is writing to the pull request.
        Some(Ok(_)) => {
            let task = Task::Answer(remark.clone());
            let seen = remark
                .head
                .clone()
                .filter(|_| pull_request.number == job.number);
            let next = Job {
                head: seen.or(Some(pull_request.head_commit)),
                ..Job::new(job.repository.clone(), pull_request.number, task)
            };
            return Ok(QuickJobDone {
                note: "accepted a command",
                next: Some(next),
            });
        }
        None => {}
    }
    let task = match command::parse(&remark.body) {
        Err(mistake) => return reply(&texts::help(Some(&mistake)), "explained a mistake"),
        Ok(Command::Help) => return reply(&texts::help(None), "gave help"),
        Ok(_) if pull_request.state != State::Open => {
            return reply(texts::CLOSED, "the pull request is closed");
        }
        Ok(Command::Stop) => Task::Stop { comment: remark.id },
        Ok(Command::Extend { targets, steps }) => {
            let approved = match head_when_written(&pull_request, remark) {
                _ if !pull_request.is_from_fork => None,
                None => {
                    return reply(
                        texts::PUSHED_SINCE,
                        "the fork has changed since the command",
                    );
                }
                head => head,
            };
            Task::Extend(Request {
                comment: Some(remark.id),
                targets,
                steps,
                approved,
            })
        }
    };
    Ok(QuickJobDone {
        note: "accepted a command",
        next: Some(Job::new(job.repository.clone(), pull_request.number, task)),
    })
}

fn head_when_written(pull_request: &PullRequest, remark: &Remark) -> Option<String> {
    remark.head.clone().or_else(|| {
        let is_unmoved = pull_request.settled_at?.as_second() <= remark.written_at?;
        is_unmoved.then(|| pull_request.head_commit.clone())
    })
}

fn stop(forge: &dyn Forge, number: u64, command: u64) -> Result<QuickJobDone> {
    let mut comment = Slot::find(forge, number)?;
    if comment.marker.command > Some(command) {
        return done("a later command has overtaken the stop");
    }
    comment.marker.command = Some(command);
    comment.marker.is_stopped = true;
    comment.notice = texts::STOPPED.into();
    comment.save(&mut Tally::default())?;
    done("stopped")
}
