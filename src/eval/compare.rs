//! Compares two runs, task by task.

use std::collections::HashSet;
use std::fmt;
use std::path::Path;

use anyhow::{Result, bail};

use super::score::{METRICS, TaskResult};
use super::summary::{Summary, by_task, mean};
use super::wilcoxon::signed_rank;
use super::{chart, store};
use crate::error::Problem;

/// Two runs, cut down to the tasks that they share, so that a sample compares with a full run.
pub struct Comparison {
    a: Side,
    b: Side,
}

struct Side {
    name: String,
    results: Vec<TaskResult>,
}

impl Comparison {
    pub fn load(a: &Path, b: &Path) -> Result<Self> {
        let side = |dir: &Path| {
            anyhow::Ok(Side {
                name: dir.display().to_string(),
                results: store::finished_results(dir)?,
            })
        };
        Self::new(side(a)?, side(b)?)
    }

    fn new(mut a: Side, mut b: Side) -> Result<Self> {
        a.keep_tasks_of(&b);
        b.keep_tasks_of(&a);
        if a.results.is_empty() {
            bail!(Problem::misuse(
                format!("{} and {} have no task in common", a.name, b.name),
                "compare two runs on the same task file",
            ));
        }
        Ok(Self { a, b })
    }

    pub fn svg(&self) -> Result<String> {
        let [a, b] = [&self.a, &self.b].map(|side| Summary::of(&side.results).scores);
        chart::coverage_at_k(&[(&self.a.name, &a), (&self.b.name, &b)])
    }
}

impl Side {
    fn keep_tasks_of(&mut self, other: &Self) {
        // Two benchmarks can use one id, so the function's name has to agree too.
        let key = |result: &TaskResult| (result.task_id.clone(), result.target.clone());
        let shared: HashSet<_> = other.results.iter().map(key).collect();
        self.results.retain(|result| shared.contains(&key(result)));
    }
}

impl fmt::Display for Comparison {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "A: {}\nB: {}\n", self.a.name, self.b.name)?;
        writeln!(
            f,
            "metric           tasks      A      B   B - A  B higher  B lower         p"
        )?;
        for metric in METRICS {
            let of_b = by_task(&self.b.results, metric.read);
            let pairs: Vec<(f64, f64)> = by_task(&self.a.results, metric.read)
                .into_iter()
                .filter_map(|(id, a)| Some((a, *of_b.get(id)?)))
                .collect();
            let means = mean(pairs.iter().map(|p| p.0)).zip(mean(pairs.iter().map(|p| p.1)));
            let Some((a, b)) = means else { continue };
            let test = signed_rank(pairs.iter().map(|(a, b)| b - a));
            let p_value = match test.p_value {
                p if p < 1e-4 => format!("{p:.1e}"),
                p => format!("{p:.4}"),
            };
            writeln!(
                f,
                "{:<16}{:>6}{a:>7.1}{b:>7.1}{:>+8.1}{:>10}{:>9}{p_value:>10}",
                metric.name,
                pairs.len(),
                b - a,
                test.higher,
                test.lower,
            )?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::eval::score::Scores;

    fn side(name: &str, lines: &[(&str, f64)]) -> Side {
        let result = |&(id, line): &(&str, f64)| TaskResult {
            task_id: id.into(),
            scores: Scores {
                line,
                line_at_k: vec![0.0, line],
                ..Scores::default()
            },
            ..TaskResult::default()
        };
        Side {
            name: name.into(),
            results: lines.iter().map(result).collect(),
        }
    }

    #[test]
    fn shared_tasks_are_paired_after_averaging_their_seeds() {
        let a = side("old", &[("x", 10.0), ("x", 30.0), ("y", 40.0), ("z", 0.0)]);
        let b = side("new", &[("y", 50.0), ("x", 50.0), ("w", 100.0)]);
        insta::assert_snapshot!(Comparison::new(a, b).unwrap(), @r"
        A: old
        B: new

        metric           tasks      A      B   B - A  B higher  B lower         p
        line coverage        2   30.0   50.0   +20.0         2        0    0.5000
        branch coverage      2    0.0    0.0    +0.0         0        0    1.0000
        ");
    }

    #[test]
    fn the_chart_has_a_point_for_each_step_of_each_run() {
        let (a, b) = (side("a<b", &[("x", 10.0)]), side("new", &[("x", 90.0)]));
        let svg = Comparison::new(a, b).unwrap().svg().unwrap();
        assert_eq!(svg.matches("<circle").count(), 4);
        assert!(svg.contains("a&lt;b") && svg.contains("new"), "{svg}");
    }

    #[test]
    fn runs_on_different_tasks_are_refused() {
        let result = Comparison::new(side("a", &[("x", 1.0)]), side("b", &[("y", 1.0)]));
        let error = result.err().unwrap();
        assert_eq!(error.to_string(), "a and b have no task in common");
    }
}
