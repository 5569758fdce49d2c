//! Small jobs for a model on the CPU, which seldom writes a whole test that passes. It makes the
//! tests that search has chosen easier to read.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use anyhow::Result;

use super::budget::Budget;
use super::draft::{Body, Test};
use super::evaluator::Evaluator;
use super::model_client::{ModelClient, Query};
use super::write;
use crate::greedy::{Checked, Choice};
use crate::model::Request;
use crate::project::Project;
use crate::propose::{Scenario, Step};
use crate::python::{Module, Value, syntax};
use crate::report::Origin;

const SYSTEM: &str = "You write short, clear pytest tests. Reply with Python code only.";
const SAMPLES: usize = 4;
const VALUE_TOKENS: usize = 40;
const NAME_TOKENS: usize = 20;
const RIVALS: usize = 3;

pub struct Polisher<'a, 'run, 'model> {
    pub evaluator: &'a mut Evaluator<'run>,
    pub model: &'a mut ModelClient<'model>,
    pub project: &'a Project,
    pub subjects: &'a [super::prepared_target::PreparedTarget],
    pub budget: Budget,
}

impl Polisher<'_, '_, '_> {
    pub fn polish(&mut self, tests: &mut [Test]) -> Result<()> {
        let started = Instant::now();
        self.model
            .hear(self.query("", "```python\n", |_| true, 1, 1))?;
        tracing::debug!(
            "JOB {}",
            serde_json::json!({"job": "reading", "seconds": started.elapsed().as_secs_f64()})
        );
        let mut values = BTreeMap::new();
        for job in ["likelihood", "values", "name"] {
            for index in 0..tests.len() {
                if self.budget.is_spent() {
                    return Ok(());
                }
                let (started, before) = (Instant::now(), self.shown(tests, index));
                let others = tests
                    .iter()
                    .enumerate()
                    .filter(|(other, _)| *other != index);
                let others =
                    (self.evaluator.archive.start).with(others.map(|(_, own)| &own.checked));
                let better = match job {
                    "likelihood" => self.likeliest(&tests[index], &others)?,
                    "values" => self.with_values(&tests[index], &others, &mut values)?,
                    _ => self.named(&tests[index], before.as_deref())?,
                };
                if let Some(better) = better {
                    tests[index] = better;
                }
                let function = self.evaluator.subject.function().qualified_name();
                tracing::debug!(
                    "JOB {}",
                    serde_json::json!({"job": job, "function": function, "seconds": started.elapsed().as_secs_f64(), "before": before, "after": self.shown(tests, index)})
                );
            }
        }
        Ok(())
    }

    /// The test as it would ship, unless it is a row of a table.
    fn shown(&self, tests: &[Test], index: usize) -> Option<String> {
        let written = write::files(tests, self.subjects, self.project, &BTreeSet::new());
        let position = &written.positions[index];
        let module = Module::parse(&written.files[position.file].content).ok()?;
        let name = position.function.rsplit("::").next()?;
        let definitions = syntax::statements(&module.body).into_iter();
        let mut definitions = definitions.filter_map(|own| own.as_function_def_stmt());
        Some(module.dedented(definitions.find(|def| def.name.as_str() == name)?))
    }

    fn query(
        &self,
        task: &str,
        start: &str,
        is_complete: fn(&str) -> bool,
        samples: usize,
        max_tokens: usize,
    ) -> Query {
        let function = self.evaluator.subject.function();
        let source = String::from_iter(
            function
                .numbered_lines()
                .map(|(_, line)| format!("{line}\n")),
        );
        Query {
            topic: function.qualified_name(),
            system: SYSTEM,
            prompts: vec![format!("```python\n{source}```\n\n{task}")],
            reply_start: start.into(),
            is_complete,
            max_tokens,
            samples,
            deadline: self.budget.deadline(),
        }
    }

    /// Those of the scenarios that cover what `test` adds to `others`.
    fn equals(
        &mut self,
        scenarios: Vec<Scenario>,
        origin: Origin,
        test: &Test,
        others: &Checked,
    ) -> Result<Vec<usize>> {
        let traced = self
            .evaluator
            .trace(scenarios, self.evaluator.care, self.budget)?;
        self.evaluator.forget(&traced);
        let mut ids = self.evaluator.keep(traced, origin);
        let raised = matches!(&test.body, Body::Observed(_, seen) if seen.raises.is_some());
        ids.retain(|id| {
            let entry = &self.evaluator.archive[*id];
            let lost = test.checked.gain_over(&others.with([&entry.checked]));
            let raises = entry.outcome == crate::sandbox::protocol::Outcome::Raised;
            entry.is_eligible() && lost.lines + lost.branches == 0 && raises == raised
        });
        Ok(ids)
    }

    fn confirmed(&mut self, id: usize, test: &Test, others: &Checked) -> Result<Option<Test>> {
        let checked = self
            .evaluator
            .confirm(id)?
            .filter(|checked| !checked.is_within(others));
        let choice = Choice {
            step: test.step,
            test: self.evaluator.archive.candidate(id),
        };
        Ok(checked.and_then(|_| self.evaluator.test(&choice)))
    }

    fn likeliest(&mut self, test: &Test, others: &Checked) -> Result<Option<Test>> {
        let Body::Observed(staged, _) = &test.body else {
            return Ok(None);
        };
        let mut own = staged.scenario.clone();
        own.inline(|_, _| true);
        let search = &mut self.evaluator.search;
        let variants = Vec::from_iter((0..60).map(|_| search.offspring(&own, &[], &own)));
        let mut ids = self.equals(variants, Origin::Search, test, others)?;
        ids.retain(|id| {
            self.evaluator.archive[*id]
                .scenario
                .as_ref()
                .is_some_and(|other| other.to_string() != own.to_string())
        });
        ids.truncate(RIVALS);
        let rivals = ids
            .iter()
            .filter_map(|id| self.evaluator.archive[*id].scenario.as_ref());
        let endings = Vec::from_iter([&own].into_iter().chain(rivals).map(ToString::to_string));
        let query = self.query(
            "Write a realistic call of this function.",
            "```python\n",
            |_| true,
            1,
            1,
        );
        let cancel = self.model.cancel;
        let Some(model) = self.model.model.as_deref_mut().filter(|_| !ids.is_empty()) else {
            return Ok(None);
        };
        let request = Request {
            system: query.system,
            prompt: &query.prompts[0],
            reply_start: &query.reply_start,
            samples: 1,
            max_tokens: 1,
            temperature: 0.0,
            seed: 0,
            is_complete: &|_| true,
            deadline: Some(query.deadline),
            cancel,
        };
        let scores = model.likelihoods(&request, &endings)?;
        match (0..scores.len()).max_by(|a, b| scores[*a].total_cmp(&scores[*b])) {
            None | Some(0) => Ok(None),
            Some(best) => self.confirmed(ids[best - 1], test, others),
        }
    }

    /// With the model's texts and collections, wherever the test covers as much with them.
    fn with_values(
        &mut self,
        test: &Test,
        others: &Checked,
        known: &mut BTreeMap<String, Vec<Value>>,
    ) -> Result<Option<Test>> {
        let Body::Observed(staged, _) = &test.body else {
            return Ok(None);
        };
        let (mut scenario, mut best) = (staged.scenario.clone(), None);
        let assigned = staged.scenario.setup.iter().filter_map(|step| match step {
            Step::Assign(name, _) => Some(Some(name.clone())),
            _ => None,
        });
        for (slot, name) in assigned
            .chain(staged.parameters.iter().cloned())
            .enumerate()
        {
            let opening = slots(&mut scenario)
                .get(slot)
                .and_then(|value| self.opening(value));
            let Some(start) = name
                .zip(opening)
                .map(|(name, own)| format!("{name} = {own}"))
            else {
                continue;
            };
            if !known.contains_key(&start) {
                let task = "Give a short, realistic example of an argument of this function.";
                let is_complete = |reply: &str| literal_in(reply).is_some();
                let query = self.query(
                    task,
                    &format!("```python\n{start}"),
                    is_complete,
                    SAMPLES,
                    VALUE_TOKENS,
                );
                let replies = self.model.hear(query)?;
                known.insert(
                    start.clone(),
                    replies.iter().filter_map(|own| literal_in(own)).collect(),
                );
            }
            let variant = |value: &Value| {
                let mut variant = scenario.clone();
                *slots(&mut variant)[slot] = value.clone();
                variant
            };
            let variants = known[&start].iter().map(variant).collect();
            if let Some(&id) = self.equals(variants, Origin::Model, test, others)?.first() {
                scenario = self.evaluator.archive[id]
                    .scenario
                    .clone()
                    .unwrap_or(scenario);
                best = Some(id);
            }
        }
        best.map_or(Ok(None), |id| self.confirmed(id, test, others))
    }

    /// How a value in its place has to begin. An empty one, or a text that the code names, is the case itself.
    fn opening(&self, value: &Value) -> Option<char> {
        let source = &self.evaluator.subject.function().module.text;
        let is_named = |text: &str| {
            ['"', '\'']
                .iter()
                .any(|own| source.contains(&format!("{own}{text}{own}")))
        };
        match value {
            Value::Str(text) if !text.is_empty() && !is_named(text) => Some('"'),
            Value::List(_) | Value::Tuple(_) | Value::Dict(_)
                if value.is_literal() && !value.children().is_empty() =>
            {
                value.to_string().chars().next()
            }
            _ => None,
        }
    }

    fn named(&mut self, test: &Test, shown: Option<&str>) -> Result<Option<Test>> {
        let is_ours = test.body.written().is_none() || test.body.is_amplified();
        let parts = shown
            .filter(|own| is_ours && !own.contains("parametrize"))
            .and_then(|own| own.split_once('('));
        let Some((_, rest)) = parts else {
            return Ok(None);
        };
        let task = format!(
            "This test of the function needs a name that says its case and its outcome:\n```python\ndef test({rest}\n```"
        );
        let start = format!(
            "```python\ndef test_{}_",
            write::topic(self.evaluator.subject.function())
        );
        let replies =
            self.model
                .hear(self.query(&task, &start, |own| own.contains('('), 1, NAME_TOKENS))?;
        let name = replies
            .first()
            .and_then(|own| Some(own.split_once("def ")?.1.split_once('(')?.0));
        let Some(name) = name.filter(|own| syntax::is_identifier(own) && own.len() <= 80) else {
            return Ok(None);
        };
        let mut test = test.clone();
        match &mut test.body {
            Body::Observed(staged, _) => staged.name = Some(name.to_lowercase()),
            Body::Written(case) => *case = case.renamed(&name.to_lowercase()),
        }
        Ok(Some(test))
    }
}

/// The values of its variables, and then the arguments of its call.
fn slots(scenario: &mut Scenario) -> Vec<&mut Value> {
    let assigned = scenario.setup.iter_mut().filter_map(|step| match step {
        Step::Assign(_, value) => Some(value),
        _ => None,
    });
    assigned
        .chain(scenario.call.children_mut().into_iter().skip(1))
        .collect()
}

/// The literal that the reply assigns, once it is whole.
fn literal_in(reply: &str) -> Option<Value> {
    let text = reply.split_once(" = ")?.1;
    let mut ends = text
        .match_indices(['"', ']', ')', '}'])
        .map(|(at, _)| &text[..=at]);
    ends.find_map(Value::parse).filter(Value::is_literal)
}
