//! `testdecision serve`.

use std::net::TcpListener;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use secrecy::{ExposeSecret, SecretString};

use crate::bot::Bot;
use crate::cancel::Cancel;
use crate::error::Problem;
use crate::extend::{self, DEFAULT_STEPS, Options};
use crate::forge::github::{ApiUrl, App};
use crate::model::{self, Model, ModelOptions};
use crate::report::Strategy;
use crate::sandbox::Backend;
use crate::server::{MemoryQueue, Server};

#[derive(clap::Args)]
pub struct Args {
    /// The address for webhooks and the health check
    #[arg(long, env = "TESTDECISION_LISTEN", value_name = "ADDR")]
    #[arg(default_value = "127.0.0.1:8080")]
    listen: String,
    /// The GitHub App's id
    #[arg(long, env = "TESTDECISION_GITHUB_APP_ID", value_name = "ID")]
    github_app_id: u64,
    /// The App's private key, a .pem file
    #[arg(
        long,
        env = "TESTDECISION_GITHUB_PRIVATE_KEY_FILE",
        value_name = "FILE"
    )]
    github_private_key_file: PathBuf,
    /// The App's webhook secret. Prefer the variable: other users can see a flag
    #[arg(
        long,
        env = "TESTDECISION_GITHUB_WEBHOOK_SECRET",
        hide_env_values = true
    )]
    #[arg(value_name = "SECRET")]
    github_webhook_secret: SecretString,
    /// For GitHub Enterprise Server, `https://HOST/api/v3`
    #[arg(long, env = "TESTDECISION_GITHUB_API_URL", value_name = "URL")]
    #[arg(default_value = ApiUrl::GITHUB_COM)]
    github_api_url: ApiUrl,
    #[command(flatten)]
    model: ModelOptions,
    /// How tests are proposed and chosen
    #[arg(long, env = "TESTDECISION_STRATEGY", value_enum, default_value_t)]
    strategy: Strategy,
    /// The most tests for one function
    #[arg(long, env = "TESTDECISION_STEPS", value_name = "K")]
    #[arg(default_value_t = DEFAULT_STEPS, value_parser = clap::value_parser!(u32).range(1..))]
    steps: u32,
    /// Time for generation in one run
    #[arg(long, env = "TESTDECISION_BUDGET", value_name = "TIME")]
    #[arg(default_value = "10m", value_parser = humantime::parse_duration)]
    budget: Duration,
    /// Only `docker` is accepted
    #[arg(long, env = "TESTDECISION_SANDBOX", value_enum, default_value_t)]
    #[arg(hide_possible_values = true)]
    sandbox: Backend,
}

pub fn run(args: Args, cancel: &Cancel) -> Result<()> {
    if args.sandbox == Backend::Process {
        return Err(Problem::misuse(
            "the server refuses `--sandbox process`: a pull request's code could read the App's key",
            "use `--sandbox docker`",
        )
        .into());
    }
    if args.github_webhook_secret.expose_secret().trim().is_empty() {
        return Err(Problem::misuse(
            "the webhook secret is empty, so anyone could sign a delivery",
            "set one in the App's settings and in TESTDECISION_GITHUB_WEBHOOK_SECRET",
        )
        .into());
    }
    let app = App::new(
        args.github_api_url,
        args.github_app_id,
        &args.github_private_key_file,
    )?;
    let listener = TcpListener::bind(&args.listen).with_context(|| {
        Problem::misuse(
            format!("cannot listen on {}", args.listen),
            "give --listen a free address and port, such as 127.0.0.1:8080",
        )
    })?;
    // Loaded before the first delivery, so that a wrong model stops the start and not a job.
    let mut model = model::load(&args.model, cancel)?;
    let bot = Bot {
        connector: Box::new(app),
        pipeline: Box::new(move |options, cancel| {
            let model = model.as_mut().map(|model| &mut **model as &mut dyn Model);
            extend::extend(options, model, cancel)
        }),
        options: Options {
            strategy: args.strategy,
            steps: args.steps,
            budget: args.budget,
            sandbox: args.sandbox,
            ..Options::new(PathBuf::new())
        },
    };
    let server = Server {
        listener,
        github_secret: args.github_webhook_secret,
        queue: Arc::new(MemoryQueue::default()),
        bot,
    };
    server.run(cancel)
}
