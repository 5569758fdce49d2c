//! From a pool of tests to the states that a policy is trained on, as the paper does it.

use anyhow::Result;

use crate::greedy::{Candidate, Checked, Pool, Suite, Utility};

/// A trajectory is kept if it ends above this line coverage.
pub const KEPT_ABOVE_PERCENT: usize = 90;

/// A state, and the test that was taken in it.
#[derive(Debug, PartialEq)]
pub struct Step {
    pub state: Checked,
    pub test: usize,
}

struct Measured<'a>(&'a [Option<Checked>]);

impl Pool for Measured<'_> {
    const UTILITY: Utility = Utility::Lines;
    const IS_EXHAUSTIVE: bool = true;

    fn propose(&mut self, _: &Checked) -> Result<Vec<Candidate>> {
        let candidate = |(id, checked): (usize, &Option<Checked>)| {
            Some(Candidate {
                id,
                checked: checked.clone()?,
                cost: 0,
            })
        };
        Ok(self.0.iter().enumerate().filter_map(candidate).collect())
    }

    fn confirm(&mut self, id: usize) -> Result<Option<Checked>> {
        Ok(self.0[id].clone())
    }
}

/// The tests that add a line, each time the one that adds the most; of equal ones, the first.
/// `None` stands for a test that fails.
pub fn greedy_order(pool: &[Option<Checked>]) -> Result<Vec<usize>> {
    let mut suite = Suite::new(Checked::default());
    suite.grow(&mut Measured(pool), pool.len().try_into()?)?;
    Ok(suite.choices.iter().map(|choice| choice.test.id).collect())
}

/// The states s0 … s(L−1) of a trajectory of length L, unless it ends too low.
pub fn decompose(order: &[usize], checked: &[Checked], total_lines: usize) -> Option<Vec<Step>> {
    let mut state = Checked::default();
    let mut steps = Vec::new();
    for (&test, checked) in order.iter().zip(checked) {
        steps.push(Step {
            state: state.clone(),
            test,
        });
        state.add(checked);
    }
    (100 * state.lines.count_ones(..) > KEPT_ABOVE_PERCENT * total_lines).then_some(steps)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::greedy::tests::lines;

    #[test]
    fn the_largest_gain_goes_first_and_a_test_without_one_is_left_out() {
        // After the five lines of test 2, test 0 adds one line, test 3 two, and test 4 none.
        let pool = [
            Some(lines(2..6)),
            None,
            Some(lines(0..5)),
            Some(lines(6..8)),
            Some(lines(0..2)),
        ];
        assert_eq!(greedy_order(&pool).unwrap(), [2, 3, 0]);
    }

    #[test]
    fn a_trajectory_of_three_tests_gives_the_three_states_before_them() {
        let steps = decompose(&[2, 3, 0], &[lines(0..5), lines(6..8), lines(2..6)], 8).unwrap();
        let seen = steps
            .iter()
            .map(|step| (Vec::from_iter(step.state.lines.ones()), step.test));
        assert_eq!(
            Vec::from_iter(seen),
            [
                (vec![], 2),
                (vec![0, 1, 2, 3, 4], 3),
                (vec![0, 1, 2, 3, 4, 6, 7], 0)
            ]
        );
    }

    #[test]
    fn ninety_percent_is_not_enough() {
        assert!(decompose(&[0], &[lines(0..9)], 10).is_none());
        assert!(decompose(&[0], &[lines(0..10)], 11).is_some());
        assert!(decompose(&[], &[], 0).is_none());
    }
}
