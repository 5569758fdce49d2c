//! What a completion earns in a state.

use std::collections::BTreeSet;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::extend::reward_sandbox::{Exercise, RewardSandbox};
use crate::greedy::{self, Checked};

/// All that a reward depends on, so that the server needs no dataset.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct State {
    /// The text of `mod.py`.
    pub module: String,
    /// The function's qualified name.
    pub target: String,
    /// Its statements, and those of them that the suite so far misses.
    pub lines: Vec<u32>,
    pub uncovered: BTreeSet<u32>,
    /// That suite, which decides which mutants still live.
    #[serde(default)]
    pub tests: Vec<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Reward {
    /// The paper's: the share of the remaining lines that a passing test covers
    #[default]
    Lines,
    /// The mean of that and the share of the live mutants that it kills
    Mutants,
}

impl State {
    pub fn exercise(&self) -> Result<Exercise> {
        Exercise::new(&self.module, &self.target, &self.lines)
    }
}

impl Reward {
    /// An error means that the sandbox has failed, which says nothing about the completions.
    pub fn of_each(
        self,
        sandbox: &mut RewardSandbox,
        state: &State,
        completions: &[&str],
    ) -> Result<Vec<f64>> {
        let (exercise, with_mutants) = (state.exercise()?, self == Self::Mutants);
        let suite = Vec::from_iter(
            state
                .tests
                .iter()
                .map(String::as_str)
                .filter(|_| with_mutants),
        );
        let verdicts = sandbox.judge(&exercise, &[&suite, completions].concat(), with_mutants)?;
        let (earlier, verdicts) = verdicts.split_at(suite.len());
        let before = Checked {
            mutants: Checked::default().with(earlier.iter().flatten()).mutants,
            ..exercise.state(&state.uncovered)
        };
        let (lines, mutants) = (exercise.lines().len(), exercise.mutant_count());
        Ok(verdicts
            .iter()
            .map(|test| self.of(&before, test.as_ref(), lines, mutants))
            .collect())
    }

    fn of(
        self,
        before: &Checked,
        passing_test: Option<&Checked>,
        lines: usize,
        mutants: usize,
    ) -> f64 {
        let for_lines = greedy::reward(before, passing_test, lines);
        let live = mutants.saturating_sub(before.mutants.count_ones(..));
        match passing_test {
            Some(test) if self == Self::Mutants && live > 0 => {
                for_lines.midpoint(f64::from(test.gain_over(before).mutants) / live as f64)
            }
            _ => for_lines,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_is_new_counts_and_only_if_the_test_passes() {
        let checked = |lines: std::ops::Range<usize>, mutants: std::ops::Range<usize>| Checked {
            lines: lines.collect(),
            mutants: mutants.collect(),
            ..Checked::default()
        };
        // Of 10 lines, 4 are left and it covers 3 of them. Of 6 mutants, 4 live and it kills 1.
        let (before, test) = (checked(0..6, 0..2), checked(4..9, 1..3));
        assert_eq!(Reward::Lines.of(&before, Some(&test), 10, 6), 0.75);
        assert_eq!(Reward::Mutants.of(&before, Some(&test), 10, 6), 0.5);
        for reward in [Reward::Lines, Reward::Mutants] {
            assert_eq!(reward.of(&before, None, 10, 6), 0.0);
            assert_eq!(reward.of(&before, Some(&before), 10, 6), 0.0);
        }
    }
}
