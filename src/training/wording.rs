//! The same states and tests under other prompts, for the paper's ablation and for a baseline.

use std::collections::BTreeSet;

use anyhow::Result;
use ruff_python_ast::{Expr, Stmt};
use ruff_text_size::Ranged;
use serde::Serialize;

use super::row::Row;
use crate::propose::prompt::REASONING;
use crate::python::{Function, syntax};

/// The plan and the test must fit into one reply.
const MAX_PLANNED_CONDITIONS: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Wording {
    Marked,
    /// The model is not shown the state, and is rewarded for its gain all the same.
    Unmarked,
    /// It is asked for a plan first, and is rewarded for all the lines that its test covers.
    Reasoning,
}

impl Wording {
    /// `run` holds the lines that the row's test runs.
    pub fn of(self, mut row: Row, run: &BTreeSet<u32>) -> Result<Row> {
        if self == Self::Marked {
            return Ok(row);
        }
        let exercise = row.state.exercise()?;
        row.prompt = exercise.prompt(&exercise.state(&BTreeSet::new()));
        if self == Self::Reasoning {
            let plan = plan(exercise.function(), run);
            row.prompt += REASONING;
            row.reply_start = exercise.plan_start();
            row.completion = format!(" {plan}.\ndef test{}", row.completion);
            row.state.uncovered = row.state.lines.iter().copied().collect();
            row.state.tests.clear();
        }
        Ok(row)
    }
}

/// How the last conditions that a test meets come out. The earlier ones are much alike in all tests.
fn plan(function: &Function, run: &BTreeSet<u32>) -> String {
    let (module, statements) = (&function.module, syntax::statements(&function.def.body));
    let choices = statements.into_iter().filter_map(Stmt::as_if_stmt);
    let arms = choices.flat_map(|choice| {
        let others = choice.elif_else_clauses.iter();
        let others = others.filter_map(|own| Some((own.test.as_ref()?, &own.body[0])));
        std::iter::once((&*choice.test, &choice.body[0])).chain(others)
    });
    let mut arms = Vec::from_iter(arms);
    arms.sort_by_key(|(test, _)| test.start());
    let outcome = |(test, first): (&Expr, &Stmt)| {
        let [asked, entered] = [test.start(), first.start()].map(|at| module.line(at));
        let text = syntax::one_line(module.source(test));
        // Lines do not tell how `if done: return` has come out.
        (run.contains(&asked) && asked != entered)
            .then(|| format!("`{text}` is {}", run.contains(&entered)))
    };
    let outcomes = Vec::from_iter(arms.into_iter().filter_map(outcome));
    match &outcomes[outcomes.len().saturating_sub(MAX_PLANNED_CONDITIONS)..] {
        [] => "a usual input".into(),
        last => format!("an input for which {}", last.join(", and ")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::python::testing::function;
    use crate::training::State;

    #[test]
    fn without_marks_the_reward_keeps_its_state_and_with_reasoning_it_has_none() {
        let row = Row {
            task_id: String::new(),
            step: 1,
            system: String::new(),
            prompt: "#uncovered".into(),
            reply_start: "def test".into(),
            completion: "_f(): ...".into(),
            state: State {
                module: "def f(x):\n    if x:\n        return 1\n".into(),
                target: "f".into(),
                lines: vec![2, 3],
                uncovered: [3].into(),
                tests: vec!["def test_old(): ...".into()],
            },
        };
        let unmarked = Wording::Unmarked.of(row.clone(), &[2, 3].into()).unwrap();
        assert!(!unmarked.prompt.contains("#uncovered") && unmarked.prompt.contains("return 1"));
        assert_eq!(unmarked.state, row.state);

        let reasoning = Wording::Reasoning.of(row, &[2, 3].into()).unwrap();
        let reply = reasoning.reply_start + &reasoning.completion;
        assert!(reply.ends_with("\n# Plan: an input for which `x` is true.\ndef test_f(): ..."));
        assert_eq!(reasoning.state.uncovered, [2, 3].into());
    }

    #[test]
    fn a_plan_names_only_the_conditions_whose_outcome_the_lines_show() {
        let grade = function(
            "def f(x):\n    if x is None: return\n    if x > 9:\n        return 1\n    elif x > 5:\n        return 2\n    if x:\n        return 3\n",
        );
        assert_eq!(
            plan(&grade, &[2, 3, 5, 6].into()),
            "an input for which `x > 9` is false, and `x > 5` is true"
        );
        assert_eq!(plan(&grade, &[2].into()), "a usual input");
    }
}
