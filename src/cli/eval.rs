//! `testdecision eval`.

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::{Subcommand, value_parser};

use super::models::load_model;
use crate::cancel::Cancel;
use crate::error::Problem;
use crate::eval::{self, Comparison, Plan};
use crate::extend::{DEFAULT_STEPS, Method};
use crate::model::{Model, ModelOptions};
use crate::tasks::{self, TaskEnvironment};

/// With the start of the sandbox and the gates, a task then takes up to about ten seconds.
const SEARCH_BUDGET: Duration = Duration::from_secs(6);
const MODEL_BUDGET: Duration = Duration::from_secs(300);

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true, arg_required_else_help = true)]
pub struct Args {
    #[command(subcommand)]
    command: Option<Command>,
    // `run` is the default, so its arguments are accepted here too.
    #[command(flatten)]
    paths: Option<Paths>,
    #[command(flatten)]
    flags: Flags,
}

#[derive(Subcommand)]
enum Command {
    /// Run the tasks, or resume a run (the default)
    Run {
        #[command(flatten)]
        paths: Paths,
        #[command(flatten)]
        flags: Box<Flags>,
    },
    /// Run what the paper's tables need, and print them with the paper's figures
    Tables(Box<super::tables::Args>),
    /// Compare two runs on the tasks that they share, with a Wilcoxon signed-rank test
    Compare {
        /// The output folder of the first run
        a: PathBuf,
        /// The output folder of the second run
        b: PathBuf,
        /// Draw both runs' coverage at k into this file
        #[arg(long, value_name = "FILE")]
        svg: Option<PathBuf>,
    },
}

#[derive(clap::Args)]
struct Paths {
    /// A task file of ULT, TestEval or HumanEvalFix, or LiveCodeBench's submissions
    tasks: PathBuf,
    /// The folder for tests, reports and results
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
}

#[derive(clap::Args)]
struct Flags {
    /// How the tests are proposed and chosen
    #[arg(long, value_enum, default_value_t)]
    strategy: Method,
    #[command(flatten)]
    model: ModelOptions,
    /// The most tests for one task
    #[arg(long, value_name = "K", default_value_t = DEFAULT_STEPS, value_parser = value_parser!(u32).range(1..=1000))]
    steps: u32,
    /// Run each task this many times, with the seeds 0, 1, ...
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u64).range(1..=1000))]
    seeds: u64,
    /// Time for generation on one task [default: 5m, or 6s with `--model none`]
    #[arg(long, value_name = "TIME", value_parser = super::extend::parse_budget)]
    budget: Option<Duration>,
    #[command(flatten)]
    workplace: TaskEnvironment,
    /// Tasks to run at a time
    #[arg(long, value_name = "N", default_value = "1")]
    jobs: NonZeroUsize,
    /// Run a fixed sample of this many tasks
    #[arg(long, value_name = "N")]
    sample: Option<NonZeroUsize>,
    /// Run only the tasks with these ids, separated by commas
    #[arg(long, value_name = "IDS", value_delimiter = ',')]
    only: Vec<String>,
}

pub fn run(args: Args, cancel: &Cancel) -> Result<()> {
    match args.command {
        Some(Command::Compare { a, b, svg }) => compare(&a, &b, svg.as_deref()),
        Some(Command::Tables(args)) => super::tables::run(*args, cancel),
        Some(Command::Run { paths, flags }) => run_tasks(paths, &flags, cancel),
        None => run_tasks(args.paths.context("no task file")?, &args.flags, cancel),
    }
}

fn run_tasks(paths: Paths, flags: &Flags, cancel: &Cancel) -> Result<()> {
    let sample = flags.sample.map(NonZeroUsize::get);
    let tasks = eval::select(tasks::read_tasks(&paths.tasks)?, &flags.only, sample)?;
    let mut model = load_model(&flags.model, flags.strategy, cancel)?.model;
    let default_budget = model.as_ref().map_or(SEARCH_BUDGET, |_| MODEL_BUDGET);
    let plan = Plan {
        tasks,
        out: paths.out,
        strategy: flags.strategy.strategy(),
        steps: flags.steps,
        seeds: flags.seeds,
        budget: flags.budget.unwrap_or(default_budget),
        workplace: flags.workplace.clone(),
        jobs: flags.jobs.get(),
    };
    let model = model.as_mut().map(|model| &mut **model as &mut dyn Model);
    let summary = eval::run_method(&plan, flags.strategy, model, cancel)?;
    print!("{summary}");
    ensure!(
        summary.errors < summary.attempts,
        Problem::new(
            "every task ended in an error",
            "fix the cause that the warnings give, and repeat the command",
        )
    );
    Ok(())
}

fn compare(a: &Path, b: &Path, svg: Option<&Path>) -> Result<()> {
    let comparison = Comparison::load(a, b)?;
    print!("{comparison}");
    if let Some(path) = svg {
        std::fs::write(path, comparison.svg()?)
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(())
}
