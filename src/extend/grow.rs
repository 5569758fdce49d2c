//! Shares the budget between the targets, and runs the chosen strategy on each.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;

use super::briefing::Briefing;
use super::budget::Budget;
use super::conversation::{Contribution, Conversation, Manner};
use super::draft::Draft;
use super::evaluator::Evaluator;
use super::examples::Examples;
use super::executor::{Executor, Job};
use super::floor::Floor;
use super::growth::{Growth, GrowthContext};
use super::model_client::ModelClient;
use super::nearest::Nearest;
use super::offered::Offers;
use super::prepared_target::{PreparedTarget, spans};
use super::sandbox_executor::SandboxExecutor;
use super::time_limit::TimeLimit;
use super::tuning::TUNING;
use super::{Method, Options, baselines, best, consult, paper, realistic};
use crate::greedy::Checked;
use crate::project::{AsyncStyle, Project, advice_on_variable};
use crate::propose::test_case::TestCase;
use crate::report::Strategy;
use crate::sandbox::protocol::Span;
use crate::sandbox::{RunnerError, Sandbox};

const PAST_BUDGET: &str = "the budget ran out first; raise `--budget`";
const PAST_LIMIT: &str = "the time limit ran out first; raise `--time-limit`";
/// In less, search finds no test. Where time is that short, the first targets get it.
const LEAST_TURN: Duration = Duration::from_millis(500);

struct Run<'a, 'model> {
    sandbox: &'a mut Sandbox,
    project: &'a Project,
    model: &'a mut ModelClient<'model>,
    offers: &'a Offers,
    options: &'a Options,
    method: Method,
    limit: TimeLimit,
    async_style: AsyncStyle,
    spans: Vec<Span>,
    /// One for each subject.
    growths: Vec<Growth>,
    /// By their ids, what the model has brought for the subjects that have yet to use it.
    contributions: BTreeMap<usize, Contribution>,
    /// The subjects that have had a turn, in their order.
    done: Vec<usize>,
}

/// One growth for each subject, in their order. Each starts from what an earlier run has left it.
pub fn all(
    sandbox: &mut Sandbox,
    project: &Project,
    (subjects, growths): (&[PreparedTarget], Vec<Growth>),
    model: &mut ModelClient<'_>,
    offers: &Offers,
    (options, method): (&Options, Method),
    (budget, limit): (Budget, TimeLimit),
) -> Result<Vec<Growth>> {
    let mut run = Run {
        sandbox,
        project,
        model,
        offers,
        options,
        method,
        limit,
        async_style: project.async_style(),
        spans: spans(subjects),
        growths,
        contributions: BTreeMap::new(),
        done: Vec::new(),
    };
    let mut queue = Vec::from_iter(
        subjects
            .iter()
            .filter(|subject| !run.growths[subject.id()].has_run)
            .filter(|subject| !subject.everything().is_within(&subject.start())),
    );
    for subject in queue.extract_if(.., |subject| {
        offers.are_alone && offered(offers, subject).is_empty()
    }) {
        run.growths[subject.id()].has_run = true;
        run.growths[subject.id()].obstacle = Some("no offered test that passes runs it".into());
    }
    queue.sort_by_key(|subject| Reverse((uncovered_changes(subject), weight(subject))));
    let is_consulted = run.model.is_present() && !offers.are_alone;
    match method {
        Method::Codamosa => run.ask_at_each_stall(&queue, budget)?,
        Method::Best if is_consulted && !run.model.works_elsewhere() => {
            let for_tests = budget.part(TUNING.shares.before_values);
            let rest = run.consult(&queue, for_tests)?;
            run.grow_each(&rest, for_tests)?;
            run.make_realistic(&queue, budget)?;
        }
        Method::Best | Method::NoSearch if is_consulted => {
            let rest = run.consult(&queue, budget)?;
            run.grow_each(&rest, budget)?;
        }
        _ => run.grow_each(&queue, budget)?,
    }
    Ok(run.growths)
}

impl Run<'_, '_> {
    fn make_realistic(&mut self, queue: &[&PreparedTarget], budget: Budget) -> Result<()> {
        for &subject in queue {
            let (project, tests) = (self.project, &mut self.growths[subject.id()].tests);
            if tests.is_empty() || budget.is_spent() {
                continue;
            }
            let search = Examples::of(subject, project).search(
                subject.function(),
                project,
                self.options.seed,
            );
            let floor = Floor::of(subject, project);
            let start = best::without_needless_mutants(subject.start(), subject, &floor);
            let executor =
                &mut SandboxExecutor::new(self.sandbox, subject, self.async_style, &self.spans);
            let evaluator = &mut Evaluator::new(executor, subject, search, floor, &start, budget);
            match realistic::improve(tests, evaluator, self.model) {
                Err(error) if error.is::<RunnerError>() => tracing::debug!("{error:#}"),
                improved => improved?,
            }
        }
        Ok(())
    }

    /// CodaMOSA's way: where search has stalled, the calls in the model's tests give it a new start.
    fn ask_at_each_stall(&mut self, queue: &[&PreparedTarget], budget: Budget) -> Result<()> {
        self.grow_each(queue, budget.part(TUNING.shares.before_model))?;
        for _ in 0..self.options.steps {
            let mut stalled = Vec::new();
            for &subject in queue {
                let growth = &mut self.growths[subject.id()];
                let state = (subject.start()).with(growth.tests.iter().map(|test| &test.checked));
                if !has_gap(subject, &state) || budget.is_spent() {
                    continue;
                }
                let for_model = budget.part(TUNING.shares.model);
                let scenarios = baselines::calls(self.model, subject, self.project, for_model)?;
                let contribution = Contribution {
                    scenarios,
                    ..Contribution::default()
                };
                self.contributions.insert(subject.id(), contribution);
                stalled.push(subject);
            }
            self.grow_each(&stalled, budget.part(TUNING.shares.before_model))?;
        }
        Ok(())
    }

    /// Has the model write tests, and gives the subjects that the loop has then still to take.
    ///
    /// Search goes first where its tests will do, so that tokens go only to what is left. They will
    /// not do beside a project's own, if a capable model can write tests like those.
    fn consult<'s>(
        &mut self,
        queue: &[&'s PreparedTarget],
        budget: Budget,
    ) -> Result<Vec<&'s PreparedTarget>> {
        let project = self.project;
        let is_long = self.model.takes_long_prompt() || self.method == Method::NoSearch;
        let is_capable = is_long && self.model.works_elsewhere();
        let has_tests = project.test_files().next().is_some();
        let is_searched_first = |subject: &&PreparedTarget| {
            self.method == Method::Best
                && (!is_capable || !has_tests || !offered(self.offers, subject).is_empty())
        };
        let first = Vec::from_iter(queue.iter().copied().filter(is_searched_first));
        let share = total_weight(&first) / total_weight(queue);
        self.grow_each(&first, budget.part(share * TUNING.shares.before_model))?;

        let budget = budget.part(TUNING.shares.model);
        let mut conversations = Vec::new();
        for &subject in queue {
            let start = best::without_needless_mutants(
                subject.start(),
                subject,
                &Floor::of(subject, project),
            );
            let executor =
                &mut SandboxExecutor::new(self.sandbox, subject, self.async_style, &self.spans);
            let settled = match start_of(executor, subject, &self.growths, budget) {
                Err(error) if error.is::<RunnerError>() => continue,
                checked => start.with([&checked?]),
            };
            let own = self.growths[subject.id()].tests.iter();
            let settled = settled.with(own.map(|test| &test.checked));
            let manner = match (is_long, is_capable) {
                (true, true) => Manner::Thorough(Briefing::of(subject, project)),
                (true, false) => Manner::Begun(Briefing::of(subject, project)),
                (false, _) => Manner::Short(Examples::of(subject, project).nearest_test),
            };
            conversations.push(Conversation::new(
                subject,
                project,
                manner,
                (start, settled),
                self.options.steps,
            ));
        }
        consult::hold(&mut conversations, self.model, budget, |own, replies| {
            let executor =
                &mut SandboxExecutor::new(self.sandbox, own.subject, self.async_style, &self.spans);
            own.take_in(replies, executor)
        })?;
        for conversation in conversations {
            let (id, contribution) = (conversation.subject.id(), conversation.finish());
            self.growths[id].counts = contribution.counts;
            if !contribution.tests.is_empty() || !contribution.scenarios.is_empty() {
                self.contributions.insert(id, contribution);
            }
        }
        let is_due = |subject: &&PreparedTarget| {
            !self.done.contains(&subject.id()) || self.contributions.contains_key(&subject.id())
        };
        Ok(queue.iter().copied().filter(is_due).collect())
    }

    fn grow_each(&mut self, queue: &[&PreparedTarget], budget: Budget) -> Result<()> {
        let planned = budget.left().div_f64(total_weight(queue));
        // A budget that the time limit has shortened ends where that one plans it to.
        let is_limited = self.limit.to_plan(0).less(LEAST_TURN) <= budget;
        let with_overrun = budget.part(1.0 + TUNING.least_of_plan);
        for (position, subject) in queue.iter().enumerate() {
            let (id, own) = (subject.id(), weight(subject) as f64);
            let least = planned.mul_f64(own * TUNING.least_of_plan);
            // Each test that is chosen needs time in the gates.
            let tests = self.growths.iter().map(|growth| growth.tests.len()).sum();
            let (limit, cutoff) = (self.limit.to_plan(tests), self.limit.before_gates(tests));
            self.sandbox.workers_deadline = Some(cutoff.deadline());
            let share = own / total_weight(&queue[position..]);
            let budget = (budget.min(limit).part(share)).max(
                Budget::of(least.max(LEAST_TURN))
                    .min(with_overrun)
                    .min(limit),
            );
            // What has been offered is owed a verdict, and what the model has written is paid for.
            let is_owed =
                !offered(self.offers, subject).is_empty() || self.contributions.contains_key(&id);
            if budget.is_spent() && !is_owed {
                let cause = if is_limited || limit.is_spent() {
                    PAST_LIMIT
                } else {
                    PAST_BUDGET
                };
                self.growths[id].obstacle = Some(cause.into());
                continue;
            }
            let (name, path) = (subject.function().qualified_name(), &subject.target.path);
            tracing::info!("[{}/{}] {path}::{name}", position + 1, queue.len());
            let counts = self.growths[id].counts;
            self.growths[id] = match self.grow(subject, budget) {
                Ok(growth) => Growth {
                    has_run: true,
                    ..growth
                },
                Err(error) if error.is::<RunnerError>() && cutoff.is_spent() => Growth {
                    obstacle: Some(PAST_LIMIT.into()),
                    counts,
                    ..Growth::default()
                },
                Err(error) if error.is::<RunnerError>() => {
                    tracing::warn!("Skipping {name}: {error:#}");
                    Growth {
                        obstacle: Some(unrunnable(&error, self.project, subject)),
                        counts,
                        ..Growth::default()
                    }
                }
                Err(error) => return Err(error),
            };
            self.done.push(id);
        }
        Ok(())
    }

    fn grow(&mut self, subject: &PreparedTarget, budget: Budget) -> Result<Growth> {
        let (project, offers, options) = (self.project, self.offers, self.options);
        let before = std::mem::take(&mut self.growths[subject.id()]);
        let contribution = self.contributions.remove(&subject.id());
        let is_late = budget.is_spent() && (!offers.all.is_empty() || contribution.is_some());
        let executor =
            &mut SandboxExecutor::new(self.sandbox, subject, self.async_style, &self.spans);
        let mut start = start_of(executor, subject, &self.growths, budget)?;
        if self.method == Method::Codamosa {
            start.mutants = subject.everything().mutants;
        }
        let earlier = self.done.iter().flat_map(|id| &self.growths[*id].variants);
        let is_amplified = self.method == Method::Best
            && !offers.are_alone
            && !before.has_run
            && has_gap(subject, &start);
        let context = GrowthContext {
            project,
            options,
            model: self.model,
            examples: if offers.are_alone {
                Examples::default()
            } else {
                Examples::of(subject, project)
            },
            nearest: is_amplified
                .then(|| Nearest::of(subject, project, &Vec::from_iter(earlier.cloned()))),
            floor: Floor::of(subject, project),
            offered: offered(offers, subject),
            only_offered: offers.are_alone || is_late || self.method == Method::NoSearch,
            contribution: Contribution {
                counts: before.counts,
                ..contribution.unwrap_or_default()
            },
            searched: (before.has_run || !before.tests.is_empty()).then_some(before),
            start,
            budget,
        };
        match options.strategy {
            Strategy::Best => best::grow(executor, subject, context),
            _ => paper::grow(executor, subject, self.method, context),
        }
    }
}

fn offered(offers: &Offers, subject: &PreparedTarget) -> Vec<(TestCase, u32)> {
    Vec::from_iter(offers.all.iter().filter_map(|offer| {
        let (_, way) = offer.reached.iter().find(|(id, _)| *id == subject.id())?;
        Some((offer.case.clone()?, *way))
    }))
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

fn total_weight(subjects: &[&PreparedTarget]) -> f64 {
    subjects.iter().copied().map(weight).sum::<usize>().max(1) as f64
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
        .filter(|test| test.subject != subject.id() && test.reached.contains(&subject.id()));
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
