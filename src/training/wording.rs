//! The same states and tests under other prompts, for the paper's ablation and for a baseline.

use std::collections::BTreeSet;

use anyhow::Result;
use serde::Serialize;

use super::row::Row;
use crate::propose::prompt::REASONING;
use crate::report::line_ranges;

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
    pub fn of(self, mut row: Row) -> Result<Row> {
        if self == Self::Marked {
            return Ok(row);
        }
        let exercise = row.state.exercise()?;
        row.prompt = exercise.prompt(&exercise.state(&BTreeSet::new()));
        if self == Self::Reasoning {
            let aim = line_ranges(&Vec::from_iter(row.state.uncovered.iter().copied()));
            row.prompt += REASONING;
            row.reply_start = exercise.plan_start();
            row.completion = format!(" aim at lines {aim}.\ndef test{}", row.completion);
            row.state.uncovered = row.state.lines.iter().copied().collect();
            row.state.tests.clear();
        }
        Ok(row)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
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
        let unmarked = Wording::Unmarked.of(row.clone()).unwrap();
        assert!(!unmarked.prompt.contains("#uncovered") && unmarked.prompt.contains("return 1"));
        assert_eq!(unmarked.state, row.state);

        let reasoning = Wording::Reasoning.of(row).unwrap();
        let reply = reasoning.reply_start + &reasoning.completion;
        assert!(reply.ends_with("\n# Plan: aim at lines 3.\ndef test_f(): ..."));
        assert_eq!(reasoning.state.uncovered, [2, 3].into());
    }
}
