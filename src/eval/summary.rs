//! A run's metrics, averaged over its tasks and seeds.

use std::collections::{BTreeMap, HashSet};
use std::fmt;

use serde::Serialize;

use super::score::{METRICS, Scores, TaskResult};

#[derive(Debug, PartialEq, Serialize)]
pub struct Summary {
    pub tasks: usize,
    /// Tasks times seeds.
    pub attempts: usize,
    pub without_tests: usize,
    /// The attempts, among those without tests, in which the pipeline gave no report.
    pub errors: usize,
    pub mean_seconds: f64,
    pub max_seconds: f64,
    #[serde(flatten)]
    pub scores: Scores,
}

impl Summary {
    pub(super) fn of(results: &[TaskResult]) -> Self {
        let average = |read: fn(&Scores) -> Option<f64>| mean(by_task(results, read).into_values());
        let average_curve = |read: fn(&Scores) -> &[f64]| {
            let at = |k| {
                mean(
                    results
                        .iter()
                        .filter_map(|r| read(&r.scores).get(k).copied()),
                )
            };
            (0..).map_while(at).collect()
        };
        let seconds = || results.iter().map(|result| result.seconds);
        let ids: HashSet<_> = results.iter().map(|result| &result.task_id).collect();
        Self {
            tasks: ids.len(),
            attempts: results.len(),
            without_tests: results.iter().filter(|result| result.tests == 0).count(),
            errors: results.iter().filter(|r| r.error.is_some()).count(),
            mean_seconds: mean(seconds()).unwrap_or_default(),
            max_seconds: seconds().fold(0.0, f64::max),
            scores: Scores {
                syntax: average(|scores| scores.syntax),
                execution: average(|scores| scores.execution),
                line: average(|scores| Some(scores.line)).unwrap_or_default(),
                branch: average(|scores| Some(scores.branch)).unwrap_or_default(),
                mutation: average(|scores| scores.mutation),
                bug_detection: average(|scores| scores.bug_detection),
                line_at_k: average_curve(|scores| &scores.line_at_k),
                branch_at_k: average_curve(|scores| &scores.branch_at_k),
            },
        }
    }
}

/// Each task's mean over its seeds, for the tasks to which the metric applies.
pub fn by_task(results: &[TaskResult], read: fn(&Scores) -> Option<f64>) -> BTreeMap<&str, f64> {
    let mut seeds: BTreeMap<&str, Vec<f64>> = BTreeMap::new();
    for result in results {
        let values = seeds.entry(&result.task_id).or_default();
        values.extend(read(&result.scores));
    }
    (seeds.into_iter())
        .filter_map(|(id, values)| Some((id, mean(values)?)))
        .collect()
}

pub fn mean(values: impl IntoIterator<Item = f64>) -> Option<f64> {
    let (sum, count) = (values.into_iter()).fold((0.0, 0), |(sum, n), value| (sum + value, n + 1));
    (count > 0).then(|| sum / f64::from(count))
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut row = |name: &str, value: String| writeln!(f, "{name:<18}{value}");
        let percents = |values: &[f64]| {
            let cells: Vec<_> = values.iter().map(|value| format!("{value:.1}%")).collect();
            cells.join("  ")
        };
        row("tasks", self.tasks.to_string())?;
        let (attempts, empty, errors) = (self.attempts, self.without_tests, self.errors);
        row(
            "attempts",
            format!("{attempts} (without tests: {empty}, errors: {errors})"),
        )?;
        for metric in METRICS {
            if let Some(value) = (metric.read)(&self.scores) {
                row(metric.name, percents(&[value]))?;
            }
        }
        row("lines at k", percents(&self.scores.line_at_k))?;
        row("branches at k", percents(&self.scores.branch_at_k))?;
        row(
            "seconds a task",
            format!("{:.1} mean, {:.1} max", self.mean_seconds, self.max_seconds),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn result(id: &str, line: f64, bug_detection: Option<f64>, seconds: f64) -> TaskResult {
        TaskResult {
            task_id: id.into(),
            seconds,
            tests: usize::from(line > 0.0),
            scores: Scores {
                line,
                bug_detection,
                line_at_k: vec![line / 2.0, line],
                branch_at_k: vec![0.0, 0.0],
                ..Scores::default()
            },
            ..TaskResult::default()
        }
    }

    #[test]
    fn failures_count_as_zero_and_tasks_without_a_bug_do_not_count() {
        let summary = Summary::of(&[
            result("a", 100.0, Some(100.0), 1.0),
            result("a", 60.0, Some(50.0), 2.0),
            result("b", 80.0, None, 3.0),
            result("b", 0.0, None, 10.0),
        ]);
        insta::assert_snapshot!(summary, @r"
        tasks             2
        attempts          4 (without tests: 1, errors: 0)
        line coverage     60.0%
        branch coverage   0.0%
        bug detection     75.0%
        lines at k        30.0%  60.0%
        branches at k     0.0%  0.0%
        seconds a task    4.0 mean, 10.0 max
        ");
    }
}
