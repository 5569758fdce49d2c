//! `testdecision extend`.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use clap::{ValueEnum, value_parser};

use super::models::{Loaded, load_model};
use super::targets::Checkout;
use super::{originals, output, summary};
use crate::bot::{self, Detailed};
use crate::cancel::Cancel;
use crate::config::{Placement, Settings};
use crate::error::Problem;
use crate::extend::{self, Change, DEFAULT_STEPS, EarlierRun, Method, Options, TargetSpec};
use crate::model::ModelOptions;
use crate::report::{Report, Strategy};
use crate::sandbox::{self, Backend};

#[derive(clap::Args)]
#[command(args_override_self = true)]
pub struct Args {
    #[command(flatten)]
    checkout: Checkout,
    /// Test this file, class or function instead of what has changed; needs no git
    #[arg(long = "target", value_name = "FILE[::QUALNAME]")]
    targets: Vec<TargetSpec>,
    #[command(flatten)]
    model: ModelOptions,
    /// How the tests are proposed and chosen
    #[arg(long, default_value = "best", value_parser = strategies())]
    strategy: Strategy,
    /// Offer the tests of this pytest file, or of a folder that is laid out like the project
    #[arg(long, value_name = "PATH")]
    candidates: Vec<PathBuf>,
    /// Choose among the offered tests alone, with no search and no model
    #[arg(long, requires = "candidates")]
    only_candidates: bool,
    /// Write only the model's tests, with no search and no findings
    #[arg(long, conflicts_with_all = ["strategy", "only_candidates"])]
    no_search: bool,
    /// The report on an earlier commit of this change; functions that are as they were keep its tests
    #[arg(long, value_name = "FILE", conflicts_with = "candidates")]
    earlier: Option<PathBuf>,
    /// Whether tests go into new files, or into those where they belong [default: new, unless the settings say otherwise]
    #[arg(long, value_enum)]
    placement: Option<Placement>,
    /// A file with the pull request's title and text, which tell what is meant to change [default: the commits' messages]
    #[arg(long, value_name = "FILE")]
    description: Option<PathBuf>,
    /// The most tests for one function
    #[arg(long, value_name = "K", default_value_t = DEFAULT_STEPS, value_parser = value_parser!(u32).range(1..=1000))]
    steps: u32,
    /// Fixes the search and the model's samples
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// Time for generation over all functions; what is done by then is kept
    #[arg(long, value_name = "TIME", default_value = "10m", value_parser = parse_budget)]
    budget: Duration,
    /// Time for the whole run, with the install and the gates; what is proven by then is kept
    #[arg(long, value_name = "TIME", value_parser = parse_time_limit)]
    time_limit: Option<Duration>,
    /// Where the project's code runs
    #[arg(long, value_enum, default_value_t)]
    sandbox: Backend,
    /// The Docker runtime for the sandbox, such as gVisor's `runsc`
    #[arg(long, env = "TESTDECISION_RUNTIME", value_name = "NAME")]
    runtime: Option<String>,
    /// Save the JSON report here
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    /// Write no test into the project
    #[arg(long)]
    dry_run: bool,
    /// Exit with 3 if the functions' line coverage ends below this
    #[arg(long, value_name = "PERCENT", value_parser = parse_percent)]
    fail_under: Option<f64>,
}

#[derive(Debug, thiserror::Error)]
#[error("line coverage of {0:.1}% is below the {1}% that --fail-under asks for")]
pub struct BelowThreshold(f64, f64);

/// The other strategies are baselines, which only `eval` has a use for.
pub fn strategies() -> impl TypedValueParser<Value = Strategy> {
    let offered: Vec<PossibleValue> = [Strategy::Best, Strategy::Paper]
        .iter()
        .filter_map(ValueEnum::to_possible_value)
        .collect();
    PossibleValuesParser::new(offered).try_map(|name| Strategy::from_str(&name, false))
}

pub fn parse_budget(text: &str) -> Result<Duration, String> {
    let budget = humantime::parse_duration(text)
        .map_err(|error| format!("{error}; write it like 90s or 10m"))?;
    let limit = humantime::format_duration(extend::MAX_BUDGET);
    Some(budget)
        .filter(|budget| *budget <= extend::MAX_BUDGET)
        .ok_or(format!("the most is {limit}"))
}

pub fn parse_time_limit(text: &str) -> Result<Duration, String> {
    let limit = Some(parse_budget(text)?).filter(|limit| !limit.is_zero());
    limit.ok_or("no run ends in no time; leave it out to have no limit".into())
}

pub fn parse_percent(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|percent| (0.0..=100.0).contains(percent))
        .ok_or("expected a number from 0 to 100")
}

pub fn run(args: Args, cancel: &Cancel) -> Result<()> {
    let deadline = args.time_limit.map(|limit| Instant::now() + limit);
    let settings = Settings::load(&args.checkout.dir)?;
    let placement = args.placement.unwrap_or(settings.placement);
    let (max_tokens, services) = (settings.max_tokens, settings.services.clone());
    let options = Options {
        base: args.checkout.base,
        targets: args.targets,
        strategy: args.strategy,
        steps: args.steps,
        seed: args.seed,
        budget: args.budget,
        sandbox: args.sandbox,
        runtime: args.runtime,
        config: settings.into(),
        ..Options::new(&args.checkout.dir)
    };
    // All that can fail quickly does so before a model is downloaded.
    let report_file = args
        .report
        .as_deref()
        .map(output::Pending::at)
        .transpose()?;
    let mut change = Change::find(&options)?;
    (change.placement, change.max_tokens) = (placement, max_tokens);
    change.deadline = deadline;
    change.method = args.no_search.then_some(Method::NoSearch);
    let earlier = args
        .earlier
        .as_deref()
        .map(bot::read_detailed)
        .transpose()?;
    change.earlier = earlier.map(|Detailed { report, details }| EarlierRun { report, details });
    change.set_services(services);
    change.description = args
        .description
        .as_deref()
        .map(read_description)
        .transpose()?;
    ensure!(
        options.strategy == Strategy::Best || args.candidates.is_empty(),
        Problem::misuse(
            "`--strategy paper` takes no offered tests",
            "leave out `--strategy` or `--candidates`"
        )
    );
    let mut offers = change.read_offers(&args.candidates)?;
    offers.are_alone = args.only_candidates;
    let mut loaded = Loaded::default();
    if !change.targets.found.is_empty() {
        let method = change.method.unwrap_or(options.strategy.into());
        ensure!(
            method == Method::Best || args.model.model != "none",
            Problem::misuse(
                "`--strategy paper` and `--no-search` take their tests from a model",
                "leave out `--model none`"
            )
        );
        sandbox::check(options.sandbox, cancel)?;
        if !args.only_candidates {
            loaded = load_model(&args.model, method, cancel)?;
        }
    }
    let mut whole = extend::extend_with_offers(
        change,
        offers,
        &options,
        loaded.model.as_mut().map(|model| &mut **model as _),
        cancel,
    )?;
    whole.report.notes.extend(loaded.note);

    cancel.check()?;
    let report = &whole.report;
    if let Some(file) = report_file {
        let mut stored = whole.to_json();
        stored["originals"] = serde_json::json!(originals::in_project(report, &options.dir, ""));
        file.replace_with(&serde_json::to_vec_pretty(&stored)?)?;
    }
    if !args.dry_run {
        output::write_tests(&args.checkout.dir, &report.files, placement)?;
    }
    output::print(&summary::render(&whole, args.dry_run))?;
    check_threshold(report, args.fail_under)
}

fn read_description(path: &Path) -> Result<String> {
    let text = std::fs::read(path).with_context(|| {
        Problem::misuse(
            format!("cannot read the description {}", path.display()),
            "give `--description` a file that holds the pull request's title and text",
        )
    })?;
    Ok(String::from_utf8_lossy(&text).into_owned())
}

pub fn check_threshold(report: &Report, fail_under: Option<f64>) -> Result<()> {
    let covered = report.total(|target| target.lines).percent_after();
    match fail_under {
        Some(threshold) if covered < threshold => Err(BelowThreshold(covered, threshold).into()),
        _ => Ok(()),
    }
}
