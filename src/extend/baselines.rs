//! What the methods that the paper compares with say to the model. `docs/eval.md` says where each
//! departs from its own paper.

use anyhow::Result;

use super::budget::Budget;
use super::definitions::cut;
use super::model_client::{ModelClient, Query, Question};
use super::prepared_target::PreparedTarget;
use super::rejection::Rejection;
use super::tuning::TUNING;
use crate::project::Project;
use crate::propose::Scenario;
use crate::propose::prompt::{Feedback, Prompt};
use crate::python::{Function, paths};

const INTENT_TOKENS: usize = 120;
const MAX_ERROR_BYTES: usize = 600;

/// ChatTester's first step, as an addition to the prompts that follow.
pub fn intent(model: &mut ModelClient<'_>, function: &Function, budget: Budget) -> Result<String> {
    let source = String::from_iter(function.numbered_lines().map(|(_, own)| format!("{own}\n")));
    let replies = model.hear(Query {
        topic: function.qualified_name(),
        system: "You explain Python code.",
        prompts: vec![format!(
            "```python\n{source}```\n\nSay in two sentences what this function is meant to do."
        )],
        reply_start: String::new(),
        is_complete: |_| false,
        max_tokens: INTENT_TOKENS,
        samples: 1,
        temperature: TUNING.model.temperature,
        deadline: budget.deadline(),
    })?;
    Ok(format!("\n\nIts intent: {}", replies.concat().trim()))
}

/// ChatTester's request to repair a test.
pub fn repair(test: &str, rejection: &Rejection) -> String {
    let error = cut(&rejection.to_string(), MAX_ERROR_BYTES);
    format!("\n\nYour test was:\n```python\n{test}\n```\nIt {error}. Write it again, repaired.")
}

/// SymPrompt's addition for each path.
pub fn paths(function: &Function) -> Vec<String> {
    let addition = |path: paths::Path| {
        let conditions = path
            .conditions
            .iter()
            .map(|own| format!("\n- `{own}` holds"));
        let end = path.end.map(|end| format!("\n- it ends with `{end}`"));
        let facts = String::from_iter(conditions.chain(end));
        match facts.is_empty() {
            true => facts,
            false => format!("\n\nTest the case in which:{facts}"),
        }
    };
    paths::through(function).into_iter().map(addition).collect()
}

/// CodaMOSA keeps only the calls of the model's tests.
pub fn calls(
    model: &mut ModelClient<'_>,
    subject: &PreparedTarget,
    project: &Project,
    budget: Budget,
) -> Result<Vec<Scenario>> {
    let question = Question {
        prompt: &Prompt {
            function: subject.function(),
            example: None,
            sources: Some(project),
        },
        feedback: &Feedback::History(&[], None),
        addition: "",
        samples: TUNING.model.samples,
        budget,
    };
    let replies = model.ask(project, &question)?.into_iter();
    Ok(replies.flat_map(|reply| reply.scenarios).collect())
}
