//! `testdecision eval tables`.

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::extend::parse_budget;
use super::output;
use crate::cancel::Cancel;
use crate::error::Problem;
use crate::eval::tables::{Benchmark, Weights};
use crate::eval::{self, Plan};
use crate::extend::DEFAULT_STEPS;
use crate::model::{self, ModelOptions};
use crate::tasks::{self, TaskEnvironment};

#[derive(clap::Args)]
pub struct Args {
    /// Task files. One whose tasks have bugs gives the table on bug detection, and any other the rest
    #[arg(required = true)]
    tasks: Vec<PathBuf>,
    /// The folder for the runs and for tables.md. A stopped command resumes there
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    #[command(flatten)]
    model: ModelOptions,
    /// The same model after training with GRPO
    #[arg(long, value_name = "MODEL")]
    tuned: Option<String>,
    /// The same model after SFT alone
    #[arg(long, value_name = "MODEL")]
    sft: Option<String>,
    /// The same model after training with the recipe `testctrl`
    #[arg(long, value_name = "MODEL")]
    testctrl: Option<String>,
    /// Time for generation on one task
    #[arg(long, value_name = "TIME", default_value = "5m", value_parser = parse_budget)]
    budget: Duration,
    /// Tasks to run at a time
    #[arg(long, value_name = "N", default_value = "1")]
    jobs: NonZeroUsize,
    /// Run a fixed sample of this many tasks of each file
    #[arg(long, value_name = "N")]
    sample: Option<NonZeroUsize>,
    #[command(flatten)]
    workplace: TaskEnvironment,
}

pub fn run(args: Args, cancel: &Cancel) -> Result<()> {
    let mut benchmarks: Vec<(Benchmark, _)> = Vec::new();
    for path in &args.tasks {
        let tasks = eval::select(
            tasks::read_tasks(path)?,
            &[],
            args.sample.map(NonZeroUsize::get),
        )?;
        let name = path
            .canonicalize()?
            .file_stem()
            .unwrap_or_default()
            .display()
            .to_string();
        ensure!(
            benchmarks.iter().all(|(other, _)| other.name != name),
            Problem::misuse(format!("two task files are called {name}"), "rename one")
        );
        let benchmark = Benchmark {
            out: args.out.join(&name),
            has_bugs: tasks.iter().any(|task| !task.buggy_modules.is_empty()),
            name,
        };
        benchmarks.push((benchmark, tasks));
    }
    let base = Some(args.model.model.clone());
    for (weights, name) in Weights::ALL
        .into_iter()
        .zip([base, args.tuned, args.sft, args.testctrl])
    {
        let Some(model) = name else {
            continue;
        };
        let options = ModelOptions {
            model,
            model_name: args
                .model
                .model_name
                .clone()
                .filter(|_| weights == Weights::Base),
            ..args.model.clone()
        };
        let mut model = model::load(&options, cancel)?.context(Problem::misuse(
            "the paper's methods need a model",
            format!("name one with --{}", weights.flag()),
        ))?;
        for (benchmark, tasks) in &benchmarks {
            for method in benchmark.methods(weights) {
                let plan = Plan {
                    tasks: tasks.clone(),
                    out: benchmark.folder(weights, method),
                    strategy: method.strategy(),
                    steps: DEFAULT_STEPS,
                    seeds: 1,
                    budget: args.budget,
                    workplace: args.workplace.clone(),
                    jobs: args.jobs.get(),
                };
                tracing::info!("Running {}", plan.out.display());
                eval::run_method(&plan, method, Some(&mut *model), cancel)?;
            }
        }
    }
    let mut text =
        "Percentages. Those in parentheses are the paper's, for Qwen2.5-Coder-7B.\n\n".to_owned();
    for (benchmark, _) in &benchmarks {
        text += &benchmark.tables()?;
    }
    output::Pending::at(&args.out.join("tables.md"))?.replace_with(text.as_bytes())?;
    output::print(&text)
}
