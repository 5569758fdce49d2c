//! The pool of `best`: every candidate that has reached the target, from any proposer.
//!
//! Each phase ends after a fixed amount of work, so that a seed fixes the result. Time limits cut
//! in only when the target is slow or the budget is short.

mod climb;
mod entry;
mod explore;
mod frontier;
mod simplify;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::{Duration, Instant};

use anyhow::Result;
use fixedbitset::FixedBitSet;

pub use self::entry::Entry;
use self::frontier::Frontier;
use super::draft::{Body, Staged, Test, plain_probe, written_probe};
use super::examples::Examples;
use super::executor::Executor;
use crate::greedy::{Candidate, Checked, Choice};
use crate::propose::reply::{Reply, WrittenTest};
use crate::propose::{IMPLAUSIBLE_COST, Scenario, Search};
use crate::python::{Sources, Value};
use crate::report::{CandidateCounts, Origin};
use crate::sandbox::protocol::{Outcome, Probe, Trial};

/// Above that of any scenario: a test as the model wrote it is taken only for what they cannot reach.
const WRITTEN_COST: u32 = 1 << 20;
/// About ten small numbers.
const COST_ALLOWANCE: u32 = 400;
/// The longest expected value that the formatter leaves on the line of its `assert`.
const ONE_LINE: usize = 66;
const COST_OF_A_LETTER: u32 = 10;
/// Past one line, the formatter gives each item a line of its own.
const MAX_ITEMS: usize = 12;
const SEARCH_WEIGHT: u32 = 10;
const UNMEASURABLE: &str = "returns without running a line that Python can trace, as under a JIT compiler, so its lines cannot be measured";

/// What is known of the entries that take one path through the code.
#[derive(Clone, Copy)]
struct Path {
    lowest_cost: u32,
    /// One of them has a result that a test can state in full, and briefly.
    has_brief_result: bool,
    /// Its result is in doubt, so no test may pin it.
    is_excluded: bool,
}

impl Path {
    /// No further mutant is worth an input that is far harder to read than it need be.
    fn allows(&self, cost: u32) -> bool {
        cost <= 2 * self.lowest_cost + COST_ALLOWANCE
    }
}

pub struct Candidates<'a> {
    pub executor: Executor<'a>,
    pub search: Search,
    pub entries: Vec<Entry>,
    pub deadline: Instant,
    /// The most time for one step.
    slice: Duration,
    start: Checked,
    seen: HashSet<String>,
    frontier: Frontier,
    paths: HashMap<Checked, Path>,
    /// What is covered without any odd input.
    covered_plainly: Checked,
    /// Why candidates made no test, and how often.
    rejections: BTreeMap<String, usize>,
}

impl<'a> Candidates<'a> {
    pub fn new(
        executor: Executor<'a>,
        sources: &dyn Sources,
        examples: &Examples,
        start: &Checked,
        seed: u64,
    ) -> Self {
        Self {
            search: Search::new(
                executor.subject.function(),
                sources,
                &examples.scenarios,
                &examples.fixtures,
                seed,
            ),
            executor,
            entries: Vec::new(),
            deadline: Instant::now(),
            slice: Duration::ZERO,
            start: start.clone(),
            seen: HashSet::new(),
            frontier: Frontier::default(),
            paths: HashMap::new(),
            covered_plainly: start.clone(),
            rejections: BTreeMap::new(),
        }
    }

    pub fn allow_until(&mut self, deadline: Instant, steps: u32) {
        self.deadline = deadline;
        self.slice = deadline.saturating_duration_since(Instant::now()) / (3 * steps);
    }

    /// The moment when this share of the time that is left has passed.
    pub fn after_share(&self, share: f64) -> Instant {
        let now = Instant::now();
        now + self.deadline.saturating_duration_since(now).mul_f64(share)
    }

    /// Traces scenarios that someone wrote, and gives the ids of those that reach the target.
    pub fn admit(&mut self, scenarios: Vec<Scenario>, origin: Origin) -> Result<Vec<usize>> {
        let allowed_slow_runs = std::mem::replace(&mut self.executor.allows_slow_runs, true);
        let traced = self.trace(scenarios, self.after_share(0.25));
        self.executor.allows_slow_runs = allowed_slow_runs;
        Ok(self.keep(traced?, origin))
    }

    /// Has search use those objects of the project's tests that are of the target's class.
    pub fn find_receivers(&mut self, examples: &Examples) -> Result<()> {
        let scenarios = examples.scenarios.iter().chain(&examples.nearby);
        let receivers = self
            .search
            .possible_receivers(scenarios, &examples.fixtures);
        let class = self
            .executor
            .subject
            .function()
            .classes
            .last()
            .map(|name| Value::text(name));
        let probe = |receiver: &Scenario| {
            let mut probe = plain_probe(receiver);
            probe.setup += &format!(
                "assert {} in [kind.__name__ for kind in type({}).__mro__]",
                class.as_ref()?,
                probe.call
            );
            Some(probe)
        };
        let trials = self.executor.trace(
            &Vec::from_iter(receivers.iter().filter_map(probe)),
            self.after_share(0.15),
        )?;
        let mut calls = Vec::new();
        for (receiver, _) in receivers
            .into_iter()
            .zip(trials)
            .filter(|(_, trial)| trial.outcome == Outcome::Returned)
        {
            calls.push(self.search.call_on(&receiver));
            self.search.adopt(receiver);
        }
        self.try_out(calls, self.after_share(0.1)).map(drop)
    }

    /// Tells whether the replies have brought anything for search to work on.
    pub fn admit_replies(
        &mut self,
        replies: Vec<Reply>,
        counts: &mut CandidateCounts,
    ) -> Result<bool> {
        let before = self.entries.len();
        let (mut tests, mut scenarios) = (Vec::new(), Vec::new());
        for reply in replies {
            counts.proposed += reply.attempts;
            counts.parsed += reply.parsed;
            tests.extend(reply.tests);
            scenarios.extend(reply.scenarios);
        }
        // A call that is wrong as a whole can still hold a realistic value.
        let has_learnt = !scenarios.is_empty();
        scenarios
            .iter()
            .for_each(|scenario| self.search.learn(scenario));
        scenarios.retain(|scenario| !self.search.breaks_annotations(scenario));
        self.admit(scenarios, Origin::Model)?;
        let trials = self.executor.isolate(
            &Vec::from_iter(tests.iter().map(written_probe)),
            &FixedBitSet::new(),
        )?;
        for (test, _) in tests
            .into_iter()
            .zip(trials)
            .filter(|(_, trial)| trial.outcome == Outcome::Returned)
        {
            counts.passed += 1;
            if test.is_elaborate && test.is_honest {
                self.admit_written(test)?;
            }
        }
        Ok(has_learnt || self.entries.len() > before)
    }

    fn admit_written(&mut self, test: WrittenTest) -> Result<()> {
        if let Some(trial) = self.executor.confirm(
            written_probe(&test),
            &self.executor.subject.live_mutants(&self.start),
        )? {
            self.entries.push(Entry {
                // Search cannot vary such a test, so its offspring start afresh.
                scenario: self.search.fresh(),
                origin: Origin::Model,
                cost: WRITTEN_COST,
                checked: self.executor.checked(&trial),
                outcome: trial.outcome,
                error: None,
                comparisons: Vec::new(),
                tried: Some(self.executor.subject.everything().mutants),
                is_eligible: true,
                is_implausible: false,
                body: Some(Body::Written(test)),
            });
        }
        Ok(())
    }

    /// Traces the scenarios that are new.
    fn trace(
        &mut self,
        mut scenarios: Vec<Scenario>,
        deadline: Instant,
    ) -> Result<Vec<(Scenario, Trial)>> {
        scenarios.retain(|scenario| self.seen.insert(scenario.to_string()));
        let trials = self
            .executor
            .trace(&Vec::from_iter(scenarios.iter().map(plain_probe)), deadline)?;
        trials.iter().for_each(|trial| self.note_rejection(trial));
        Ok(scenarios.into_iter().zip(trials).collect())
    }

    fn keep(&mut self, traced: Vec<(Scenario, Trial)>, origin: Origin) -> Vec<usize> {
        let (first, covered_before) = (self.entries.len(), self.covered_plainly.clone());
        for (scenario, trial) in traced
            .into_iter()
            .filter(|(_, trial)| !trial.lines.is_empty())
        {
            let checked = Checked {
                mutants: FixedBitSet::new(),
                ..self.executor.checked(&trial)
            };
            let cost = self.cost(&scenario, origin);
            let is_eligible =
                trial.outcome.is_testable() && !self.search.lacks_an_object(&scenario) && {
                    let first = Path {
                        lowest_cost: cost,
                        has_brief_result: false,
                        is_excluded: false,
                    };
                    let path = self.paths.entry(checked.clone()).or_insert(first);
                    path.lowest_cost = path.lowest_cost.min(cost);
                    !path.is_excluded && path.allows(cost)
                };
            let is_implausible = self.search.uses_private_api(&scenario)
                || (origin == Origin::Search && cost >= SEARCH_WEIGHT * IMPLAUSIBLE_COST);
            if is_eligible && !is_implausible {
                self.covered_plainly.add(&checked);
            }
            let entry = Entry {
                cost,
                is_eligible,
                is_implausible,
                scenario,
                origin,
                checked,
                outcome: trial.outcome,
                error: trial.error,
                comparisons: trial.comparisons,
                tried: None,
                body: None,
            };
            self.frontier.consider(self.entries.len(), &entry);
            self.entries.push(entry);
        }
        // An odd input is a test only for what no plain one reaches.
        let affected = if self.covered_plainly == covered_before {
            first
        } else {
            0
        };
        for entry in self.entries[affected..]
            .iter_mut()
            .filter(|entry| entry.is_implausible && entry.body.is_none())
        {
            entry.is_eligible &= !entry.path().is_within(&self.covered_plainly);
        }
        (first..self.entries.len()).collect()
    }

    /// Traces what search has made, and gives the ids of those that reach the target.
    pub fn try_out(&mut self, scenarios: Vec<Scenario>, deadline: Instant) -> Result<Vec<usize>> {
        let traced = self.trace(scenarios, deadline)?;
        Ok(self.keep(traced, Origin::Search))
    }

    /// Values that a person or a model chose read better than their length suggests.
    fn cost(&self, scenario: &Scenario, origin: Origin) -> u32 {
        let weight = match origin {
            Origin::Project => 6,
            Origin::Model => 7,
            Origin::Search => SEARCH_WEIGHT,
        };
        weight * self.search.cost(scenario)
    }

    pub fn offspring(&mut self, parent: usize, donor: usize) -> Scenario {
        let (parent, donor) = (&self.entries[parent], &self.entries[donor]);
        self.search
            .offspring(&parent.scenario, &parent.comparisons, &donor.scenario)
    }

    pub fn staged(&self, id: usize) -> Staged {
        Staged::new(
            &self.entries[id].scenario,
            self.executor.subject.function(),
            &self.search,
        )
    }

    pub fn probes(&self, ids: &[usize]) -> Vec<Probe> {
        ids.iter().map(|id| self.staged(*id).probe()).collect()
    }

    /// Finds out which of `mutants` each entry kills, and whether it can be a test at all.
    fn judge(&mut self, ids: &[usize], mutants: &FixedBitSet, deadline: Instant) -> Result<()> {
        let trials = self.executor.judge(&self.probes(ids), mutants, deadline)?;
        for (&id, trial) in ids
            .iter()
            .zip(trials)
            .filter(|(_, trial)| trial.outcome != Outcome::Unrun)
        {
            self.note_rejection(&trial);
            let entry = &mut self.entries[id];
            entry.is_eligible &= trial.outcome.is_testable();
            if let (Some(seen), Some(path)) =
                (&trial.observation, self.paths.get_mut(&entry.path()))
            {
                let length = seen.printed.len()
                    + seen
                        .checks
                        .iter()
                        .map(|check| check.expected.len())
                        .sum::<usize>();
                let is_unwieldy = length > 3 * ONE_LINE
                    || seen.checks.iter().any(|check| {
                        check.subject == "len(result)"
                            || (check.expected.len() > ONE_LINE
                                && check.expected.matches(", ").count() > MAX_ITEMS
                                && !check.expected.starts_with("[["))
                    });
                entry.is_eligible &= !(is_unwieldy && path.has_brief_result);
                path.has_brief_result |=
                    !is_unwieldy && seen.checks.iter().any(|check| check.subject == "result");
                if entry.tried.is_none() {
                    entry.is_eligible &= path.allows(entry.cost);
                    entry.cost += COST_OF_A_LETTER * length.saturating_sub(ONE_LINE) as u32;
                }
            }
            entry
                .checked
                .mutants
                .union_with(&self.executor.checked(&trial).mutants);
            entry.tried.get_or_insert_default().union_with(mutants);
        }
        Ok(())
    }

    fn confirm_entry(&mut self, id: usize) -> Result<Option<Checked>> {
        if self.entries[id].body.is_none() {
            let (staged, mutants) = (
                self.staged(id),
                self.executor.subject.live_mutants(&self.start),
            );
            let trial = self.executor.confirm(staged.probe(), &mutants)?;
            let entry = &mut self.entries[id];
            match trial.and_then(|trial| Some((self.executor.checked(&trial), trial.observation?)))
            {
                Some((checked, seen)) => {
                    (entry.checked, entry.tried) = (checked, Some(mutants));
                    entry.body = Some(Body::Observed(Box::new(staged), seen));
                }
                None => {
                    entry.is_eligible = false;
                    *self
                        .rejections
                        .entry("depends on chance, time or shared state".into())
                        .or_default() += 1;
                }
            }
        }
        Ok(self.entries[id]
            .is_eligible
            .then(|| self.entries[id].checked.clone()))
    }

    /// Keeps tests away from the path that this entry takes.
    pub fn exclude_path(&mut self, id: usize) {
        let excluded = self.entries[id].path();
        self.entries
            .iter_mut()
            .filter(|entry| entry.path() == excluded)
            .for_each(|entry| entry.is_eligible = false);
        self.paths
            .entry(excluded)
            .and_modify(|path| path.is_excluded = true);
    }

    fn eligible(&self) -> impl Iterator<Item = (usize, &Entry)> {
        self.entries
            .iter()
            .enumerate()
            .filter(|(_, entry)| entry.is_eligible)
    }

    fn candidate(&self, id: usize) -> Candidate {
        Candidate {
            id,
            checked: self.entries[id].checked.clone(),
            cost: self.entries[id].cost,
        }
    }

    pub fn test(&self, choice: &Choice) -> Option<Test> {
        let entry = &self.entries[choice.test.id];
        Some(Test {
            subject: self.executor.subject.id(),
            step: choice.step,
            origin: entry.origin,
            checked: entry.checked.clone(),
            body: entry.body.clone()?,
        })
    }

    fn note_rejection(&mut self, trial: &Trial) {
        let rejection = match (trial.outcome, &trial.error, &trial.reason) {
            (Outcome::Crashed | Outcome::Failed, Some(error), _) => {
                format!("raises `{}: {}`", error.kind, error.message)
            }
            (Outcome::Returned, ..) if trial.lines.is_empty() => UNMEASURABLE.into(),
            (Outcome::Stopped, ..) => "hangs, floods its output or ends the interpreter".into(),
            (Outcome::Refused, _, Some(reason)) => format!("is unfit because {reason}"),
            _ => return,
        };
        *self.rejections.entry(rejection).or_default() += 1;
    }

    /// The commonest setback, when no candidate at all can be a test.
    pub fn obstacle(&self) -> Option<String> {
        if self.paths.values().any(|path| path.is_excluded) {
            return Some("its docstring disagrees with it, so no test pins that result".into());
        }
        let (rejection, _) = self.rejections.iter().max_by_key(|(_, count)| **count)?;
        let is_hopeless = !self.eligible().any(|(_, entry)| entry.tried.is_some())
            && self
                .eligible()
                .all(|(_, entry)| !entry.checked.is_within(&self.start));
        is_hopeless.then(|| {
            format!("no call to it could be made into a test; the typical one {rejection}")
        })
    }

    pub fn progress(&self, state: &Checked) -> String {
        let left = self.executor.subject.everything().gain_over(state);
        format!(
            "{} lines, {} branches and {} mutants left, after {} candidates",
            left.lines,
            left.branches,
            left.mutants,
            self.seen.len()
        )
    }
}
