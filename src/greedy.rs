//! The paper's decision process. The state is what the suite has checked so far, an action is one
//! test, and each step takes the test that adds the most.
//!
//! The utility is a weighted coverage function, so it is monotone and submodular, and greedy choice
//! comes within 1 - 1/e of the best suite of the same size that the candidates allow.

use std::cmp::Reverse;

use anyhow::Result;
use fixedbitset::FixedBitSet;

use crate::report::Gain;

/// More than any function has mutants: no number of them outweighs a line or a branch.
const COVERAGE_WEIGHT: u64 = 1 << 16;
/// How many candidates may disappoint in one step before it settles for what it has.
const MAX_CONFIRMATIONS: usize = 12;

/// The lines and branches that some tests cover, and the mutants that they kill.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Checked {
    pub lines: FixedBitSet,
    pub branches: FixedBitSet,
    pub mutants: FixedBitSet,
}

impl Checked {
    pub fn add(&mut self, other: &Self) {
        self.lines.union_with(&other.lines);
        self.branches.union_with(&other.branches);
        self.mutants.union_with(&other.mutants);
    }

    pub fn with<'a>(&self, others: impl IntoIterator<Item = &'a Self>) -> Self {
        let mut all = self.clone();
        others.into_iter().for_each(|other| all.add(other));
        all
    }

    pub fn gain_over(&self, state: &Self) -> Gain {
        Gain {
            lines: self.lines.difference_count(&state.lines) as u32,
            branches: self.branches.difference_count(&state.branches) as u32,
            mutants: self.mutants.difference_count(&state.mutants) as u32,
        }
    }

    pub fn is_within(&self, other: &Self) -> bool {
        self.gain_over(other) == Gain::default()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Utility {
    /// The paper's.
    Lines,
    /// Lines and branches first, then mutants.
    All,
}

impl Utility {
    pub fn of(self, gain: Gain) -> u64 {
        match self {
            Self::Lines => gain.lines.into(),
            Self::All => {
                u64::from(gain.lines + gain.branches) * COVERAGE_WEIGHT + u64::from(gain.mutants)
            }
        }
    }
}

/// The paper's reward: the share of the remaining lines that a test covers, and zero if it fails.
pub fn reward(state: &Checked, passing_test: Option<&Checked>, total_lines: usize) -> f64 {
    let remaining = total_lines.saturating_sub(state.lines.count_ones(..));
    match passing_test {
        Some(test) if remaining > 0 => f64::from(test.gain_over(state).lines) / remaining as f64,
        _ => 0.0,
    }
}

#[derive(Clone, Debug)]
pub struct Candidate {
    /// The pool's own name for the test.
    pub id: usize,
    pub checked: Checked,
    /// Decides between equal gains: lower is more natural to read.
    pub cost: u32,
}

impl Candidate {
    pub fn rank(&self, state: &Checked, utility: Utility) -> (u64, Reverse<u32>) {
        (
            utility.of(self.checked.gain_over(state)),
            Reverse(self.cost),
        )
    }
}

/// Where candidates come from.
pub trait Pool {
    const UTILITY: Utility;
    /// Whether a step that finds nothing means that the next would find nothing either.
    const IS_EXHAUSTIVE: bool;

    /// Candidates for this state. What each claims to check may be a quick estimate.
    fn propose(&mut self, state: &Checked) -> Result<Vec<Candidate>>;

    /// What the test really checks, or `None` if it is unfit.
    fn confirm(&mut self, id: usize) -> Result<Option<Checked>>;
}

#[derive(Clone, Debug)]
pub struct Choice {
    pub step: u32,
    pub test: Candidate,
}

pub struct Suite {
    /// What the project's own tests check.
    start: Checked,
    pub choices: Vec<Choice>,
}

impl Suite {
    pub fn new(start: Checked) -> Self {
        Self {
            start,
            choices: Vec::new(),
        }
    }

    pub fn state(&self) -> Checked {
        self.start
            .with(self.choices.iter().map(|choice| &choice.test.checked))
    }

    pub fn state_without(&self, index: usize) -> Checked {
        let others = self
            .choices
            .iter()
            .enumerate()
            .filter(|(other, _)| *other != index);
        self.start
            .with(others.map(|(_, choice)| &choice.test.checked))
    }

    /// Takes the steps that are left of `steps`.
    pub fn grow<P: Pool>(&mut self, pool: &mut P, steps: u32) -> Result<()> {
        for step in self.choices.len() as u32 + 1..=steps {
            match best_action(pool, &self.state(), None)? {
                Some(test) => self.choices.push(Choice { step, test }),
                None if P::IS_EXHAUSTIVE => break,
                None => {}
            }
        }
        Ok(())
    }

    /// Decides each step again, now that the later ones are known. The utility never falls, so the
    /// greedy bound still holds. Tells whether it rose.
    pub fn revise<P: Pool>(&mut self, pool: &mut P) -> Result<bool> {
        let before = P::UTILITY.of(self.state().gain_over(&self.start));
        for index in (0..self.choices.len()).rev() {
            let others = self.state_without(index);
            let current = self.choices[index].test.clone();
            if current.checked.is_within(&others) {
                self.choices.remove(index);
            } else if let Some(best) = best_action(pool, &others, Some(current))? {
                self.choices[index].test = best;
            }
        }
        Ok(P::UTILITY.of(self.state().gain_over(&self.start)) > before)
    }

    /// Drops the tests that the others have made needless, and puts the largest gains first.
    pub fn settle(&mut self, utility: Utility) {
        for index in (0..self.choices.len()).rev() {
            if self.choices[index]
                .test
                .checked
                .is_within(&self.state_without(index))
            {
                self.choices.remove(index);
            }
        }
        let mut state = self.start.clone();
        for index in 0..self.choices.len() {
            self.choices[index..].sort_by_key(|choice| Reverse(choice.test.rank(&state, utility)));
            self.choices[index].step = index as u32 + 1;
            state.add(&self.choices[index].test.checked);
        }
    }
}

/// The confirmed candidate with the largest gain, if any gains and beats `best`.
fn best_action<P: Pool>(
    pool: &mut P,
    state: &Checked,
    mut best: Option<Candidate>,
) -> Result<Option<Candidate>> {
    let rank = |candidate: &Candidate| candidate.rank(state, P::UTILITY);
    let beats = |candidate: &Candidate, best: &Option<Candidate>| {
        rank(candidate).0 > 0
            && best
                .as_ref()
                .is_none_or(|best| rank(candidate) > rank(best))
    };
    let mut candidates = pool.propose(state)?;
    candidates.sort_by_cached_key(|candidate| Reverse(rank(candidate)));
    for claimed in candidates.into_iter().take(MAX_CONFIRMATIONS) {
        if !beats(&claimed, &best) {
            break;
        }
        let confirmed = pool
            .confirm(claimed.id)?
            .map(|checked| Candidate { checked, ..claimed });
        if confirmed
            .as_ref()
            .is_some_and(|confirmed| beats(confirmed, &best))
        {
            best = confirmed;
        }
    }
    Ok(best)
}

#[cfg(test)]
pub(crate) mod tests {
    use proptest::prelude::*;

    use super::*;

    pub(crate) fn lines(lines: impl IntoIterator<Item = usize>) -> Checked {
        Checked {
            lines: lines.into_iter().collect(),
            ..Checked::default()
        }
    }

    /// A test's cost is its position, and `unfit` ones fail their confirmation.
    struct Fixed {
        tests: Vec<Checked>,
        unfit: Vec<usize>,
    }

    impl Pool for Fixed {
        const UTILITY: Utility = Utility::All;
        const IS_EXHAUSTIVE: bool = true;

        fn propose(&mut self, _: &Checked) -> Result<Vec<Candidate>> {
            let candidate = |(id, checked)| Candidate {
                id,
                checked,
                cost: id as u32,
            };
            Ok(self
                .tests
                .iter()
                .cloned()
                .enumerate()
                .map(candidate)
                .collect())
        }

        fn confirm(&mut self, id: usize) -> Result<Option<Checked>> {
            Ok((!self.unfit.contains(&id)).then(|| self.tests[id].clone()))
        }
    }

    fn grown(pool: &mut Fixed, start: Checked, steps: u32) -> Suite {
        let mut suite = Suite::new(start);
        suite.grow(pool, steps).unwrap();
        suite
    }

    fn ids(suite: &Suite) -> Vec<usize> {
        suite.choices.iter().map(|choice| choice.test.id).collect()
    }

    #[test]
    fn the_reward_is_the_share_of_the_remaining_lines() {
        let state = lines([0, 1]);
        assert_eq!(reward(&state, Some(&lines([1, 2])), 6), 0.25);
        assert_eq!(reward(&state, None, 6), 0.0);
        assert_eq!(reward(&state, Some(&lines([0])), 2), 0.0);
    }

    #[test]
    fn each_step_takes_the_largest_confirmed_gain_and_the_cheaper_of_equals() {
        let tests = vec![
            lines([0, 1, 2]),
            lines([3]),
            lines([3]),
            lines([4, 5]),
            lines(0..9),
        ];
        let suite = grown(
            &mut Fixed {
                tests,
                unfit: vec![4],
            },
            lines([0, 1, 2]),
            5,
        );
        assert_eq!(ids(&suite), [3, 1]);
    }

    #[test]
    fn one_line_outweighs_many_mutants() {
        let killer = Checked {
            mutants: (0..300).collect(),
            ..Checked::default()
        };
        let suite = grown(
            &mut Fixed {
                tests: vec![killer, lines([0])],
                unfit: vec![],
            },
            lines([]),
            2,
        );
        assert_eq!(ids(&suite), [1, 0]);
    }

    #[test]
    fn revising_undoes_a_first_choice_that_later_ones_overlap() {
        let mut pool = Fixed {
            tests: vec![lines(1..5), lines(0..3), lines(3..6)],
            unfit: vec![],
        };
        let mut suite = grown(&mut pool, lines([]), 2);
        assert_eq!(ids(&suite), [0, 1]);
        assert!(suite.revise(&mut pool).unwrap());
        assert_eq!(suite.state().lines.count_ones(..), 6);
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn greedy_is_within_its_bound_of_brute_force(
            tests in prop::collection::vec(prop::collection::vec(0..24usize, 0..10), 1..9),
            steps in 1..4u32,
        ) {
            let tests: Vec<_> = tests.into_iter().map(lines).collect();
            let covered = |subset: u32| {
                let chosen = tests.iter().enumerate().filter(|(index, _)| subset >> index & 1 == 1);
                lines([]).with(chosen.map(|(_, test)| test)).lines.count_ones(..)
            };
            let optimum = (0..1u32 << tests.len()).filter(|subset| subset.count_ones() <= steps).map(covered).max().unwrap();
            let suite = grown(&mut Fixed { tests, unfit: vec![] }, lines([]), steps);
            prop_assert!(suite.state().lines.count_ones(..) as f64 >= (1.0 - (-1f64).exp()) * optimum as f64);
        }
    }
}
