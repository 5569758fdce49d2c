//! Tells the harm that a new test does to the project's suite from what a flaky test does by itself.

use std::collections::BTreeSet;

use anyhow::Result;

use crate::project::baseline::Baseline;
use crate::sandbox::protocol::{SuiteRun, TestResult};

/// A test that tosses a coin looks harmed in all of these pairs of runs once in 256 times.
const ROUNDS: usize = 4;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Harm {
    /// With the id of one of the project's tests that has passed before.
    BrokenTest(String),
    /// One kind for all files, whose names may differ from run to run.
    DirtyTree,
}

impl Harm {
    pub fn test(&self) -> Option<&str> {
        match self {
            Self::BrokenTest(id) => Some(id),
            Self::DirtyTree => None,
        }
    }
}

pub fn in_run(run: &SuiteRun, baseline: &Baseline) -> BTreeSet<Harm> {
    let has_passed = |id: &str| {
        let before = baseline.tests.get(id);
        before.is_some_and(|test| test.result == TestResult::Passed)
    };
    let broken = (run.tests.iter())
        .filter(|test| test.result != TestResult::Passed && has_passed(&test.id))
        .map(|test| Harm::BrokenTest(test.id.clone()));
    let is_dirty = (run.dirtied.iter()).any(|path| !baseline.dirtied.contains(path));
    broken.chain(is_dirty.then_some(Harm::DirtyTree)).collect()
}

/// The first of `tests` new tests with which one of `harms` always comes, and without which it never
/// does. `run_first` gives the harms of a run with so many of the new tests.
pub fn culprit(
    mut harms: BTreeSet<Harm>,
    tests: usize,
    mut run_first: impl FnMut(usize) -> Result<BTreeSet<Harm>>,
) -> Result<Option<usize>> {
    for (count, is_expected) in [(0, false), (tests, true)].repeat(ROUNDS) {
        if !harms.is_empty() {
            let seen = run_first(count)?;
            harms.retain(|harm| seen.contains(harm) == is_expected);
        }
    }
    if harms.is_empty() {
        return Ok(None);
    }
    let (mut harmless, mut harmful) = (0, tests);
    while harmful - harmless > 1 {
        let middle = harmless.midpoint(harmful);
        match run_first(middle)?.is_disjoint(&harms) {
            true => harmless = middle,
            false => harmful = middle,
        }
    }
    Ok(Some(harmless))
}

/// For harms that have no culprit.
pub fn note_on_chance(harms: &BTreeSet<Harm>) -> Option<String> {
    let tests = Vec::from_iter(harms.iter().filter_map(Harm::test));
    let example = tests.first()?;
    Some(format!(
        "Some of the project's tests seem flaky ({}, such as `{example}`). They passed at first and failed later, and further runs did not tie that to a new test.",
        tests.len()
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// For each way in which a coin can fall, the culprit among five new tests.
    fn culprits(breaker: Option<usize>) -> Vec<Option<usize>> {
        let [coin, victim] = ["coin", "victim"].map(|id| Harm::BrokenTest(id.into()));
        let with_tosses = |mut tosses: u32| {
            let run_first = |count: usize| {
                let has_failed = tosses % 2 == 1;
                tosses /= 2;
                let is_broken = breaker.is_some_and(|breaker| breaker < count);
                let harms = [has_failed.then_some(&coin), is_broken.then_some(&victim)];
                Ok(harms.into_iter().flatten().cloned().collect())
            };
            let harms = [Some(&coin), breaker.and(Some(&victim))];
            culprit(harms.into_iter().flatten().cloned().collect(), 5, run_first).unwrap()
        };
        (0..256).map(with_tosses).collect()
    }

    #[test]
    fn a_flaky_test_seldom_costs_a_new_one() {
        assert_eq!(culprits(None).iter().flatten().count(), 1);
    }

    #[test]
    fn a_flaky_test_does_not_hide_a_harmful_one() {
        assert_eq!(culprits(Some(3)), [Some(3); 256]);
    }
}
