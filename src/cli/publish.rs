//! `testdecision publish`.

use std::path::PathBuf;

use anyhow::Result;

use super::access::{GitHubToken, Hosts};
use super::{originals, output};
use crate::bot::{self, Delivery, Detailed, FollowUp, Place, Publication, retry};
use crate::cancel::Cancel;
use crate::error::Problem;
use crate::forge;
use crate::git::history::is_commit_id;

#[derive(clap::Args)]
pub struct Args {
    /// The report that `extend --report` wrote
    #[arg(long, value_name = "FILE")]
    report: PathBuf,
    /// The repository that holds the pull request
    #[arg(long, env = "TESTDECISION_REPOSITORY", value_name = "OWNER/NAME")]
    repository: String,
    /// The pull request that the report is about
    #[arg(long, env = "TESTDECISION_PULL_REQUEST", value_name = "NUMBER")]
    pull_request: u64,
    /// The full id of the pull request's commit that was tested [default: the one in the report]
    #[arg(long, env = "TESTDECISION_HEAD", value_name = "COMMIT")]
    head: Option<String>,
    #[command(flatten)]
    hosts: Hosts,
    #[command(flatten)]
    token: GitHubToken,
}

pub fn run(args: Args, cancel: &Cancel) -> Result<()> {
    let Detailed { report, details } = bot::read_detailed(&args.report)?;
    let head = args.head.as_ref().or(report.head.as_ref());
    let head = head.filter(|head| is_commit_id(head)).ok_or_else(|| {
        Problem::misuse(
            "cannot tell which commit the report was made for",
            "give its full id with --head",
        )
    })?;
    let mut publication = Publication::new(
        args.pull_request,
        head.to_lowercase(),
        report,
        Delivery::FollowUp,
    );
    publication.details = details;
    let forge = retry::in_place(cancel, || args.hosts.open(&args.token, &args.repository))?;
    match retry::in_place(cancel, || bot::publish(&*forge, &publication)) {
        Err(error) if forge::is_forbidden(&error) => {
            tracing::warn!("Nothing is published, because the token may only read")
        }
        published => return output::print(&format!("{}\n", published?)),
    }
    let place = Place {
        dialect: forge.dialect(),
        repository_url: "",
        head: &publication.head,
    };
    let summary =
        bot::detailed_summary(&publication.whole_detailed(), &place, &FollowUp::NotPushed);
    let stored = originals::in_stored_report(&args.report);
    output::show_summary(&originals::with_edits(
        &summary,
        &publication.report,
        &stored,
    ))
}
