//! Shrinks a step's input to the plainest one with the same gain.

use anyhow::Result;

use super::Proposer;
use crate::extend::evaluator::Evaluator;
use crate::extend::tuning::TUNING;
use crate::greedy::Checked;

pub struct Simplifier;

impl Proposer for Simplifier {
    fn propose(&mut self, evaluator: &mut Evaluator<'_>, state: &Checked) -> Result<()> {
        let (tuning, budget) = (
            &TUNING.simplify,
            evaluator.budget.part(TUNING.shares.simplifying),
        );
        let (mut stalls, mut previous) = (0, None);
        for _ in 0..tuning.rounds.most {
            let Some(leader) = evaluator.archive.leaders(state, 1).pop() else {
                break;
            };
            stalls = if previous.replace(leader) == Some(leader) {
                stalls + 1
            } else {
                0
            };
            if stalls == tuning.rounds.stalls || budget.is_spent() {
                break;
            }
            let mut needed = evaluator.archive[leader].checked.clone();
            let mut mutants = std::mem::take(&mut needed.mutants);
            mutants.difference_with(&state.mutants);
            let mut variants = evaluator.plainer(leader, budget)?;
            variants.retain(|id| {
                let variant = &evaluator.archive[*id];
                variant.is_eligible() && needed.is_within(&state.with([&variant.checked]))
            });
            // The plainest often lose a mutant, so some that differ little are judged too.
            let stride = variants.len().div_ceil(tuning.judged).max(1);
            evaluator.judge(
                &Vec::from_iter(variants.into_iter().step_by(stride)),
                &mutants,
                budget,
            )?;
        }
        Ok(())
    }
}
