//! Shares the budget between the targets, and runs the chosen strategy on each.

use std::cmp::Reverse;
use std::time::Instant;

use anyhow::Result;

use super::examples::Examples;
use super::executor::Executor;
use super::growth::{Growth, GrowthContext};
use super::model_proposer::ModelProposer;
use super::pool::Candidates;
use super::prepared_target::PreparedTarget;
use super::{Options, findings, paper};
use crate::greedy::{Checked, Suite, Utility};
use crate::project::Project;
use crate::propose::prompt::{Feedback, Prompt};
use crate::report::{Origin, Strategy};
use crate::sandbox::{RunnerError, Sandbox};

/// The design's G: replies that share one reading of the prompt.
const SAMPLES: usize = 4;
const MAX_FRUITLESS_ROUNDS: u32 = 2;
const MAX_WEIGHT: usize = 10;
/// Of a target's time, when the base commit's version has to run as well.
const SHARE_BEFORE_FINDINGS: f64 = 0.85;
const SHARE_BEFORE_SIMPLIFYING: f64 = 0.75;

/// One growth for each subject, in their order.
pub fn all(
    sandbox: &mut Sandbox,
    project: &Project,
    subjects: &[PreparedTarget],
    proposer: &mut ModelProposer<'_>,
    options: &Options,
    deadline: Instant,
) -> Result<Vec<Growth>> {
    let mut queue = Vec::from_iter(
        subjects
            .iter()
            .filter(|subject| !subject.everything().is_within(&subject.start())),
    );
    queue.sort_by_key(|subject| Reverse((uncovered_changes(subject), weight(subject))));
    let mut growths = Vec::from_iter(subjects.iter().map(|_| Growth::default()));
    for (position, subject) in queue.iter().enumerate() {
        let now = Instant::now();
        if now >= deadline {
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
        let share = weight(subject) as f64
            / queue[position..].iter().copied().map(weight).sum::<usize>() as f64;
        let mut executor = Executor::new(sandbox, subject);
        let grown = start_of(&mut executor, &growths).and_then(|start| {
            let examples = Examples::of(subject, project);
            let context = GrowthContext {
                project,
                options,
                proposer,
                examples,
                start,
                deadline: now + (deadline - now).mul_f64(share),
            };
            match options.strategy {
                Strategy::Best => best(executor, context),
                _ => paper::grow(executor, context),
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

/// A target that leaves only mutants to kill gets the least time.
fn weight(subject: &PreparedTarget) -> usize {
    let has_gap = !subject.uncovered_lines(&subject.before).is_empty();
    1 + 3 * usize::from(has_gap) + uncovered_changes(subject).min(MAX_WEIGHT)
}

/// Tests that were chosen for other targets may check this one too.
fn start_of(executor: &mut Executor<'_>, growths: &[Growth]) -> Result<Checked> {
    let start = executor.subject.start();
    let probes = Vec::from_iter(
        growths
            .iter()
            .flat_map(|growth| &growth.tests)
            .map(|test| test.body.probe()),
    );
    let trials = executor.isolate(&probes, &executor.subject.live_mutants(&start))?;
    let checked = Vec::from_iter(
        trials
            .iter()
            .filter(|trial| trial.outcome.is_testable())
            .map(|trial| executor.checked(trial)),
    );
    Ok(start.with(&checked))
}

/// Search goes first, because it is quick. The model is then asked for what search has missed, and
/// its tests replace those of search where they gain more or read better. A model on a GPU or a
/// server gets its first question while search runs.
fn best(executor: Executor<'_>, context: GrowthContext<'_, '_>) -> Result<Growth> {
    let GrowthContext {
        project,
        options,
        proposer,
        examples,
        start,
        deadline,
    } = context;
    let subject = executor.subject;
    let began = Instant::now();
    let time = deadline.saturating_duration_since(began);
    let last_step = if subject.earlier_focus().is_some() {
        began + time.mul_f64(SHARE_BEFORE_FINDINGS)
    } else {
        deadline
    };
    let mut pool = Candidates::new(executor, project, &examples, &start, options.seed);
    let mut growth = Growth::default();
    let uncovered_at_first = subject.uncovered_lines(&start);
    let mut suite = Suite::new(start);

    pool.allow_until(
        if proposer.is_present() {
            began + time / 2
        } else {
            last_step
        },
        options.steps,
    );
    let prompt = Prompt {
        function: subject.function(),
        example: examples.nearest_test.as_deref(),
        sources: Some(project),
    };
    let mut search = || {
        pool.admit(examples.scenarios.clone(), Origin::Project)?;
        growth.findings = findings::in_docstring(&mut pool)?;
        pool.find_receivers(&examples)?;
        pool.choose_kinds()?;
        improve(&mut suite, &mut pool, options.steps)
    };
    let asks_at_once = proposer.works_elsewhere();
    let mut replies = Vec::new();
    if asks_at_once {
        let feedback = Feedback::Marked(&uncovered_at_first);
        replies = proposer.ask_during(
            project,
            &prompt,
            &feedback,
            SAMPLES,
            cutoff(last_step),
            search,
        )?;
    } else {
        search()?;
    }
    let mut take_in = |replies, suite: &mut Suite| {
        pool.allow_until(last_step, options.steps);
        if pool.admit_replies(replies, &mut growth.counts)? {
            improve(suite, &mut pool, options.steps)?;
        }
        anyhow::Ok(())
    };
    if !replies.is_empty() {
        take_in(replies, &mut suite)?;
    }

    let mut fruitless = 0;
    for round in 0..options.steps {
        let state = suite.state();
        let uncovered = subject.uncovered_lines(&state);
        // With every line covered, a first round can still bring more natural inputs.
        let is_needed =
            !uncovered.is_empty() || (round == 0 && !asks_at_once && !suite.choices.is_empty());
        if !is_needed
            || fruitless == MAX_FRUITLESS_ROUNDS
            || Instant::now() + proposer.pace / 2 > cutoff(last_step)
        {
            break;
        }
        let replies = proposer.ask(
            project,
            &prompt,
            &Feedback::Marked(&uncovered),
            SAMPLES,
            cutoff(last_step),
        )?;
        if replies.is_empty() {
            break;
        }
        take_in(replies, &mut suite)?;
        fruitless = if suite.state().gain_over(&state).lines == 0 {
            fruitless + 1
        } else {
            0
        };
    }

    suite.settle(Utility::All);
    growth.tests = suite
        .choices
        .iter()
        .filter_map(|choice| pool.test(choice))
        .collect();
    growth.obstacle = pool.obstacle();
    pool.allow_until(deadline, options.steps);
    growth
        .findings
        .extend(findings::behaviour_changes(&mut pool)?);
    growth.findings.extend(findings::crashes(&mut pool)?);
    Ok(growth)
}

/// Leaves a tenth of the time for trying what the model has written.
fn cutoff(deadline: Instant) -> Instant {
    deadline - deadline.saturating_duration_since(Instant::now()) / 10
}

fn improve(suite: &mut Suite, pool: &mut Candidates<'_>, steps: u32) -> Result<()> {
    const MAX_REVISIONS: usize = 8;
    const MAX_STALLS: usize = 3;
    let deadline = pool.deadline;
    pool.deadline = pool.after_share(SHARE_BEFORE_SIMPLIFYING);
    pool.explore()?;
    suite.grow(pool, steps)?;
    tracing::debug!("Grown to {}", pool.progress(&suite.state()));
    let mut stalls = 0;
    for _ in 0..MAX_REVISIONS {
        if Instant::now() > pool.deadline {
            break;
        }
        let has_risen = suite.revise(pool)?;
        suite.grow(pool, steps)?;
        tracing::debug!("Revised to {}", pool.progress(&suite.state()));
        stalls = if has_risen { 0 } else { stalls + 1 };
        if stalls == MAX_STALLS || pool.executor.subject.everything().is_within(&suite.state()) {
            break;
        }
    }
    pool.deadline = deadline;
    suite.revise(&mut pool.simplifier())?;
    tracing::debug!("Simplified to {}", pool.progress(&suite.state()));
    Ok(())
}
