//! Shares the budget between the targets, and runs the chosen strategy on each.

use std::cmp::Reverse;

use anyhow::Result;

use super::budget::Budget;
use super::draft::Draft;
use super::examples::Examples;
use super::executor::{Executor, Job};
use super::floor::Floor;
use super::growth::{Growth, GrowthContext};
use super::model_client::ModelClient;
use super::nearest::Nearest;
use super::offered::Offers;
use super::prepared_target::{PreparedTarget, spans};
use super::sandbox_executor::SandboxExecutor;
use super::tuning::TUNING;
use super::{Options, best, paper};
use crate::greedy::Checked;
use crate::project::{Project, advice_on_variable};
use crate::report::Strategy;
use crate::sandbox::{RunnerError, Sandbox};

/// One growth for each subject, in their order.
pub fn all(
    sandbox: &mut Sandbox,
    project: &Project,
    subjects: &[PreparedTarget],
    model: &mut ModelClient<'_>,
    offers: &Offers,
    options: &Options,
    budget: Budget,
) -> Result<Vec<Growth>> {
    let offered = |subject: &PreparedTarget| {
        Vec::from_iter(offers.all.iter().filter_map(|offer| {
            let (_, way) = offer.reached.iter().find(|(id, _)| *id == subject.id())?;
            Some((offer.case.clone()?, *way))
        }))
    };
    let (async_style, spans) = (project.async_style(), spans(subjects));
    let mut queue = Vec::from_iter(
        subjects
            .iter()
            .filter(|subject| !subject.everything().is_within(&subject.start())),
    );
    let mut growths = Vec::from_iter(subjects.iter().map(|_| Growth::default()));
    for subject in queue.extract_if(.., |subject| {
        offers.are_alone && offered(subject).is_empty()
    }) {
        growths[subject.id()].has_run = true;
        growths[subject.id()].obstacle = Some("no offered test that passes runs it".into());
    }
    queue.sort_by_key(|subject| Reverse((uncovered_changes(subject), weight(subject))));
    let planned = budget
        .left()
        .div_f64(queue.iter().copied().map(weight).sum::<usize>().max(1) as f64);
    let with_overrun = budget.part(1.0 + TUNING.least_of_plan);
    for (position, subject) in queue.iter().enumerate() {
        let share = weight(subject) as f64
            / queue[position..].iter().copied().map(weight).sum::<usize>() as f64;
        let least = planned.mul_f64(weight(subject) as f64 * TUNING.least_of_plan);
        let budget = budget.part(share).max(Budget::of(least).min(with_overrun));
        // What has been offered is measured in any case, since it is owed a verdict.
        if budget.is_spent() && offered(subject).is_empty() {
            growths[subject.id()].obstacle =
                Some("the budget ran out first; raise `--budget`".into());
            continue;
        }
        let name = subject.function().qualified_name();
        tracing::info!(
            "[{}/{}] {}::{name}",
            position + 1,
            queue.len(),
            subject.target.path
        );
        let executor = &mut SandboxExecutor::new(sandbox, subject, async_style, &spans);
        let earlier = queue[..position]
            .iter()
            .flat_map(|other| &growths[other.id()].variants);
        let earlier = Vec::from_iter(earlier.cloned());
        let grown = start_of(executor, subject, &growths, budget).and_then(|start| {
            let context = GrowthContext {
                project,
                options,
                model,
                examples: if offers.are_alone {
                    Examples::default()
                } else {
                    Examples::of(subject, project)
                },
                nearest: (options.strategy == Strategy::Best
                    && !offers.are_alone
                    && has_gap(subject, &start))
                .then(|| Nearest::of(subject, project, &earlier)),
                floor: Floor::of(subject, project),
                offered: offered(subject),
                only_offered: offers.are_alone || budget.is_spent() && !offers.all.is_empty(),
                start,
                budget,
            };
            match options.strategy {
                Strategy::Best => best::grow(executor, subject, context),
                _ => paper::grow(executor, subject, context),
            }
        });
        growths[subject.id()] = match grown {
            Ok(growth) => Growth {
                has_run: true,
                ..growth
            },
            Err(error) if error.is::<RunnerError>() => {
                tracing::warn!("Skipping {name}: {error:#}");
                Growth {
                    obstacle: Some(unrunnable(&error, project, subject)),
                    ..Growth::default()
                }
            }
            Err(error) => return Err(error),
        };
    }
    Ok(growths)
}

fn unrunnable(error: &anyhow::Error, project: &Project, subject: &PreparedTarget) -> String {
    let reason = format!("it cannot be run in the sandbox: {error:#}");
    if let Some(advice) = advice_on_variable(&reason) {
        return format!("{reason}. {advice}");
    }
    if !reason.contains("No module named") {
        return reason;
    }
    let setup = project.setup_with_placeholder(std::slice::from_ref(&subject.target));
    format!(
        "{reason}. To install that, add this to .testdecision.yml with the name of its package for PACKAGE: `{setup}`"
    )
}

fn uncovered_changes(subject: &PreparedTarget) -> usize {
    subject
        .changed_statements()
        .difference_count(&subject.before.lines)
}

fn has_gap(subject: &PreparedTarget, state: &Checked) -> bool {
    let left = subject.everything().gain_over(state);
    left.lines + left.branches > 0
}

/// A target that leaves only mutants to kill gets the least time.
fn weight(subject: &PreparedTarget) -> usize {
    let uncovered = subject.uncovered_lines(&subject.before).len();
    let lines = uncovered + uncovered_changes(subject);
    1 + 5 * usize::from(uncovered > 0) + (lines / 2).min(TUNING.max_target_weight)
}

/// Tests that were chosen for other targets may check this one too.
fn start_of(
    executor: &mut dyn Executor,
    subject: &PreparedTarget,
    growths: &[Growth],
    budget: Budget,
) -> Result<Checked> {
    let start = subject.start();
    let tests = growths
        .iter()
        .flat_map(|growth| &growth.tests)
        .filter(|test| test.reached.contains(&subject.id()));
    let job = Job {
        mutants: subject.live_mutants(&start),
        mutant_budget: Some(budget.part(TUNING.shares.confirming_mutants)),
        ..Job::isolated()
    };
    let runs = executor.run(
        &Vec::from_iter(tests.map(|test| Draft::Finished(&test.body))),
        &job,
    )?;
    let passed = runs.iter().filter(|run| run.trial.outcome.is_testable());
    Ok(start.with(&Vec::from_iter(
        passed.map(|run| subject.checked(&run.trial)),
    )))
}
