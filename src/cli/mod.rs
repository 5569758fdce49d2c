//! Arguments, progress and exit codes.

mod access;
#[cfg(feature = "local-model")]
mod check_gpu;
mod checklist;
mod ci;
#[cfg(feature = "server")]
mod create_app;
mod doctor;
#[cfg(feature = "research")]
mod eval;
#[cfg(feature = "local-model")]
mod example;
mod extend;
mod init;
#[cfg(all(
    test,
    feature = "local-model",
    feature = "server",
    feature = "research"
))]
mod interface;
mod logging;
mod models;
mod originals;
mod output;
mod publish;
mod runs;
#[cfg(feature = "server")]
mod serve;
mod summary;
#[cfg(feature = "research")]
mod tables;
mod targets;
#[cfg(feature = "research")]
mod training;

use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::{CommandFactory, Parser, Subcommand};

use self::logging::LogFormat;
use crate::cancel::Cancel;
use crate::error::{self, Problem};

const COULD_NOT_FINISH: u8 = 1;
const MISUSE: u8 = 2;
const BELOW_THRESHOLD: u8 = 3;

#[derive(Parser)]
#[command(version, about)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Write tests for the functions that a change touches
    Extend(extend::Args),
    /// List the functions that a change touches, without running any of the project's code
    Targets(targets::Args),
    /// Post a report to a pull request: one comment, and one follow-up with the tests
    Publish(publish::Args),
    /// Do the bot's work inside a job of GitHub Actions or GitLab CI
    Ci(ci::Args),
    /// Run the bot: answer the webhooks of GitHub, GitLab or Gitea with tests and a comment
    #[cfg(feature = "server")]
    Serve(serve::ServeArgs),
    /// Do the runs that `serve` has queued
    #[cfg(feature = "server")]
    Worker(serve::WorkerArgs),
    /// Create a GitHub App for `serve`, and store its key
    #[cfg(feature = "server")]
    CreateApp(create_app::Args),
    /// Measure the generated suites on benchmark tasks, or compare two such runs
    #[cfg(feature = "research")]
    Eval(eval::Args),
    /// Make a training set from benchmark tasks or from a project's own functions
    #[cfg(feature = "research")]
    Dataset(training::DatasetArgs),
    /// Answer a trainer's requests for rewards
    #[cfg(feature = "research")]
    RewardServer(training::RewardArgs),
    /// Write a settings file and a GitHub workflow for a project
    Init(init::Args),
    /// Check that this machine and a project are ready, and say how to fix what is not
    Doctor(doctor::Args),
    /// Check the engine on a GPU against Hugging Face Transformers, and measure both
    #[cfg(feature = "local-model")]
    CheckGpu(check_gpu::Args),
    /// Print a script that completes commands and flags in a shell
    Completions { shell: clap_complete::Shell },
}

pub fn main() -> ExitCode {
    let cli = Cli::parse();
    logging::start(match &cli.command {
        #[cfg(feature = "server")]
        Command::Serve(args) => LogFormat::for_service(args.shared.log_format),
        #[cfg(feature = "server")]
        Command::Worker(args) => LogFormat::for_service(args.shared.log_format),
        _ => LogFormat::Text,
    });
    match run(cli.command) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if error.is::<extend::BelowThreshold>() => {
            eprintln!("{error}");
            ExitCode::from(BELOW_THRESHOLD)
        }
        Err(error) => {
            eprintln!("error: {}", output::plain(&error::describe(&error)));
            let is_misuse = Problem::within(&error).is_some_and(|problem| problem.is_misuse);
            ExitCode::from(if is_misuse { MISUSE } else { COULD_NOT_FINISH })
        }
    }
}

fn run(command: Command) -> Result<()> {
    let cancel = cancel_on_signal()?;
    match command {
        Command::Extend(args) => extend::run(args, &cancel),
        Command::Targets(args) => targets::run(args),
        Command::Publish(args) => publish::run(args, &cancel),
        #[cfg(feature = "server")]
        Command::Serve(args) => serve::serve(args, &cancel),
        #[cfg(feature = "server")]
        Command::Worker(args) => serve::worker(args, &cancel),
        #[cfg(feature = "server")]
        Command::CreateApp(args) => create_app::run(args, &cancel),
        Command::Ci(args) => ci::run(args, &cancel),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "testdecision", &mut script);
            output::print(&String::from_utf8(script)?)
        }
        #[cfg(feature = "research")]
        Command::Eval(args) => eval::run(args, &cancel),
        #[cfg(feature = "research")]
        Command::Dataset(args) => training::dataset(args, &cancel),
        #[cfg(feature = "research")]
        Command::RewardServer(args) => training::reward_server(args, &cancel),
        Command::Init(args) => init::run(args),
        Command::Doctor(args) => doctor::run(args, &cancel),
        #[cfg(feature = "local-model")]
        Command::CheckGpu(args) => check_gpu::run(args, &cancel),
    }
}

/// The first Ctrl-C or SIGTERM asks the run to unwind and clean up; the second ends it at once.
fn cancel_on_signal() -> Result<Cancel> {
    use tokio::signal::unix::{SignalKind, signal};

    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_io()
        .build()?;
    let (mut interrupt, mut terminate) = runtime
        .block_on(async {
            anyhow::Ok((
                signal(SignalKind::interrupt())?,
                signal(SignalKind::terminate())?,
            ))
        })
        .context("cannot listen for signals")?;
    let cancel = Cancel::default();
    let on_signal = cancel.clone();
    std::thread::spawn(move || {
        let mut wait = || {
            runtime.block_on(async {
                tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
            });
        };
        wait();
        on_signal.cancel();
        wait();
        std::process::exit(COULD_NOT_FINISH.into());
    });
    Ok(cancel)
}
