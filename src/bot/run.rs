//! One run, from the fetch to the publication.

use std::cmp::Ordering;
use std::ops::ControlFlow::{self, Break, Continue};
use std::panic::{AssertUnwindSafe, catch_unwind};

use anyhow::{Context, Result, anyhow};

use super::checkout::{Checkout, Fetched};
use super::comment::Slot;
use super::commit::{Commit, Stamp};
use super::follow_up::Parent;
use super::job::{Job, Outcome, Request, Skip, Task};
use super::publication::{Delivery, FollowUp, Growth, Publication};
use super::publish::{Published, publish, publish_failure};
use super::render::{self, Place};
use super::retry::is_transient;
use crate::cancel::Cancel;
use crate::error::Problem;
use crate::extend::{Options, TargetSpec};
use crate::forge::{Dialect, Forge, Progress, PullRequest};
use crate::git::history;
use crate::git::remote::Remote;
use crate::report::Report;

/// [`crate::extend::extend`], with its model.
pub type Pipeline = Box<dyn FnMut(&Options, &Cancel) -> Result<Report> + Send>;

pub struct Bot {
    pub pipeline: Pipeline,
    /// What every run starts from. The folder, base, settings and cache scope are the job's.
    pub options: Options,
    /// Where the project lies in the repository.
    pub folder: String,
    pub delivery: Delivery,
    /// A CI job needs no check run beside its own.
    pub shows_progress: bool,
}

impl Bot {
    pub fn new(pipeline: Pipeline, options: Options) -> Self {
        Self {
            pipeline,
            options,
            folder: String::new(),
            delivery: Delivery::default(),
            shows_progress: true,
        }
    }

    /// A failure is also reported on the pull request. After one that passes, call it again with
    /// the same job, which remembers how far it got.
    pub fn run(&mut self, forge: &dyn Forge, job: &mut Job, cancel: &Cancel) -> Result<Published> {
        if job.outcome.is_none() {
            match self.test(forge, job, cancel) {
                Ok(Break(published)) => return Ok(published),
                Ok(Continue(publication)) => {
                    job.outcome = Some(Outcome::Tested(publication.into()))
                }
                Err(error) => return self.fail(forge, job, error, cancel),
            }
        }
        match job.outcome.clone().context("the run has no outcome")? {
            Outcome::Failed { cause, hint } => {
                self.fail(forge, job, Problem::new(cause, hint).into(), cancel)
            }
            Outcome::Tested(publication) => {
                let mut shown = Ok(());
                if !publication.report.targets.is_empty() {
                    let text = render::headline(&publication.whole());
                    shown = self.show(forge, job, Progress::Finished, &text);
                }
                match publish(forge, &publication) {
                    Ok(published) => shown.map(|()| published),
                    Err(error) => self.fail(forge, job, error, cancel),
                }
            }
        }
    }

    /// Ends the progress of a job that was started and will not finish.
    pub fn abandon(&self, forge: &dyn Forge, job: &mut Job) -> Result<()> {
        match job.is_in_progress {
            true => self.show(forge, job, Progress::Abandoned, "Cancelled"),
            false => Ok(()),
        }
    }

    fn fail(
        &self,
        forge: &dyn Forge,
        job: &mut Job,
        error: anyhow::Error,
        cancel: &Cancel,
    ) -> Result<Published> {
        cancel.check()?;
        if is_transient(&error) {
            return Err(error);
        }
        let outcome = Outcome::of_error(&error);
        let mut reported = Ok(());
        if job.is_in_progress || matches!(job.outcome, Some(Outcome::Tested(_))) {
            reported = self.show(
                forge,
                job,
                Progress::Abandoned,
                "Could not finish; see the comment",
            );
        }
        if let Outcome::Failed { cause, hint } = &outcome {
            reported =
                publish_failure(forge, job.number, job.head.as_deref(), cause, hint).and(reported);
        }
        match reported {
            Err(passing) if is_transient(&passing) => {
                job.outcome = Some(outcome);
                return Err(passing);
            }
            Err(lasting) => {
                tracing::warn!("cannot report the failure on the pull request: {lasting:#}")
            }
            Ok(()) => {}
        }
        Err(error)
    }

    /// Progress is a courtesy, so a refusal is no failure.
    fn show(&self, forge: &dyn Forge, job: &mut Job, progress: Progress, text: &str) -> Result<()> {
        let Some(head) = job.head.as_ref().filter(|_| self.shows_progress) else {
            return Ok(());
        };
        let shown = forge.show_progress(head, progress, text);
        job.is_in_progress =
            progress == Progress::Running || (job.is_in_progress && shown.is_err());
        match shown {
            Err(error) if !is_transient(&error) => {
                tracing::warn!("cannot show progress: {error:#}");
                Ok(())
            }
            shown => shown,
        }
    }

    fn test(
        &mut self,
        forge: &dyn Forge,
        job: &mut Job,
        cancel: &Cancel,
    ) -> Result<ControlFlow<Published, Publication>> {
        let comment = Slot::find(forge, job.number)?;
        let fetched = match self.fetch(forge, job, &comment)? {
            Continue(fetched) => fetched,
            Break(skip) => return Ok(Break(Published::Nothing(skip))),
        };
        let head = &fetched.head;
        if job.head.as_ref() != Some(head) {
            self.abandon(forge, job)?;
            job.head = Some(head.clone());
        }
        let request = job.request().cloned();
        if request.is_none() && acknowledge_merge(forge, &fetched, comment)? {
            return Ok(Break(Published::Comment(FollowUp::Merged)));
        }
        let (growth, start) = match &request {
            Some(request) => {
                growth(forge, &fetched, request).map(|(growth, start)| (Some(growth), start))?
            }
            None => (None, head.clone()),
        };

        let request = request.unwrap_or_default();
        let mut report = Report::empty(self.options.strategy, self.options.seed);
        if let Some(options) = self.options_for(&fetched, &start, &request)? {
            self.show(forge, job, Progress::Running, "Writing tests")
                .ok();
            report = self.extend(&fetched, &options, cancel)?;
            if report.targets.is_empty() {
                self.show(forge, job, Progress::Finished, "No Python function changed")?;
            }
        }
        Ok(Continue(Publication {
            growth,
            ..Publication::new(job.number, head.clone(), report, self.delivery)
        }))
    }

    /// Runs on exactly the head that `pull_request` names, with git as the only contact to the forge.
    pub fn report(
        &mut self,
        remote: &Remote,
        dialect: &Dialect,
        pull_request: &PullRequest,
        request: Option<&Request>,
        cancel: &Cancel,
    ) -> Result<Result<Report, Skip>> {
        let checkout = Checkout::new(&pull_request.head_commit, &self.folder)?;
        let skip = match Skip::always(pull_request) {
            None if request.is_none() => checkout.skip_by_settings(remote, pull_request, false)?,
            skip => skip,
        };
        if let Some(skip) = skip {
            return Ok(Err(skip));
        }
        let Some(fetched) = checkout.fetch(
            remote,
            dialect,
            pull_request.clone(),
            Some(&pull_request.head_commit),
        )?
        else {
            return Ok(Err(Skip::HeadMoved));
        };
        Ok(Ok(
            match self.options_for(
                &fetched,
                &fetched.head,
                &request.cloned().unwrap_or_default(),
            )? {
                Some(options) => self.extend(&fetched, &options, cancel)?,
                None => Report {
                    pull_request: Some(pull_request.number),
                    ..Report::empty(self.options.strategy, self.options.seed)
                },
            },
        ))
    }

    /// Checks out `start`, unless there is no Python to test.
    fn options_for(
        &self,
        fetched: &Fetched,
        start: &str,
        request: &Request,
    ) -> Result<Option<Options>> {
        let Fetched {
            pull_request,
            checkout,
            base,
            head,
        } = fetched;
        if request.targets.is_empty() && !checkout.changes_python(base, head)? {
            return Ok(None);
        }
        Ok(Some(Options {
            dir: checkout.switch_to(start)?,
            base: Some(base.clone()),
            targets: request
                .targets
                .iter()
                .map(|target| self.inside_project(target))
                .collect(),
            steps: request.steps.unwrap_or(self.options.steps),
            // The first seed has found what it can.
            seed: self.options.seed.wrapping_add(request.comment.unwrap_or(0)),
            config: checkout.config_at(base)?,
            // An install runs the pull request's code, so no other pull request may reuse it. The
            // first commit tells a repository from a later one of the same name.
            cache_scope: format!("{} {}", pull_request.url, checkout.first_commit(base)?),
            ..self.options.clone()
        }))
    }

    fn extend(&mut self, fetched: &Fetched, options: &Options, cancel: &Cancel) -> Result<Report> {
        let mut report = catch_unwind(AssertUnwindSafe(|| (self.pipeline)(options, cancel)))
            .unwrap_or_else(|_| Err(anyhow!("TestDecision hit a bug of its own")))?;
        cancel.check()?;
        report.move_into(&self.folder);
        report.head = Some(fetched.head.clone());
        report.pull_request = Some(fetched.pull_request.number);
        Ok(report)
    }

    /// The cheap reasons not to run come first.
    fn fetch(
        &self,
        forge: &dyn Forge,
        job: &Job,
        comment: &Slot<'_>,
    ) -> Result<ControlFlow<Skip, Fetched>> {
        // The pull request may have changed while the job waited.
        let pull_request = forge.pull_request(job.number)?;
        let approved = job.request().and_then(|request| request.approved.as_ref());
        let is_fork_unapproved = pull_request.is_from_fork && approved.is_none();
        if let Some(skip) = Skip::always(&pull_request).or(is_fork_unapproved.then_some(Skip::Fork))
        {
            return Ok(Break(skip));
        }
        let remote = forge.remote(&pull_request)?;
        let checkout = Checkout::new(&pull_request.head_commit, &self.folder)?;
        let repository = checkout.repository();
        let skip = match &job.task {
            Task::Extend(Request { comment: None, .. }) => None,
            Task::Extend(Request { comment: asked, .. }) => match comment.marker.command.cmp(asked)
            {
                Ordering::Equal => Some(Skip::UpToDate),
                Ordering::Greater if comment.marker.is_stopped => Some(Skip::Stopped),
                _ => None,
            },
            _ if comment.marker.is_stopped => Some(Skip::Stopped),
            task => match remote.tip(repository, &pull_request.head_branch)? {
                Some(head) if comment.has_result_for(&head) => Some(Skip::UpToDate),
                _ => {
                    let is_only_labels = matches!(
                        task,
                        Task::Update {
                            is_only_labels: true
                        }
                    );
                    checkout.skip_by_settings(&remote, &pull_request, is_only_labels)?
                }
            },
        };
        if let Some(skip) = skip {
            return Ok(Break(skip));
        }
        let fetched = checkout.fetch(
            &remote,
            forge.dialect(),
            pull_request,
            approved.map(String::as_str),
        )?;
        anyhow::ensure!(
            fetched.is_some() || approved.is_none(),
            Problem::new(
                "the commit that the command was given for is no longer on the branch",
                "look at the new commits, then comment `/testdecision extend` again",
            )
        );
        Ok(fetched.map_or(Break(Skip::HeadMoved), Continue))
    }

    /// People name a file as the pull request shows it.
    fn inside_project(&self, target: &TargetSpec) -> TargetSpec {
        let inner = target.path.strip_prefix(&format!("{}/", self.folder));
        TargetSpec {
            path: inner.unwrap_or(&target.path).to_owned(),
            name: target.name.clone(),
        }
    }
}

/// A push that only brings our tests in gets no new run, or each merge would be answered with
/// another follow-up. Gives whether it was such a push.
fn acknowledge_merge(forge: &dyn Forge, fetched: &Fetched, mut comment: Slot<'_>) -> Result<bool> {
    let (Some(tested), Some(mut report)) = (&comment.marker.head, comment.report()) else {
        return Ok(false);
    };
    // After a force-push, the tested commit is gone.
    let paths = history::paths_between(fetched.checkout.repository(), tested, &fetched.head)
        .unwrap_or_default();
    let is_ours = |path: &String| report.files.iter().any(|file| file.path == *path);
    if paths.is_empty() || !paths.iter().all(is_ours) {
        return Ok(false);
    }
    report.files.clear();
    let place = Place::of(forge, &fetched.pull_request, &fetched.head);
    let text = render::comment(
        &report,
        &place,
        &FollowUp::Merged,
        comment.max_result_bytes(),
    );
    // The tests are the project's own now, so a later command counts from here.
    report
        .targets
        .iter_mut()
        .for_each(|target| target.tests.clear());
    comment.set_result(Some(&fetched.head), &text, Some(&report));
    comment.save().map(|()| true)
}

/// What a command adds to, and the commit to run on: the head with the tests offered so far.
fn growth(forge: &dyn Forge, fetched: &Fetched, request: &Request) -> Result<(Growth, String)> {
    let Fetched {
        pull_request,
        checkout,
        head,
        ..
    } = fetched;
    let comment = Slot::find(forge, pull_request.number)?;
    let parent = Parent {
        forge,
        remote: &forge.remote(pull_request)?,
        repository: checkout.repository(),
        pull_request,
    };
    let mut growth = Growth {
        command: request.comment,
        onto: match pull_request.is_from_fork {
            true => None,
            false => parent.commit_to_grow(head, request.comment)?,
        },
        earlier: comment.report().filter(|_| comment.has_result_for(head)),
    };
    let with_patch = |earlier: &Report| {
        let is_whole = earlier.files.iter().all(|file| !file.content.is_empty());
        let create = || {
            Commit::create(
                parent.repository,
                head,
                &earlier.files,
                "Earlier tests",
                &Stamp::default(),
            )
        };
        Some(is_whole.then(create)?.ok()?.id)
    };
    let start = growth
        .onto
        .clone()
        .or_else(|| with_patch(growth.earlier.as_ref()?));
    growth.earlier.take_if(|_| start.is_none());
    Ok((growth, start.unwrap_or(head.clone())))
}
