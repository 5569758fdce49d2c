//! `testdecision doctor`.

use std::path::Path;

use anyhow::{Context, Result};

use super::access::{GitHubApp, GitHubToken, Hosts};
use super::checklist::{Checklist, Outcome};
use super::models::is_better_alone;
use super::targets::Checkout;
use crate::cancel::Cancel;
use crate::config::{self, Config};
use crate::error::Problem;
use crate::extend;
use crate::extend::Method;
use crate::git::{self, history};
use crate::model::{self, ModelOptions};
use crate::project::Project;
use crate::sandbox::{self, Backend};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    checkout: Checkout,
    #[command(flatten)]
    model: ModelOptions,
    /// The repository that `publish` will write to
    #[arg(long, env = "TESTDECISION_REPOSITORY", value_name = "OWNER/NAME")]
    repository: Option<String>,
    #[command(flatten)]
    hosts: Hosts,
    #[command(flatten)]
    token: GitHubToken,
    #[command(flatten)]
    app: GitHubApp,
}

type Check = fn(&Args, &Cancel) -> Result<Outcome>;

pub fn run(args: Args, cancel: &Cancel) -> Result<()> {
    let checks: [(&str, Check); 7] = [
        ("git", git),
        ("config", settings),
        ("Docker", docker),
        ("image", image),
        ("device", device),
        ("model", model),
        ("forge", forge),
    ];
    let mut list = Checklist::new(cancel);
    for (name, check) in checks {
        list.add(name, check(&args, cancel))?;
    }
    list.finish()
}

fn git(args: &Args, _: &Cancel) -> Result<Outcome> {
    let version = git::line(git::command(&std::env::temp_dir()).arg("--version"))?;
    let base = history::merge_base(&args.checkout.dir, args.checkout.base.as_deref())?;
    Ok(Outcome::Fine(format!(
        "{version}; changes are compared with {base:.10}"
    )))
}

fn settings(args: &Args, _: &Cancel) -> Result<Outcome> {
    Ok(Outcome::Fine(
        match Config::load(&args.checkout.dir)? == Config::default() {
            true => "the defaults apply".into(),
            false => format!("{} is valid", config::FILE_NAME),
        },
    ))
}

fn docker(_: &Args, cancel: &Cancel) -> Result<Outcome> {
    sandbox::check(Backend::Docker, cancel)?;
    Ok(Outcome::Fine("the engine answers".into()))
}

fn image(args: &Args, cancel: &Cancel) -> Result<Outcome> {
    if sandbox::check(Backend::Docker, cancel).is_err() {
        return Ok(Outcome::Skipped("it needs Docker"));
    }
    let project = Project::open(
        &args.checkout.dir,
        &Config::load(&args.checkout.dir).unwrap_or_default(),
    )?;
    Ok(Outcome::Fine(sandbox::prepare_image(
        &project.base()?,
        cancel,
    )?))
}

fn device(args: &Args, _: &Cancel) -> Result<Outcome> {
    Ok(match model::describe_device(args.model.device)? {
        Some(device) => Outcome::Fine(device),
        None => Outcome::Skipped("this build runs no model itself"),
    })
}

fn model(args: &Args, cancel: &Cancel) -> Result<Outcome> {
    if cfg!(feature = "local-model") && model::has_only_a_cpu(args.model.device).is_err() {
        return Ok(Outcome::Skipped("it needs the device"));
    }
    if is_better_alone(&args.model, Method::Best)? {
        return Ok(Outcome::Fine(
            "none, because none that a CPU can run is known to help; search works alone".into(),
        ));
    }
    // A model on the hub is not downloaded for a check.
    let named = &args.model.model;
    let is_at_hand = named.contains("://") || named != "auto" && Path::new(named).exists();
    let loaded = is_at_hand.then(|| model::load(&args.model, cancel));
    Ok(Outcome::Fine(match loaded.transpose()?.flatten() {
        Some(mut model) => extend::ask_for_a_test(&mut *model, cancel)?,
        None => model::check(&args.model, cancel)?,
    }))
}

fn forge(args: &Args, _: &Cancel) -> Result<Outcome> {
    if let Some(app) = args.hosts.app(&args.app)? {
        let login = app.login().context(Problem::new(
            "GitHub does not accept the App",
            "check that the id and the private key are of one App, and that this machine's clock is right",
        ))?;
        return Ok(Outcome::Fine(format!("the App writes as {login}")));
    }
    if !args.hosts.has_token(&args.token) {
        return Ok(Outcome::Skipped(
            "to publish, set a forge's token, or an App's id and key",
        ));
    }
    let repository = args.repository.as_ref().context(Problem::misuse(
        "there is a token but no repository to try it on",
        "give `--repository OWNER/NAME`",
    ))?;
    // This reads what publishing reads. Only a write could show that the token may write.
    let forge = args.hosts.open(&args.token, repository);
    forge
        .and_then(|forge| forge.pull_requests_from("testdecision", u64::MAX))
        .context(Problem::new(
            format!("the token cannot publish to {repository}"),
            "give it write access to the repository's contents and pull requests",
        ))?;
    Ok(Outcome::Fine(format!("the token reaches {repository}")))
}
