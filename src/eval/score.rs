//! The paper's metrics for one task and one seed.

use serde::{Deserialize, Serialize};

use crate::report::{Gain, Measure, TargetReport};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct TaskResult {
    pub task_id: String,
    pub seed: u64,
    pub target: String,
    /// Wall time of the whole pipeline: sandbox start, baseline, generation and gates.
    pub seconds: f64,
    /// That the model has read and written.
    #[serde(default)]
    pub tokens: u64,
    /// Why the pipeline gave no report.
    pub error: Option<String>,
    pub tests: usize,
    #[serde(flatten)]
    pub scores: Scores,
}

/// Percentages. `None` means that there was nothing to measure.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Scores {
    pub syntax: Option<f64>,
    pub execution: Option<f64>,
    pub line: f64,
    pub branch: f64,
    pub mutation: Option<f64>,
    pub bug_detection: Option<f64>,
    /// After step 1, step 2, and so on.
    pub line_at_k: Vec<f64>,
    pub branch_at_k: Vec<f64>,
}

impl Scores {
    /// A target without tests scores zero, even on a measure with nothing to cover.
    pub fn of(target: &TargetReport, steps: u32, used_model: bool) -> Self {
        let failed = target.tests.is_empty();
        let percent = |measure: Measure| if failed { 0.0 } else { measure.percent_after() };
        let candidates = target.model_candidates;
        let rate = |count: u32| match candidates.proposed {
            0 => (failed && used_model).then_some(0.0),
            proposed => Some(100.0 * f64::from(count) / f64::from(proposed)),
        };
        Self {
            syntax: rate(candidates.parsed),
            execution: rate(candidates.passed),
            line: percent(target.lines),
            branch: percent(target.branches),
            mutation: (failed || target.mutants.total > 0).then(|| percent(target.mutants)),
            bug_detection: None,
            line_at_k: curve(target, steps, target.lines, |gain| gain.lines),
            branch_at_k: curve(target, steps, target.branches, |gain| gain.branches),
        }
    }
}

fn curve(target: &TargetReport, steps: u32, measure: Measure, part: fn(Gain) -> u32) -> Vec<f64> {
    let at = |k: u32| {
        let gained = (target.tests.iter())
            .filter(|test| test.step.min(steps) <= k)
            .map(|test| part(test.gain))
            .reduce(u32::saturating_add);
        gained.map_or(0.0, |gained| {
            measure.percent(measure.before.saturating_add(gained).min(measure.after))
        })
    };
    (1..=steps).map(at).collect()
}

pub struct Metric {
    pub name: &'static str,
    pub read: fn(&Scores) -> Option<f64>,
}

/// In the order in which tables show them.
pub const METRICS: [Metric; 6] = [
    Metric::new("line coverage", |scores| Some(scores.line)),
    Metric::new("branch coverage", |scores| Some(scores.branch)),
    Metric::new("mutation score", |scores| scores.mutation),
    Metric::new("bug detection", |scores| scores.bug_detection),
    Metric::new("syntax rate", |scores| scores.syntax),
    Metric::new("execution rate", |scores| scores.execution),
];

impl Metric {
    const fn new(name: &'static str, read: fn(&Scores) -> Option<f64>) -> Self {
        Self { name, read }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::{AddedTest, CandidateCounts, Origin};

    fn test(step: u32, lines: u32, branches: u32) -> AddedTest {
        AddedTest {
            file: "test_mod.py".into(),
            name: "test_case".into(),
            origin: Origin::Model,
            step,
            gain: Gain {
                lines,
                branches,
                mutants: 0,
            },
        }
    }

    fn measure(after: u32, total: u32) -> Measure {
        Measure {
            total,
            before: 0,
            after,
        }
    }

    #[test]
    fn a_step_without_a_test_leaves_the_curve_flat() {
        let target = TargetReport {
            tests: vec![test(2, 5, 1), test(4, 3, 2)],
            lines: measure(8, 10),
            branches: measure(3, 4),
            mutants: measure(1, 5),
            model_candidates: CandidateCounts {
                proposed: 5,
                parsed: 4,
                passed: 2,
            },
            ..TargetReport::default()
        };
        let expected = Scores {
            syntax: Some(80.0),
            execution: Some(40.0),
            line: 80.0,
            branch: 75.0,
            mutation: Some(20.0),
            bug_detection: None,
            line_at_k: vec![0.0, 50.0, 50.0, 80.0, 80.0],
            branch_at_k: vec![0.0, 25.0, 25.0, 75.0, 75.0],
        };
        assert_eq!(Scores::of(&target, 5, true), expected);
    }

    #[test]
    fn a_function_without_branches_is_covered_only_once_it_has_a_test() {
        let mut target = TargetReport::default();
        let failed = Scores::of(&target, 2, true);
        assert_eq!((failed.branch, failed.branch_at_k), (0.0, vec![0.0, 0.0]));
        assert_eq!((failed.mutation, failed.execution), (Some(0.0), Some(0.0)));

        target.tests.push(test(2, 1, 0));
        let done = Scores::of(&target, 2, false);
        assert_eq!((done.branch, done.branch_at_k), (100.0, vec![0.0, 100.0]));
        assert_eq!((done.mutation, done.execution), (None, None));
    }
}
