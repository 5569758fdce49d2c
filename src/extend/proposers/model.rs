//! What the model has brought: its tests as it wrote them, and their calls for search to work on.

use anyhow::Result;

use super::Proposer;
use crate::extend::evaluator::Evaluator;
use crate::extend::trial::FitTest;
use crate::extend::tuning::TUNING;
use crate::greedy::Checked;
use crate::propose::Scenario;
use crate::report::Origin;

/// Until they have been proposed.
pub struct ModelTests {
    pub tests: Vec<FitTest>,
    /// Whether they win over search's at equal gain.
    pub are_preferred: bool,
}

impl Proposer for ModelTests {
    fn propose(&mut self, evaluator: &mut Evaluator<'_>, _: &Checked) -> Result<()> {
        for FitTest { case, run, tried } in std::mem::take(&mut self.tests) {
            let reached = run.entered();
            let Ok(id) = evaluator.admit_written(case, run) else {
                continue;
            };
            let entry = &mut evaluator.archive[id];
            (entry.is_confirmed, entry.reached, entry.tried) = (true, reached, Some(tried));
            entry.cost = match self.are_preferred {
                true => entry.cost.isqrt() / 4,
                false => entry.cost + TUNING.costs.small_model,
            };
        }
        Ok(())
    }
}

/// Until they have been proposed.
pub struct ModelCalls(pub Vec<Scenario>);

impl Proposer for ModelCalls {
    fn propose(&mut self, evaluator: &mut Evaluator<'_>, _: &Checked) -> Result<()> {
        let mut scenarios = std::mem::take(&mut self.0);
        if scenarios.is_empty() {
            return Ok(());
        }
        // A call that is wrong as a whole can still hold a realistic value.
        scenarios
            .iter()
            .for_each(|scenario| evaluator.search.learn(scenario));
        scenarios.retain(|scenario| !evaluator.search.breaks_annotations(scenario));
        evaluator.admit_calls(scenarios, Origin::Model).map(drop)
    }
}
