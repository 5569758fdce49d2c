//! The calls that the project's own tests and docstrings make.

use std::collections::BTreeSet;

use anyhow::Result;

use super::Proposer;
use crate::extend::draft::Draft;
use crate::extend::evaluator::Evaluator;
use crate::extend::examples::Examples;
use crate::extend::executor::Job;
use crate::extend::findings;
use crate::extend::suspicion::Suspicion;
use crate::extend::tuning::TUNING;
use crate::greedy::Checked;
use crate::propose::{Scenario, Step};
use crate::python::Value;
use crate::report::Origin;
use crate::sandbox::protocol::Outcome;

pub struct ProjectProposer<'a> {
    /// Until they have been proposed.
    pub examples: Option<&'a Examples>,
    /// For the examples of the docstring that the code contradicts.
    pub findings: &'a mut Vec<Suspicion>,
}

impl Proposer for ProjectProposer<'_> {
    fn propose(&mut self, evaluator: &mut Evaluator<'_>, _: &Checked) -> Result<()> {
        let Some(examples) = self.examples.take() else {
            return Ok(());
        };
        evaluator.admit_calls(examples.scenarios.clone(), Origin::Project)?;
        self.findings.extend(findings::in_docstring(evaluator)?);
        find_receivers(evaluator, examples)
    }
}

/// Has search use those objects of the project's tests that are of the target's class.
fn find_receivers(evaluator: &mut Evaluator<'_>, examples: &Examples) -> Result<()> {
    let Some(class) = evaluator.subject.function().classes.last() else {
        return Ok(());
    };
    let scenarios = examples.scenarios.iter().chain(&examples.nearby);
    let receivers = evaluator
        .search
        .possible_receivers(scenarios, &examples.fixtures);
    let with_check = |receiver: &Scenario| {
        let mut checked = receiver.clone();
        checked.setup.push(Step::Verbatim {
            source: format!(
                "assert {} in [kind.__name__ for kind in type({}).__mro__]",
                Value::text(class),
                receiver.call
            ),
            reads: BTreeSet::new(),
            binds: BTreeSet::new(),
        });
        checked
    };
    let checks = Vec::from_iter(receivers.iter().map(with_check));
    let job = Job::batch(
        evaluator.care,
        evaluator.budget.part(TUNING.shares.finding_receivers),
    );
    let runs = evaluator
        .executor
        .run(&Vec::from_iter(checks.iter().map(Draft::Scenario)), &job)?;
    let mut calls = Vec::new();
    for (receiver, _) in receivers
        .into_iter()
        .zip(runs)
        .filter(|(_, run)| run.trial.outcome == Outcome::Returned)
    {
        calls.push(evaluator.search.call_on(&receiver));
        evaluator.search.adopt(receiver);
    }
    evaluator
        .try_out(
            calls,
            evaluator.budget.part(TUNING.shares.calling_receivers),
        )
        .map(drop)
}
