//! Tests that a person or an agent has offered.

use std::cmp::Reverse;
use std::collections::HashMap;

use anyhow::Result;

use super::Proposer;
use crate::extend::draft::{Body, Draft};
use crate::extend::evaluator::Evaluator;
use crate::extend::executor::Job;
use crate::extend::tuning::TUNING;
use crate::greedy::Checked;
use crate::propose::test_case::TestCase;
use crate::sandbox::protocol::Outcome;

/// Those that are known to pass and to enter the target, until they have been proposed.
pub struct OfferedProposer(pub Vec<(TestCase, u32)>);

impl Proposer for OfferedProposer {
    fn propose(&mut self, evaluator: &mut Evaluator<'_>, state: &Checked) -> Result<()> {
        let (mut ids, mut measured) = (Vec::new(), HashMap::new());
        for (case, way) in std::mem::take(&mut self.0) {
            // Tests that take the same way cover the same, so one run serves for all of them.
            let run = match measured.remove(&way) {
                Some(run) => run,
                None => {
                    let body = Body::Written(case.clone());
                    evaluator
                        .executor
                        .run_one(Draft::Finished(&body), &Job::isolated())?
                }
            };
            if run.trial.outcome == Outcome::Returned {
                measured.insert(way, run.clone());
            }
            ids.extend(evaluator.admit_written(case, run));
        }
        // Those that cover more are taken anyway, and meet the mutants then.
        ids.sort_by_key(|id| Reverse(evaluator.archive[*id].coverage_gain(state) == 0));
        let (live, budget) = (
            evaluator.live_mutants(state),
            evaluator.budget.part(TUNING.shares.offered_mutants),
        );
        if live.is_clear() {
            return Ok(());
        }
        evaluator.judge(&ids, &live, budget)
    }
}
