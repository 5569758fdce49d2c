//! `testdecision publish`.

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result};
use secrecy::SecretString;

use super::output;
use crate::bot::{self, Published, Skip};
use crate::error::Problem;
use crate::forge::github::{self, ApiUrl, GitHub};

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
    /// A token that can write contents and pull requests. Prefer the variable: other users can see a flag
    #[arg(long, env = "TESTDECISION_GITHUB_TOKEN", hide_env_values = true)]
    #[arg(value_name = "TOKEN")]
    github_token: SecretString,
    /// The account that the token writes as. Needed only for an App's token: `SLUG[bot]`
    #[arg(long, env = "TESTDECISION_GITHUB_LOGIN", value_name = "LOGIN")]
    github_login: Option<String>,
    /// For GitHub Enterprise Server, `https://HOST/api/v3`
    #[arg(long, env = "TESTDECISION_GITHUB_API_URL", value_name = "URL")]
    #[arg(default_value = ApiUrl::GITHUB_COM)]
    github_api_url: ApiUrl,
}

pub fn run(args: Args) -> Result<()> {
    let report = bot::read_report(&args.report)?;
    let head = args.head.as_ref().or(report.head.as_ref());
    let head = head.filter(|head| is_commit_id(head)).ok_or_else(|| {
        Problem::misuse(
            "cannot tell which commit the report was made for",
            "give its full id with --head",
        )
    })?;
    let github = GitHub::new(
        &args.github_api_url,
        &args.repository,
        args.github_token,
        args.github_login,
    )?;
    let reason = match bot::publish(&github, args.pull_request, &head.to_lowercase(), &report) {
        Ok(Published::Nothing(Skip::Fork)) => Skip::Fork.to_string(),
        Err(error) if github::is_read_only(&error) => "the token may only read".into(),
        published => return output::print(&format!("{}\n", published?)),
    };
    tracing::warn!("Nothing is published, because {reason}");
    show(&format!("{}\n", bot::with_patch(&report, head)))
}

/// In a workflow, on the job's page: its log would take some text as commands.
fn show(summary: &str) -> Result<()> {
    let Some(path) = std::env::var_os("GITHUB_STEP_SUMMARY") else {
        return output::print(&output::plain(summary));
    };
    let file = std::fs::OpenOptions::new()
        .append(true)
        .create(true)
        .open(path);
    file.and_then(|mut file| file.write_all(summary.as_bytes()))
        .context("cannot write the job's summary")?;
    output::print("the summary and the patch are on the job's page\n")
}

fn is_commit_id(text: &str) -> bool {
    matches!(text.len(), 40 | 64) && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}
