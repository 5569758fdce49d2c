//! `testdecision dataset` and `testdecision reward-server`.

use std::collections::HashSet;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use secrecy::{ExposeSecret, SecretString};

use super::extend::{parse_budget, strategies};
use super::models::load_model;
use super::output;
use crate::cancel::Cancel;
use crate::error::Problem;
use crate::extend::Options;
use crate::listen;
use crate::model::ModelOptions;
use crate::report::Strategy;
use crate::tasks::{self, Task, TaskEnvironment};
use crate::training::{self, Plan, Reward, Wording, project_dataset, reward_server};

const SEARCH_BUDGET: Duration = Duration::from_secs(3);
const MODEL_BUDGET: Duration = Duration::from_secs(300);

#[derive(clap::Args)]
pub struct DatasetArgs {
    /// ULT or TestEval task files, or the roots of Python projects
    #[arg(required = true)]
    tasks: Vec<PathBuf>,
    /// The folder for the dataset. A run that was stopped resumes there
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    #[command(flatten)]
    model: ModelOptions,
    /// Where candidates come from: search with the model's help, or only the model's samples
    #[arg(long, default_value = "best", value_parser = strategies())]
    strategy: Strategy,
    /// What the model is trained to answer
    #[arg(long, value_enum, default_value = "paper")]
    prompt: Prompt,
    /// With `--prompt best`, the most functions of one project
    #[arg(long, value_name = "N", default_value = "100")]
    functions: NonZeroUsize,
    /// The most candidates for one task
    #[arg(long, value_name = "N", default_value_t = 20, value_parser = clap::value_parser!(u32).range(1..=200))]
    candidates: u32,
    /// Fixes the split, the search and the model's samples
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// Time for one task's candidates [default: 5m, or 3s with `--model none`]
    #[arg(long, value_name = "TIME", value_parser = parse_budget)]
    budget: Option<Duration>,
    /// Tasks at a time [default: 1, or one for each core with `--model none`]
    #[arg(long, value_name = "N")]
    jobs: Option<NonZeroUsize>,
    #[command(flatten)]
    workplace: TaskEnvironment,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Prompt {
    /// The paper's: a lone function, with its uncovered lines marked
    Paper,
    /// That without the marks
    Unmarked,
    /// That without the marks, and with a plan before the test; its reward ignores the state
    Reasoning,
    /// The one that `extend` sends to a capable model, in the real project
    Best,
}

#[derive(clap::Args)]
pub struct RewardArgs {
    /// The root of a project that `dataset --prompt best` was given
    #[arg(long = "project", value_name = "DIR")]
    projects: Vec<PathBuf>,
    /// The address for `POST /rewards`. Any but loopback needs a token
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8000")]
    listen: String,
    /// What clients must send as a bearer token. Prefer the variable: other users can see a flag
    #[arg(long, env = "TESTDECISION_REWARD_TOKEN", hide_env_values = true)]
    token: Option<SecretString>,
    /// What a test is paid for
    #[arg(long, value_enum, default_value_t)]
    reward: Reward,
    /// How many sandboxes are kept warm [default: one for each core]
    #[arg(long, value_name = "N")]
    sandboxes: Option<NonZeroUsize>,
    /// Stop when standard input closes, as it does when the program that started this one dies
    #[arg(long)]
    until_input_closes: bool,
    #[command(flatten)]
    workplace: TaskEnvironment,
}

fn or_cores(given: Option<NonZeroUsize>) -> usize {
    given
        .or(std::thread::available_parallelism().ok())
        .map_or(1, NonZeroUsize::get)
}

pub fn dataset(args: DatasetArgs, cancel: &Cancel) -> Result<()> {
    ensure!(
        args.strategy == Strategy::Best || args.model.model != "none",
        Problem::misuse(
            "`--strategy paper` takes its tests from a model",
            "leave out `--model none`"
        )
    );
    let wording = match args.prompt {
        Prompt::Paper => Wording::Marked,
        Prompt::Unmarked => Wording::Unmarked,
        Prompt::Reasoning => Wording::Reasoning,
        Prompt::Best => return dataset_of_projects(args, cancel),
    };
    let tasks = read(&args.tasks)?;
    let mut model = load_model(&args.model, args.strategy.into(), cancel)?.model;
    let plan = Plan {
        tasks,
        out: args.out,
        strategy: args.strategy,
        candidates: args.candidates,
        seed: args.seed,
        budget: args.budget.unwrap_or(if model.is_some() {
            MODEL_BUDGET
        } else {
            SEARCH_BUDGET
        }),
        workplace: args.workplace,
        jobs: or_cores(args.jobs.or(model.as_ref().map(|_| NonZeroUsize::MIN))),
    };
    let summary = training::build_with(
        &plan,
        wording,
        model.as_mut().map(|model| &mut **model as _),
        cancel,
    )?;
    for (name, side) in [("train", &summary.train), ("test", &summary.test)] {
        let dropped = side
            .dropped
            .iter()
            .map(|(reason, tasks)| format!("; {} {reason}", tasks.len()));
        let dropped = String::from_iter(dropped);
        output::print(&format!(
            "{name}: {} states from {} of {} tasks{dropped}\n",
            side.states, side.kept, side.tasks
        ))?;
    }
    output::print(&format!(
        "{} names each dropped task.\n",
        plan.out.join("summary.json").display()
    ))
}

fn dataset_of_projects(args: DatasetArgs, cancel: &Cancel) -> Result<()> {
    let mut model = load_model(&args.model, args.strategy.into(), cancel)?.model;
    let (_folder, options) = args.workplace.project("")?;
    let plan = project_dataset::Plan {
        roots: args.tasks,
        out: args.out,
        functions: args.functions.get(),
        options: Options {
            seed: args.seed,
            budget: args.budget.unwrap_or(MODEL_BUDGET),
            ..options
        },
    };
    let model = model.as_mut().map(|model| &mut **model as _);
    let summary = project_dataset::build(&plan, model, cancel)?;
    let (train, test) = (&summary["train"], &summary["test"]);
    output::print(&format!(
        "train: {} prompts, {} of them with a reply to learn from\ntest: {} prompts\n",
        train["states"], train["kept"], test["states"]
    ))
}

/// Benchmarks number their tasks alike, so with several files an id starts with its file's name.
fn read(paths: &[PathBuf]) -> Result<Vec<Task>> {
    let mut all = Vec::new();
    for path in paths {
        let mut tasks = if path.is_dir() {
            tasks::tasks_in(path)?
        } else {
            tasks::read_tasks(path)?
        };
        if let Some(name) = path
            .file_stem()
            .filter(|_| paths.len() > 1 && !path.is_dir())
        {
            tasks
                .iter_mut()
                .for_each(|task| task.id = format!("{}/{}", name.display(), task.id));
        }
        all.extend(tasks);
    }
    let mut seen = HashSet::new();
    if let Some(task) = all.iter().find(|task| !seen.insert(&task.id)) {
        bail!(Problem::misuse(
            format!("two tasks have the id {:?}", task.id),
            "give each file or project once, and under a name of its own"
        ));
    }
    Ok(all)
}

pub fn reward_server(args: RewardArgs, cancel: &Cancel) -> Result<()> {
    if args.until_input_closes {
        let cancel = cancel.clone();
        std::thread::spawn(move || {
            std::io::copy(&mut std::io::stdin(), &mut std::io::sink()).ok();
            cancel.cancel();
        });
    }
    let settings = reward_server::Settings {
        listener: listen::bind(&args.listen)?,
        token: args
            .token
            .filter(|token| !token.expose_secret().trim().is_empty()),
        reward: args.reward,
        sandboxes: or_cores(args.sandboxes),
        workplace: args.workplace,
    };
    reward_server::serve_projects(settings, &args.projects, cancel)
}
