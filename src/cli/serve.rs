//! `testdecision serve` and `testdecision worker`.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use globset::{Glob, GlobBuilder, GlobSet};
use secrecy::{ExposeSecret, SecretString};

use super::access::{GitHubApp, Hosts};
use super::logging::LogFormat;
use super::models::{Loaded, load_model};
use super::runs::Runs;
use crate::bot::{Bot, handover};
use crate::cancel::Cancel;
use crate::error::Problem;
use crate::extend::Options;
use crate::forge::{Kind, Webhook, gitea, github, gitlab};
use crate::model::Model;
use crate::sandbox::{self, Backend};
use crate::server::Server;

#[derive(clap::Args)]
pub struct ServeArgs {
    /// The address for webhooks, the health check and metrics
    #[arg(
        long,
        env = "TESTDECISION_LISTEN",
        value_name = "ADDR",
        default_value = "127.0.0.1:8080"
    )]
    listen: String,
    /// Leave all runs to `worker` processes, and load no model
    #[arg(long, env = "TESTDECISION_NO_WORKER")]
    no_worker: bool,
    #[command(flatten)]
    pub shared: Shared,
    /// The GitHub App's webhook secret
    #[arg(
        long,
        env = "TESTDECISION_GITHUB_WEBHOOK_SECRET",
        hide_env_values = true,
        value_name = "SECRET"
    )]
    github_webhook_secret: Option<SecretString>,
    /// The secret token of the GitLab webhook, or its signing token (`whsec_…`)
    #[arg(
        long,
        env = "TESTDECISION_GITLAB_WEBHOOK_SECRET",
        hide_env_values = true,
        value_name = "SECRET"
    )]
    gitlab_webhook_secret: Option<SecretString>,
    /// The secret of the Gitea or Forgejo webhook
    #[arg(
        long,
        env = "TESTDECISION_GITEA_WEBHOOK_SECRET",
        hide_env_values = true,
        value_name = "SECRET"
    )]
    gitea_webhook_secret: Option<SecretString>,
}

#[derive(clap::Args)]
pub struct WorkerArgs {
    /// An address for the health check and metrics [default: none]
    #[arg(long, env = "TESTDECISION_WORKER_LISTEN", value_name = "ADDR")]
    listen: Option<String>,
    #[command(flatten)]
    pub shared: Shared,
}

#[derive(clap::Args)]
pub struct Shared {
    /// Where jobs are stored: `sqlite://FILE` or `postgres://USER:PASSWORD@HOST/NAME`
    #[arg(
        long,
        env = "TESTDECISION_DATABASE_URL",
        hide_env_values = true,
        value_name = "URL"
    )]
    #[arg(default_value = "sqlite://testdecision.db")]
    database_url: SecretString,
    /// A worker that is silent for this long loses its job to another
    #[arg(
        long,
        env = "TESTDECISION_WORKER_TIMEOUT",
        value_name = "TIME",
        default_value = "20s"
    )]
    #[arg(value_parser = |text: &str| at_least(text, "3s"))]
    worker_timeout: Duration,
    /// How long finished jobs and unused environments are kept
    #[arg(
        long,
        env = "TESTDECISION_KEEP",
        value_name = "TIME",
        default_value = "14d"
    )]
    // GitHub hands out deliveries for that long, and a forgotten one would run again.
    #[arg(value_parser = |text: &str| at_least(text, "3d"))]
    keep: Duration,
    /// [default: text on a terminal, and else json]
    #[arg(
        long,
        env = "TESTDECISION_LOG_FORMAT",
        value_enum,
        value_name = "FORMAT"
    )]
    pub log_format: Option<LogFormat>,
    /// The images that a repository may name under `image`, as patterns between commas
    #[arg(long, env = "TESTDECISION_ALLOWED_IMAGES", value_name = "PATTERNS", default_value = "python:*", value_delimiter = ',', value_parser = image_pattern)]
    allowed_images: Vec<Glob>,
    /// The same for the images under `services` [default: none]
    #[arg(long, env = "TESTDECISION_ALLOWED_SERVICES", value_name = "PATTERNS", value_delimiter = ',', value_parser = image_pattern)]
    allowed_services: Vec<Glob>,
    #[command(flatten)]
    runs: Runs,
    #[command(flatten)]
    hosts: Hosts,
    #[command(flatten)]
    app: GitHubApp,
}

/// A `*` stops at a slash, so `python:*` does not take in a registry named `python`.
fn image_pattern(text: &str) -> Result<Glob, globset::Error> {
    GlobBuilder::new(text).literal_separator(true).build()
}

fn at_least(text: &str, least: &str) -> Result<Duration> {
    let time = humantime::parse_duration(text)?;
    ensure!(
        time >= humantime::parse_duration(least)?,
        "the least is {least}"
    );
    Ok(time)
}

pub fn serve(args: ServeArgs, cancel: &Cancel) -> Result<()> {
    let mut server = args.shared.server(Some(&args.listen))?;
    for kind in Kind::ALL
        .into_iter()
        .filter(|kind| server.connectors.contains_key(kind))
    {
        server.webhooks.push((kind, args.webhook(kind)?));
    }
    args.shared.hosts.check(&args.shared.app)?;
    if !args.no_worker {
        server.bot = Some(args.shared.bot(cancel)?);
    }
    server.run(cancel)
}

pub fn worker(args: WorkerArgs, cancel: &Cancel) -> Result<()> {
    let mut server = args.shared.server(args.listen.as_deref())?;
    args.shared.hosts.check(&args.shared.app)?;
    server.bot = Some(args.shared.bot(cancel)?);
    server.run(cancel)
}

impl ServeArgs {
    fn webhook(&self, kind: Kind) -> Result<Arc<dyn Webhook>> {
        let secret = |given: &Option<SecretString>| {
            let secret = given
                .clone()
                .filter(|secret| !secret.expose_secret().trim().is_empty());
            secret.with_context(|| {
                let variable = format!("TESTDECISION_{kind}_WEBHOOK_SECRET").to_uppercase();
                Problem::misuse(
                    format!("the {kind} webhook secret is empty, so anyone could sign a delivery"),
                    format!("set one in the webhook's settings and in {variable}"),
                )
            })
        };
        Ok(match kind {
            Kind::GitHub => Arc::new(github::webhook::Hook {
                secret: secret(&self.github_webhook_secret)?,
            }),
            Kind::GitLab => Arc::new(gitlab::webhook::Hook {
                secret: secret(&self.gitlab_webhook_secret)?,
            }),
            Kind::Gitea => Arc::new(gitea::webhook::Hook {
                secret: secret(&self.gitea_webhook_secret)?,
            }),
        })
    }
}

impl Shared {
    fn server(&self, listen: Option<&str>) -> Result<Server> {
        ensure!(
            self.runs.sandbox == Backend::Docker,
            Problem::misuse(
                "the server refuses `--sandbox process`: a pull request's code could read its credentials",
                "use `--sandbox docker`",
            )
        );
        Ok(Server {
            connectors: self.hosts.connectors(&self.app)?,
            listener: listen.map(crate::listen::bind).transpose()?,
            database_url: self.database_url.clone(),
            webhooks: Vec::new(),
            bot: None,
            worker_timeout: self.worker_timeout,
            keep: self.keep,
        })
    }

    /// Docker and the model are tried before the first delivery, so that a fault stops the start and not a job.
    fn bot(&self, cancel: &Cancel) -> Result<Bot> {
        sandbox::check(Backend::Docker, cancel).context(Problem::new(
            "a worker needs Docker",
            "start Docker or set DOCKER_HOST; with `serve --no-worker`, this process needs none",
        ))?;
        let Loaded { mut model, note } = load_model(
            &self.runs.model,
            self.runs.options().strategy.into(),
            cancel,
        )?;
        let allowed_images = GlobSet::new(&self.allowed_images)?;
        let allowed_services = GlobSet::new(&self.allowed_services)?;
        let time_limit = self.runs.time_limit;
        let pipeline = move |options: &Options, cancel: &Cancel| {
            let model = model.as_mut().map(|model| &mut **model as &mut dyn Model);
            let options = confined(options, &allowed_images)?;
            let change = handover::find_change(&options, time_limit)?;
            for service in change.services().values() {
                check_image(&service.image, &allowed_services, "SERVICES")?;
            }
            let mut report = handover::extend(change, &options, model, cancel)?;
            report.notes.extend(note.clone());
            Ok(report)
        };
        Ok(Bot::new(Box::new(pipeline), self.runs.options()))
    }
}

/// A repository's maintainers are not the operator. An image of their choice could be another
/// tenant's environment, and its build would see the operator's index and proxy.
fn confined(options: &Options, allowed_images: &GlobSet) -> Result<Options> {
    let mut options = options.clone();
    options.config.runtime = None;
    if let Some(image) = &options.config.image {
        check_image(image, allowed_images, "IMAGES")?;
    }
    Ok(options)
}

/// `list` ends the name of the operator's variable.
fn check_image(image: &str, allowed: &GlobSet, list: &str) -> Result<()> {
    ensure!(
        allowed.is_match(image),
        Problem::misuse(
            format!("this server does not allow the image `{image}`"),
            format!("ask its operator to add it to TESTDECISION_ALLOWED_{list}"),
        )
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_repository_picks_neither_the_runtime_nor_any_image() {
        let allowed = GlobSet::new([image_pattern("python:*").unwrap()]).unwrap();
        let with = |image: &str| {
            let mut options = Options::new("");
            (options.config.image, options.config.runtime) =
                (Some(image.into()), Some("weak".into()));
            confined(&options, &allowed).map(|options| options.config.runtime)
        };
        assert_eq!(with("python:3.13-bookworm").unwrap(), None);
        assert!(with("testdecision-env:0123").is_err() && with("python:5000/other").is_err());
    }
}
