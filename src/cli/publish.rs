//! `testdecision publish`.

use std::path::PathBuf;

use anyhow::Result;
use secrecy::SecretString;

use crate::bot;
use crate::error::Problem;
use crate::forge::github::{ApiUrl, GitHub};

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
    let published = bot::publish(&github, args.pull_request, &head.to_lowercase(), &report)?;
    println!("{published}");
    Ok(())
}

fn is_commit_id(text: &str) -> bool {
    matches!(text.len(), 40 | 64) && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}
