//! The one small job in which a model on the CPU helps: it knows what a real path, address or
//! sequence looks like, where search has written "banana".

use std::collections::BTreeMap;

use anyhow::Result;

use super::draft::{Body, Test};
use super::evaluator::Evaluator;
use super::model_client::{ModelClient, Query};
use super::tuning::TUNING;
use crate::greedy::{Checked, Choice};
use crate::propose::brief::{self, Part};
use crate::propose::{Scenario, Step};
use crate::python::{Function, Value};
use crate::report::Origin;
use crate::sandbox::protocol::{Observation, Outcome};

const SYSTEM: &str = "You write short, clear pytest tests. Reply with Python code only.";
const TASK: &str = "Give a short, realistic example of an argument of this function.";
const VALUE_TOKENS: usize = 40;

struct Job<'a, 'run, 'model> {
    evaluator: &'a mut Evaluator<'run>,
    model: &'a mut ModelClient<'model>,
    /// The model's values, by the start of the line that it has continued.
    values: BTreeMap<String, Vec<Value>>,
}

/// Puts the model's texts and collections into search's tests, wherever they check as much so.
pub fn improve(
    tests: &mut [Test],
    evaluator: &mut Evaluator<'_>,
    model: &mut ModelClient<'_>,
) -> Result<()> {
    let mut job = Job {
        evaluator,
        model,
        values: BTreeMap::new(),
    };
    for index in 0..tests.len() {
        let others = tests
            .iter()
            .enumerate()
            .filter(|(other, _)| *other != index);
        let others = (job.evaluator.archive.start).with(others.map(|(_, own)| &own.checked));
        if let Some(better) = job.improved(&tests[index], &others)? {
            tests[index] = better;
        }
    }
    Ok(())
}

impl Job<'_, '_, '_> {
    fn improved(&mut self, test: &Test, others: &Checked) -> Result<Option<Test>> {
        let Body::Observed(staged, seen) = &test.body else {
            return Ok(None);
        };
        let variables = staged.scenario.setup.iter().filter_map(|step| match step {
            Step::Assign(name, _) => Some(Some(name)),
            _ => None,
        });
        let names = variables.chain(staged.parameters.iter().map(Option::as_ref));
        let (mut scenario, mut best) = (staged.scenario.clone(), None);
        for (slot, name) in names.enumerate() {
            let function = self.evaluator.subject.function();
            let opening = opening(slots(&mut scenario)[slot], function);
            let Some((name, opening)) = name.zip(opening) else {
                continue;
            };
            for value in self.values_after(format!("{name} = {opening}"))? {
                let mut variant = scenario.clone();
                *slots(&mut variant)[slot] = value;
                if let Some(better) = self.in_place_of((test, seen), &variant, others)? {
                    (scenario, best) = (variant, Some(better));
                    break;
                }
            }
        }
        Ok(best)
    }

    /// The model is made to go on from `start`, and is stopped where the literal ends.
    fn values_after(&mut self, start: String) -> Result<Vec<Value>> {
        if !self.values.contains_key(&start) {
            let target = &self.evaluator.subject.target;
            let shown = Part::function(&target.function, &target.path, &Default::default());
            let replies = self.model.hear(Query {
                topic: target.function.qualified_name(),
                system: SYSTEM,
                prompts: vec![format!("{}\n\n{TASK}", brief::render(&[shown]))],
                reply_start: format!("```python\n{start}"),
                is_complete: |reply| literal_in(reply).is_some(),
                max_tokens: VALUE_TOKENS,
                samples: TUNING.model.values,
                temperature: TUNING.model.temperature,
                deadline: self.evaluator.budget.deadline(),
            })?;
            let values = replies.iter().filter_map(|reply| literal_in(reply));
            self.values.insert(start.clone(), values.collect());
        }
        Ok(self.values[&start].clone())
    }

    /// The scenario's test, if it checks all that `test` adds to `others`, and ends as that does.
    fn in_place_of(
        &mut self,
        (test, seen): (&Test, &Observation),
        scenario: &Scenario,
        others: &Checked,
    ) -> Result<Option<Test>> {
        let evaluator = &mut *self.evaluator;
        let traced = evaluator.trace(vec![scenario.clone()], evaluator.care, evaluator.budget)?;
        let Some(id) = evaluator.keep(traced, Origin::Model).pop() else {
            return Ok(None);
        };
        let entry = &evaluator.archive[id];
        let lost = test.checked.gain_over(&others.with([&entry.checked]));
        let ends_alike = (entry.outcome == Outcome::Raised) == seen.raises.is_some();
        if !entry.is_eligible() || !ends_alike || lost.lines + lost.branches > 0 {
            return Ok(None);
        }
        evaluator.confirm(id)?;
        let entry = &evaluator.archive[id];
        let is_enough = test.checked.is_within(&others.with([&entry.checked]));
        let choice = Choice {
            step: test.step,
            test: evaluator.archive.candidate(id),
        };
        Ok(evaluator
            .test(&choice)
            .filter(|_| entry.is_eligible() && is_enough))
    }
}

/// The values of its variables, and then the arguments of its call.
fn slots(scenario: &mut Scenario) -> Vec<&mut Value> {
    let assigned = scenario.setup.iter_mut().filter_map(|step| match step {
        Step::Assign(_, value) => Some(value),
        _ => None,
    });
    let arguments = scenario.call.children_mut().into_iter().skip(1);
    assigned.chain(arguments).collect()
}

/// How a value in its place has to begin. An empty one, or a text that the code names, is the case
/// itself, and stays.
fn opening(value: &Value, function: &Function) -> Option<char> {
    let is_named = |text: &str| {
        let quoted = |quote: &char| format!("{quote}{text}{quote}");
        ['"', '\'']
            .iter()
            .any(|quote| function.module.text.contains(&quoted(quote)))
    };
    match value {
        Value::Str(text) if !text.is_empty() && !is_named(text) => Some('"'),
        _ if value.is_literal() && !value.children().is_empty() => value.to_string().chars().next(),
        _ => None,
    }
}

/// The literal that the reply assigns, once it is whole. An empty one would be another case.
fn literal_in(reply: &str) -> Option<Value> {
    let text = reply.split_once(" = ")?.1;
    let mut starts = (text.match_indices(['"', ']', ')', '}'])).map(|(end, _)| &text[..=end]);
    let value = starts.find_map(Value::parse)?;
    (value.is_literal() && value.to_string().len() > "[]".len()).then_some(value)
}
