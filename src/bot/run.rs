//! One job, from the fetch to the publication.

use std::panic::{AssertUnwindSafe, catch_unwind};

use anyhow::{Result, anyhow};

use super::checkout::{self, Checkout};
use super::comment::Slot;
use super::job::{Job, Skip};
use super::publish::{Published, publish, publish_failure, publish_no_change};
use super::retry::retrying;
use crate::cancel::Cancel;
use crate::extend::Options;
use crate::forge::{Connector, Forge};
use crate::report::Report;

/// [`crate::extend::extend`], with its model.
pub type Pipeline = Box<dyn FnMut(&Options, &Cancel) -> Result<Report> + Send>;

pub struct Bot {
    pub connector: Box<dyn Connector>,
    pub pipeline: Pipeline,
    /// What every run starts from. The folder, base, settings and cache scope are the job's.
    pub options: Options,
}

impl Bot {
    /// A failure is also reported on the pull request, unless the job was cancelled.
    pub fn run(&mut self, job: &Job, cancel: &Cancel) -> Result<Published> {
        let mut head = job.head.clone();
        let outcome = match self.fetch(job) {
            Ok(Ok(checkout)) => {
                head.clone_from(&checkout.head);
                self.extend_and_publish(job, &checkout, cancel)
            }
            Ok(Err(skip)) => Ok(Published::Nothing(skip)),
            Err(error) => Err(error),
        };
        if let Err(error) = &outcome {
            cancel.check()?;
            let reported = self
                .connect(job)
                .and_then(|forge| publish_failure(&*forge, job.number, &head, error));
            if let Err(error) = reported {
                tracing::warn!("cannot report the failure on the pull request: {error:#}");
            }
        }
        outcome
    }

    fn fetch(&self, job: &Job) -> Result<Result<Checkout, Skip>> {
        let forge = self.connect(job)?;
        retrying(|| {
            // The pull request may have changed while the job waited.
            let pull_request = forge.pull_request(job.number)?;
            if let Some(skip) = Skip::run(&pull_request) {
                return Ok(Err(skip));
            }
            let remote = forge.remote(&pull_request)?;
            let folder = checkout::empty_repository()?;
            let comment = Slot::find(&*forge, job.number)?;
            match remote.tip(folder.path(), &pull_request.head_branch)? {
                None => Ok(Err(Skip::HeadMoved)),
                Some(head) if comment.has_result_for(&head) => Ok(Err(Skip::UpToDate)),
                Some(_) => Checkout::fetch(&remote, &pull_request).map(Ok),
            }
        })
    }

    fn extend_and_publish(
        &mut self,
        job: &Job,
        checkout: &Checkout,
        cancel: &Cancel,
    ) -> Result<Published> {
        cancel.check()?;
        if !checkout.changes_python()? {
            return publish_no_change(&*self.connect(job)?, job.number, &checkout.head);
        }
        let options = Options {
            dir: checkout.path().to_owned(),
            base: Some(checkout.base.clone()),
            config: checkout.base_config()?,
            // An install runs the pull request's code, so no other pull request may reuse it.
            cache_scope: format!("{job}@{}", job.repository.id),
            ..self.options.clone()
        };
        let report = catch_unwind(AssertUnwindSafe(|| (self.pipeline)(&options, cancel)))
            .unwrap_or_else(|_| Err(anyhow!("TestDecision hit a bug of its own")))?;
        cancel.check()?;
        // A run can outlast the token that fetched the code, so publishing gets a new one.
        publish(&*self.connect(job)?, job.number, &checkout.head, &report)
    }

    fn connect(&self, job: &Job) -> Result<Box<dyn Forge>> {
        retrying(|| self.connector.connect(&job.repository))
    }
}
