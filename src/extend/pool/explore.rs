//! Search for any input that reaches each line and branch, before the loop chooses among them.

use std::collections::{BTreeMap, HashSet};
use std::time::Instant;

use anyhow::Result;

use super::{Candidates, Entry};
use crate::greedy::Checked;
use crate::propose::{Guess, Scenario};
use crate::report::Origin;
use crate::sandbox::protocol::{Outcome, Trial};

const BATCH: usize = 250;
const MAX_BATCHES: usize = 60;
const MAX_STALLS: usize = 12;
const GUESS_BATCH: usize = 50;
const MAX_GUESSES: usize = 24;
const MAX_PATHS: usize = 1500;

/// The entries that showed something new, from which further ones are bred.
#[derive(Default)]
pub struct Frontier {
    members: Vec<usize>,
    paths: HashSet<(Checked, bool)>,
    /// By any entry, and by those that can be tests.
    reached: Checked,
    covered: Checked,
    /// For each comparison, the entry whose operands came nearest to each other.
    nearest: BTreeMap<usize, (f64, usize)>,
}

impl Frontier {
    pub fn consider(&mut self, id: usize, entry: &Entry) {
        let mut is_new = !entry.checked.is_within(if entry.is_fit {
            &self.covered
        } else {
            &self.reached
        });
        is_new |= entry.origin != Origin::Search;
        is_new |= self.paths.len() < MAX_PATHS
            && self.paths.insert((entry.checked.clone(), entry.is_fit));
        for comparison in &entry.comparisons {
            let nearest = self
                .nearest
                .entry(comparison.index)
                .or_insert((f64::MAX, id));
            if comparison.distance < nearest.0 {
                *nearest = (comparison.distance, id);
                is_new = true;
            }
        }
        self.reached.add(&entry.checked);
        if entry.is_fit {
            self.covered.add(&entry.checked);
        }
        self.members.extend(is_new.then_some(id));
    }

    fn size(&self) -> usize {
        goals(&self.reached) + goals(&self.covered)
    }
}

fn goals(checked: &Checked) -> usize {
    checked.lines.count_ones(..) + checked.branches.count_ones(..)
}

impl Candidates<'_> {
    /// Where the kind of an input is only inferred, takes another if the code plainly prefers it.
    pub fn settle_kinds(&mut self) -> Result<()> {
        let deadline = self.after_share(0.2);
        let mut best = self.sample(deadline)?;
        let count = |batch: &[(Scenario, Trial)], outcome| {
            batch
                .iter()
                .filter(|(_, trial)| trial.outcome == outcome)
                .count()
        };
        if count(&best, Outcome::Stopped) > 0 && count(&best, Outcome::Returned) == 0 {
            self.lab.is_patient = true;
            self.seen.clear();
            best = self.sample(deadline)?;
            self.lab.is_patient = count(&best, Outcome::Returned) > 0;
        }
        for guess in self.search.guesses().into_iter().take(MAX_GUESSES) {
            if Instant::now() > deadline || 5 * count(&best, Outcome::Returned) > 4 * best.len() {
                break;
            }
            let undo = self.search.assume(guess);
            let batch = self.sample(deadline)?;
            if self.merit(&batch) > 1.2 * self.merit(&best) {
                best = batch;
            } else {
                self.search.retract(undo);
                self.forget(&batch);
            }
        }
        self.keep(best, Origin::Search);
        Ok(())
    }

    fn sample(&mut self, deadline: Instant) -> Result<Vec<(Scenario, Trial)>> {
        let scenarios = Vec::from_iter((0..GUESS_BATCH).map(|_| self.search.fresh()));
        self.trace(scenarios, deadline)
    }

    fn forget(&mut self, batch: &[(Scenario, Trial)]) {
        for (scenario, _) in batch {
            self.seen.remove(&scenario.to_string());
        }
    }

    /// How far a batch gets. Getting further before a crash is progress too, when two kinds are wrong.
    fn merit(&self, batch: &[(Scenario, Trial)]) -> f64 {
        let (mut reached, mut covered) = (Checked::default(), Checked::default());
        for (_, trial) in batch {
            reached.add(&self.lab.checked(trial));
            if trial.outcome.is_testable() {
                covered.add(&self.lab.checked(trial));
            }
        }
        (goals(&reached) + 2 * goals(&covered)) as f64
    }

    pub fn explore(&mut self) -> Result<()> {
        let deadline = self.after_share(0.35);
        let mut guesses = self.search.guesses().into_iter();
        let mut stalls = 0;
        for round in 0..MAX_BATCHES {
            let open = self.open_lines();
            if round > 0 && (open.is_empty() || stalls == MAX_STALLS || Instant::now() > deadline) {
                break;
            }
            let (size, doors) = (self.frontier.size(), self.doors(&open));
            let batch = Vec::from_iter((0..BATCH).map(|_| self.breed(&doors)));
            self.try_out(batch, deadline)?;
            for guess in guesses.by_ref().take(if stalls > 1 { 3 } else { 0 }) {
                self.try_guess(guess, &doors, deadline)?;
            }
            stalls = if self.frontier.size() > size {
                0
            } else {
                stalls + 1
            };
        }
        tracing::debug!(
            "Explored to {}",
            self.progress(&self.start.with([&self.frontier.covered]))
        );
        Ok(())
    }

    /// A less likely kind is kept only if it reaches something that the usual one does not.
    fn try_guess(&mut self, guess: Guess, doors: &[Vec<usize>], deadline: Instant) -> Result<()> {
        let undo = self.search.assume(guess);
        let batch = Vec::from_iter((0..GUESS_BATCH).map(|_| self.breed(doors)));
        let mut traced = self.trace(batch, deadline)?;
        self.forget(&traced);
        self.search.retract(undo);
        traced.retain(|(_, trial)| self.is_gain(trial));
        let refitted = Vec::from_iter(
            traced
                .iter()
                .cycle()
                .take(GUESS_BATCH)
                .map(|(scenario, _)| self.search.refitted(scenario)),
        );
        self.try_out(refitted, deadline)?;
        traced.retain(|(_, trial)| self.is_gain(trial));
        if !traced.is_empty() {
            self.search.assume(guess);
            self.keep(traced, Origin::Search);
        }
        Ok(())
    }

    fn is_gain(&self, trial: &Trial) -> bool {
        trial.outcome.is_testable() && !self.lab.checked(trial).is_within(&self.frontier.covered)
    }

    /// The lines that no test could cover yet, and those that have such a branch.
    fn open_lines(&self) -> Vec<usize> {
        let (focus, covered) = (
            &self.lab.subject.focus,
            self.start.with([&self.frontier.covered]),
        );
        let branches = focus
            .branches
            .iter()
            .enumerate()
            .filter(|(index, _)| !covered.branches.contains(*index));
        let forks = branches
            .filter_map(|(_, (from, _))| focus.lines.binary_search(&from.unsigned_abs()).ok());
        (0..focus.lines.len())
            .filter(|line| !covered.lines.contains(*line))
            .chain(forks)
            .collect()
    }

    /// For each open line that is within reach, the members that get there.
    fn doors(&self, open: &[usize]) -> Vec<Vec<usize>> {
        let reaching = |line: &usize| {
            Vec::from_iter(
                self.frontier
                    .members
                    .iter()
                    .copied()
                    .filter(|id| self.entries[*id].checked.lines.contains(*line)),
            )
        };
        open.iter()
            .map(reaching)
            .filter(|members| !members.is_empty())
            .collect()
    }

    fn breed(&mut self, doors: &[Vec<usize>]) -> Scenario {
        let (dice, frontier) = (&mut self.search.dice, &self.frontier);
        let parent = match dice.weighted(&[(4, 0), (9, 1), (3, 2), (4, 3)]) {
            0 => None,
            // Of two members, the later has usually come further.
            1 => dice
                .pick(doors)
                .and_then(|members| dice.pick(members).max(dice.pick(members)))
                .copied(),
            2 => dice
                .pick(&Vec::from_iter(
                    frontier
                        .nearest
                        .values()
                        .filter(|(distance, _)| *distance > 0.0),
                ))
                .map(|(_, id)| *id),
            _ => dice.pick(&frontier.members).copied(),
        };
        match (parent, dice.pick(&frontier.members).copied()) {
            (Some(parent), Some(donor)) => self.offspring(parent, donor),
            _ => self.search.fresh(),
        }
    }
}
