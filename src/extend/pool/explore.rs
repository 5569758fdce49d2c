//! Search for any input that reaches each line and branch, before the loop chooses among them.

use std::time::Instant;

use anyhow::Result;

use super::Candidates;
use super::frontier::goals;
use crate::greedy::Checked;
use crate::propose::{Guess, Scenario};
use crate::report::Origin;
use crate::sandbox::protocol::{Outcome, Trial};

const BATCH: usize = 250;
const MAX_BATCHES: usize = 60;
const MAX_STALLS: usize = 12;
const GUESS_BATCH: usize = 50;
const MAX_GUESSES: usize = 24;
impl Candidates<'_> {
    /// Where the kind of an input is only inferred, takes another if the code plainly prefers it.
    pub fn choose_kinds(&mut self) -> Result<()> {
        let deadline = self.after_share(0.2);
        let mut best = self.sample(deadline)?;
        let count = |batch: &[(Scenario, Trial)], outcome| {
            batch
                .iter()
                .filter(|(_, trial)| trial.outcome == outcome)
                .count()
        };
        if count(&best, Outcome::Stopped) > 0 && count(&best, Outcome::Returned) == 0 {
            self.executor.allows_slow_runs = true;
            self.seen.clear();
            best = self.sample(deadline)?;
            self.executor.allows_slow_runs = count(&best, Outcome::Returned) > 0;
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
            reached.add(&self.executor.checked(trial));
            if trial.outcome.is_testable() {
                covered.add(&self.executor.checked(trial));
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
            let (size, inputs_reaching_open_lines) =
                (self.frontier.size(), self.inputs_reaching_open_lines(&open));
            let batch =
                Vec::from_iter((0..BATCH).map(|_| self.next_input(&inputs_reaching_open_lines)));
            self.try_out(batch, deadline)?;
            for guess in guesses.by_ref().take(if stalls > 1 { 3 } else { 0 }) {
                self.try_guess(guess, &inputs_reaching_open_lines, deadline)?;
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
    fn try_guess(
        &mut self,
        guess: Guess,
        inputs_reaching_open_lines: &[Vec<usize>],
        deadline: Instant,
    ) -> Result<()> {
        let undo = self.search.assume(guess);
        let batch =
            Vec::from_iter((0..GUESS_BATCH).map(|_| self.next_input(inputs_reaching_open_lines)));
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
        trial.outcome.is_testable()
            && !self
                .executor
                .checked(trial)
                .is_within(&self.frontier.covered)
    }

    /// The lines that no test could cover yet, and those that have such a branch.
    fn open_lines(&self) -> Vec<usize> {
        let (focus, covered) = (
            &self.executor.subject.focus,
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
    fn inputs_reaching_open_lines(&self, open: &[usize]) -> Vec<Vec<usize>> {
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

    fn next_input(&mut self, inputs_reaching_open_lines: &[Vec<usize>]) -> Scenario {
        let (rng, frontier) = (self.search.rng(), &self.frontier);
        let parent = match rng.weighted(&[(4, 0), (9, 1), (3, 2), (4, 3)]) {
            0 => None,
            // Of two members, the later has usually come further.
            1 => rng
                .pick(inputs_reaching_open_lines)
                .and_then(|members| rng.pick(members).max(rng.pick(members)))
                .copied(),
            2 => rng
                .pick(&Vec::from_iter(
                    frontier
                        .nearest
                        .values()
                        .filter(|(distance, _)| *distance > 0.0),
                ))
                .map(|(_, id)| *id),
            _ => rng.pick(&frontier.members).copied(),
        };
        match (parent, rng.pick(&frontier.members).copied()) {
            (Some(parent), Some(donor)) => self.offspring(parent, donor),
            _ => self.search.fresh(),
        }
    }
}
