//! One step's search for the candidate with the largest gain: first in coverage, then in mutants.

use std::time::Duration;

use anyhow::Result;
use fixedbitset::FixedBitSet;

use super::Proposer;
use crate::extend::archive::Archive;
use crate::extend::budget::Budget;
use crate::extend::evaluator::Evaluator;
use crate::extend::tuning::{Climb, TUNING};
use crate::greedy::{Checked, Utility};

const CLIMB: &Climb = &TUNING.climb;

pub struct Climber {
    /// The most time for one step.
    slice: Duration,
}

impl Climber {
    /// A step is decided about three times.
    pub fn new(budget: Budget, steps: u32) -> Self {
        Self {
            slice: budget.left() / (3 * steps),
        }
    }
}

impl Proposer for Climber {
    fn propose(&mut self, evaluator: &mut Evaluator<'_>, state: &Checked) -> Result<()> {
        let budget = evaluator
            .budget
            .part(TUNING.shares.climbing)
            .min(Budget::of(self.slice));
        search_for_coverage(evaluator, state, budget)?;
        search_for_kills(evaluator, state, budget)
    }
}

/// Crosses the leaders with entries that cover what they miss.
fn search_for_coverage(
    evaluator: &mut Evaluator<'_>,
    state: &Checked,
    budget: Budget,
) -> Result<()> {
    let mut stalls = 0;
    for _ in 0..CLIMB.rounds.most {
        let archive = &evaluator.archive;
        let parents = archive.leaders(state, CLIMB.parents);
        let Some(leader) = parents.first().map(|id| &archive[*id]) else {
            break;
        };
        let (with_leader, gain) = (state.with([&leader.checked]), leader.coverage_gain(state));
        let donors = archive.eligible_ids(|entry| entry.coverage_gain(&with_leader) > 0);
        if donors.is_empty() || stalls == CLIMB.rounds.stalls || budget.is_spent() {
            break;
        }
        let offspring = evaluator.run_offspring(&parents, &donors, budget)?;
        let mut entries = offspring.iter().map(|id| &evaluator.archive[*id]);
        let has_risen =
            entries.any(|entry| entry.is_eligible() && entry.coverage_gain(state) > gain);
        stalls = if has_risen { 0 } else { stalls + 1 };
    }
    Ok(())
}

/// Among the entries that cover the most, looks for the one that kills the most.
fn search_for_kills(evaluator: &mut Evaluator<'_>, state: &Checked, budget: Budget) -> Result<()> {
    let mut stalls = 0;
    for round in 0..CLIMB.rounds.most {
        let (live, archive) = (evaluator.live_mutants(state), &evaluator.archive);
        let floor = archive
            .eligible()
            .map(|(_, entry)| entry.coverage_gain(state))
            .max()
            .unwrap_or(0);
        let is_done =
            round > 0 && (stalls == CLIMB.rounds.stalls || budget.is_spent() || live.is_clear());
        if is_done || (floor == 0 && live.is_clear()) {
            break;
        }
        let contenders = archive.eligible_ids(|entry| entry.coverage_gain(state) == floor);
        let leaders = archive.leaders(state, CLIMB.parents);
        let mut queue = samples_for(evaluator, &live, &contenders);
        if round > 0 {
            let mut donors = evaluator
                .archive
                .eligible_ids(|entry| !entry.checked.mutants.is_disjoint(&live));
            donors.extend(&queue);
            let parents = [&leaders[..], &queue[..queue.len().min(CLIMB.parents)]].concat();
            let mut offspring = evaluator.run_offspring(&parents, &donors, budget)?;
            offspring.retain(|id| {
                evaluator.archive[*id].is_eligible()
                    && evaluator.archive[*id].coverage_gain(state) >= floor
            });
            queue.splice(0..0, offspring);
        }
        queue.splice(0..0, leaders);
        let gain = best_gain(&evaluator.archive, state);
        evaluator.judge(&affordable(evaluator, queue, &live), &live, budget)?;
        stalls = if best_gain(&evaluator.archive, state) == gain {
            stalls + 1
        } else {
            0
        };
    }
    Ok(())
}

fn best_gain(archive: &Archive, state: &Checked) -> u64 {
    let gains = archive
        .eligible()
        .map(|(_, entry)| Utility::All.of(entry.checked.gain_over(state)));
    gains.max().unwrap_or(0)
}

/// Entries at random, with each live mutant reached by about as many as any other.
fn samples_for(
    evaluator: &mut Evaluator<'_>,
    live: &FixedBitSet,
    contenders: &[usize],
) -> Vec<usize> {
    const TRIES: usize = 40;
    let lines = Vec::from_iter(
        live.ones()
            .map(|mutant| evaluator.subject.mutants[mutant].1),
    );
    let (rng, archive) = (evaluator.search.rng(), &evaluator.archive);
    let mut sample = || {
        let line = *rng.pick(&lines)?;
        (0..TRIES)
            .filter_map(|_| rng.pick(contenders))
            .find(|id| archive[**id].checked.lines.contains(line))
            .copied()
    };
    (0..CLIMB.offspring).filter_map(|_| sample()).collect()
}

/// The first entries of `queue` that have something to show, up to a round's work.
fn affordable(evaluator: &Evaluator<'_>, queue: Vec<usize>, live: &FixedBitSet) -> Vec<usize> {
    let (mut chosen, mut runs) = (Vec::new(), 0);
    for id in queue {
        let entry = &evaluator.archive[id];
        let is_reached = |mutant: &usize| {
            entry
                .checked
                .lines
                .contains(evaluator.subject.mutants[*mutant].1)
        };
        let reached = FixedBitSet::from_iter(live.ones().filter(is_reached));
        if runs < CLIMB.runs_a_round
            && !chosen.contains(&id)
            && entry
                .tried
                .as_ref()
                .is_none_or(|tried| !reached.is_subset(tried))
        {
            runs += CLIMB.runs_to_observe + reached.count_ones(..);
            chosen.push(id);
        }
    }
    chosen
}
