//! One step's search for the candidate with the largest gain: first in coverage, then in mutants.

use std::cmp::Reverse;
use std::time::Instant;

use anyhow::Result;
use fixedbitset::FixedBitSet;

use super::{Candidates, Entry};
use crate::greedy::{Candidate, Checked, Pool, Utility};

const PARENTS: usize = 6;
const OFFSPRING: usize = 100;
const MAX_ROUNDS: usize = 8;
const MAX_STALLS: usize = 2;
/// Runs of a mutant in one round, where observing a candidate counts as several.
const RUNS_A_ROUND: usize = 1500;
const RUNS_TO_OBSERVE: usize = 12;
const PROPOSALS: usize = 24;

fn coverage_gain(entry: &Entry, state: &Checked) -> usize {
    entry.checked.lines.difference_count(&state.lines)
        + entry.checked.branches.difference_count(&state.branches)
}

impl Pool for Candidates<'_> {
    const UTILITY: Utility = Utility::All;
    const IS_EXHAUSTIVE: bool = true;

    fn propose(&mut self, state: &Checked) -> Result<Vec<Candidate>> {
        let deadline = self.after_share(0.5).min(Instant::now() + self.slice);
        self.search_for_coverage(state, deadline)?;
        self.search_for_kills(state, deadline)?;
        Ok(self
            .leaders(state, PROPOSALS)
            .into_iter()
            .map(|id| self.candidate(id))
            .collect())
    }

    fn confirm(&mut self, id: usize) -> Result<Option<Checked>> {
        self.confirm_entry(id)
    }
}

impl Candidates<'_> {
    /// The entries with the largest known gain, the best first.
    pub(super) fn leaders(&self, state: &Checked, count: usize) -> Vec<usize> {
        let rank = |(id, entry): (usize, &Entry)| {
            (
                Reverse(Utility::All.of(entry.checked.gain_over(state))),
                entry.cost,
                id,
            )
        };
        let mut ranked = Vec::from_iter(self.eligible().map(rank));
        if ranked.len() > count {
            ranked.select_nth_unstable(count);
            ranked.truncate(count);
        }
        ranked.sort_unstable();
        ranked.into_iter().map(|(.., id)| id).collect()
    }

    fn best_gain(&self, state: &Checked) -> u64 {
        self.eligible()
            .map(|(_, entry)| Utility::All.of(entry.checked.gain_over(state)))
            .max()
            .unwrap_or(0)
    }

    /// Breeds the leaders with entries that cover what they miss.
    fn search_for_coverage(&mut self, state: &Checked, deadline: Instant) -> Result<()> {
        let mut stalls = 0;
        for _ in 0..MAX_ROUNDS {
            let parents = self.leaders(state, PARENTS);
            let Some(&leader) = parents.first() else {
                break;
            };
            let with_leader = state.with([&self.entries[leader].checked]);
            let donors = Vec::from_iter(
                self.eligible()
                    .filter(|(_, entry)| coverage_gain(entry, &with_leader) > 0)
                    .map(|(id, _)| id),
            );
            if donors.is_empty() || stalls == MAX_STALLS || Instant::now() > deadline {
                break;
            }
            let gain = coverage_gain(&self.entries[leader], state);
            let run_offspring = self.run_offspring(&parents, &donors, deadline)?;
            let has_risen = run_offspring.iter().any(|id| {
                self.entries[*id].is_eligible && coverage_gain(&self.entries[*id], state) > gain
            });
            stalls = if has_risen { 0 } else { stalls + 1 };
        }
        Ok(())
    }

    /// Among the entries that cover the most, looks for the one that kills the most.
    fn search_for_kills(&mut self, state: &Checked, deadline: Instant) -> Result<()> {
        let mut stalls = 0;
        for round in 0..MAX_ROUNDS {
            let mut live = self.executor.subject.live_mutants(state);
            live.difference_with(&self.executor.slow_mutants);
            let floor = self
                .eligible()
                .map(|(_, entry)| coverage_gain(entry, state))
                .max()
                .unwrap_or(0);
            let is_done =
                round > 0 && (stalls == MAX_STALLS || Instant::now() > deadline || live.is_clear());
            if is_done || (floor == 0 && live.is_clear()) {
                break;
            }
            let contenders = Vec::from_iter(
                self.eligible()
                    .filter(|(_, entry)| coverage_gain(entry, state) == floor)
                    .map(|(id, _)| id),
            );
            let mut queue = self.samples_for(&live, &contenders);
            let leaders = self.leaders(state, PARENTS);
            if round > 0 {
                let killers = self
                    .eligible()
                    .filter(|(_, entry)| !entry.checked.mutants.is_disjoint(&live))
                    .map(|(id, _)| id);
                let donors = Vec::from_iter(killers.chain(queue.iter().copied()));
                let parents = [&leaders[..], &queue[..queue.len().min(PARENTS)]].concat();
                let mut run_offspring = self.run_offspring(&parents, &donors, deadline)?;
                run_offspring.retain(|id| {
                    self.entries[*id].is_eligible
                        && coverage_gain(&self.entries[*id], state) >= floor
                });
                queue.splice(0..0, run_offspring);
            }
            queue.splice(0..0, leaders);
            let gain = self.best_gain(state);
            self.judge(&self.affordable(queue, &live), &live, deadline)?;
            stalls = if self.best_gain(state) == gain {
                stalls + 1
            } else {
                0
            };
        }
        Ok(())
    }

    /// Entries at random, with each live mutant reached by about as many as any other.
    fn samples_for(&mut self, live: &FixedBitSet, contenders: &[usize]) -> Vec<usize> {
        const TRIES: usize = 40;
        let lines = Vec::from_iter(
            live.ones()
                .map(|mutant| self.executor.subject.mutants[mutant].1),
        );
        let rng = self.search.rng();
        let mut sample = || {
            let line = *rng.pick(&lines)?;
            (0..TRIES)
                .filter_map(|_| rng.pick(contenders))
                .find(|id| self.entries[**id].checked.lines.contains(line))
                .copied()
        };
        (0..OFFSPRING).filter_map(|_| sample()).collect()
    }

    /// The first entries of `queue` that have something to show, up to a round's work.
    fn affordable(&self, queue: Vec<usize>, live: &FixedBitSet) -> Vec<usize> {
        let (mut chosen, mut runs) = (Vec::new(), 0);
        for id in queue {
            let entry = &self.entries[id];
            let reached = FixedBitSet::from_iter(live.ones().filter(|mutant| {
                entry
                    .checked
                    .lines
                    .contains(self.executor.subject.mutants[*mutant].1)
            }));
            if runs < RUNS_A_ROUND
                && !chosen.contains(&id)
                && entry
                    .tried
                    .as_ref()
                    .is_none_or(|tried| !reached.is_subset(tried))
            {
                runs += RUNS_TO_OBSERVE + reached.count_ones(..);
                chosen.push(id);
            }
        }
        chosen
    }

    pub fn run_offspring(
        &mut self,
        parents: &[usize],
        donors: &[usize],
        deadline: Instant,
    ) -> Result<Vec<usize>> {
        let mut scenarios = Vec::new();
        for &parent in parents.iter().cycle().take(OFFSPRING) {
            let donor = self.search.rng().pick(donors).copied().unwrap_or(parent);
            scenarios.push(self.offspring(parent, donor));
        }
        self.try_out(scenarios, deadline)
    }
}
