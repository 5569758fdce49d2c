//! Shrinks a chosen input to the plainest one with the same gain.

use std::time::Instant;

use anyhow::Result;

use super::Candidates;
use crate::greedy::{Candidate, Checked, Pool, Utility};
use crate::report::Origin;

const VARIANTS: usize = 60;
const MAX_ROUNDS: usize = 20;
const MAX_STALLS: usize = 2;
const MAX_JUDGED: usize = 16;
const PROPOSALS: usize = 6;

/// The same pool, proposing only plainer versions of its best entry.
pub struct Simplifier<'pool, 'a>(&'pool mut Candidates<'a>);

impl<'a> Candidates<'a> {
    pub fn simplifier(&mut self) -> Simplifier<'_, 'a> {
        Simplifier(self)
    }

    /// Plainer versions of an entry that reach the target, the plainest first.
    pub fn plainer(&mut self, id: usize, deadline: Instant) -> Result<Vec<usize>> {
        let (scenario, origin, cost) = (
            self.entries[id].scenario.clone(),
            self.entries[id].origin,
            self.entries[id].cost,
        );
        let mut found = Vec::new();
        // Dropping a step leaves the values, and so their origin, as they were.
        for (origin, keep_values) in [(origin, true), (Origin::Search, false)] {
            let mut variants =
                Vec::from_iter((0..VARIANTS).map(|_| self.search.simpler(&scenario, keep_values)));
            variants.retain(|variant| self.cost(variant, origin) < cost);
            let traced = self.trace(variants, deadline)?;
            found.extend(self.keep(traced, origin));
        }
        found.sort_by_key(|id| self.entries[*id].cost);
        Ok(found)
    }
}

impl Pool for Simplifier<'_, '_> {
    const UTILITY: Utility = Utility::All;
    const IS_EXHAUSTIVE: bool = true;

    fn propose(&mut self, state: &Checked) -> Result<Vec<Candidate>> {
        let pool = &mut *self.0;
        let deadline = pool.after_share(0.4);
        let (mut stalls, mut previous) = (0, None);
        for _ in 0..MAX_ROUNDS {
            let Some(leader) = pool.leaders(state, 1).pop() else {
                break;
            };
            stalls = if previous.replace(leader) == Some(leader) {
                stalls + 1
            } else {
                0
            };
            if stalls == MAX_STALLS || Instant::now() > deadline {
                break;
            }
            let mut needed = pool.entries[leader].checked.clone();
            let mut mutants = std::mem::take(&mut needed.mutants);
            mutants.difference_with(&state.mutants);
            let mut variants = pool.plainer(leader, deadline)?;
            variants.retain(|id| {
                pool.entries[*id].is_eligible
                    && needed.is_within(&state.with([&pool.entries[*id].checked]))
            });
            // The plainest often lose a mutant, so some that differ little are judged too.
            let stride = variants.len().div_ceil(MAX_JUDGED).max(1);
            pool.judge(
                &Vec::from_iter(variants.into_iter().step_by(stride)),
                &mutants,
                deadline,
            )?;
        }
        Ok(pool
            .leaders(state, PROPOSALS)
            .into_iter()
            .map(|id| pool.candidate(id))
            .collect())
    }

    fn confirm(&mut self, id: usize) -> Result<Option<Checked>> {
        self.0.confirm_entry(id)
    }
}
