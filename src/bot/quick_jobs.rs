//! The jobs that take seconds, and so must not wait behind a run: commands, and closing up.

use anyhow::{Result, bail};

use super::command::{self, Command};
use super::comment::{self, Slot};
use super::job::{Job, Request, Task};
use super::{follow_up, render, retire};
use crate::forge::{Forge, PullRequest, Remark, State};

pub struct QuickJobDone {
    /// What was done, for the log.
    pub note: &'static str,
    pub next: Option<Job>,
}

fn done(note: &'static str) -> Result<QuickJobDone> {
    Ok(QuickJobDone { note, next: None })
}

pub fn run_quick_job(forge: &dyn Forge, job: &Job) -> Result<QuickJobDone> {
    match &job.task {
        Task::Answer(remark) => answer(forge, job, remark),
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
            closed
                if closed.is_from_fork || follow_up::parent_of(&closed.head_branch).is_some() =>
            {
                done("it can have no follow-up")
            }
            closed => done(retire::retire(forge, &closed)?),
        },
        Task::Update { .. } | Task::Extend(_) => bail!("a run is not a quick job"),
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
    let task = match command::parse(&remark.body) {
        Err(mistake) => return reply(&render::help(Some(&mistake)), "explained a mistake"),
        Ok(Command::Help) => return reply(&render::help(None), "gave help"),
        Ok(_) if pull_request.state != State::Open => {
            return reply(render::CLOSED, "the pull request is closed");
        }
        Ok(Command::Stop) => Task::Stop { comment: remark.id },
        Ok(Command::Extend { targets, steps }) => {
            let approved = match head_when_written(&pull_request, remark) {
                _ if !pull_request.is_from_fork => None,
                None => {
                    return reply(
                        render::PUSHED_SINCE,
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
    comment.notice = render::STOPPED.into();
    comment.save()?;
    done("stopped")
}
