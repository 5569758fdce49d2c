//! The paper's tables: which runs each needs, and the paper's figures beside ours.

use std::path::{Path, PathBuf};

use anyhow::Result;

use super::score::{METRICS, Scores};
use super::store::finished_results;
use super::summary::{Summary, mean};
use crate::extend::Method;

/// Which model a row needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Weights {
    Base,
    Tuned,
    Sft,
    Testctrl,
}

impl Weights {
    pub const ALL: [Self; 4] = [Self::Base, Self::Tuned, Self::Sft, Self::Testctrl];

    pub fn flag(self) -> &'static str {
        match self {
            Self::Base => "model",
            Self::Tuned => "tuned",
            Self::Sft => "sft",
            Self::Testctrl => "testctrl",
        }
    }
}

struct Row {
    name: &'static str,
    weights: Weights,
    method: Method,
    /// For Qwen2.5-Coder-7B, in the order of [`METRICS`]. `-` is a figure that the paper lacks.
    papers: &'static str,
}

const fn row(name: &'static str, weights: Weights, method: Method, papers: &'static str) -> Row {
    Row {
        name,
        weights,
        method,
        papers,
    }
}

const MAIN: [Row; 9] = [
    row("Whole suite at once", Weights::Base, Method::Direct, ""),
    row(
        "Iterative, blind",
        Weights::Base,
        Method::Blind,
        "52.43 - 33.81",
    ),
    row(
        "Base model",
        Weights::Base,
        Method::Guided,
        "51.42 43.23 33.80 - 98.66 16.86",
    ),
    row(
        "SymPrompt",
        Weights::Base,
        Method::Symprompt,
        "34.50 28.01 16.42 - 99.59 25.02",
    ),
    row(
        "ChatTester",
        Weights::Base,
        Method::Chattester,
        "44.15 34.64 22.79 - 99.18 6.14",
    ),
    row(
        "CodaMOSA's way",
        Weights::Base,
        Method::Codamosa,
        "52.73 48.60 23.56 - 77.88 15.26",
    ),
    row(
        "TestCTRL's style",
        Weights::Testctrl,
        Method::Reasoning,
        "43.14 55.95 35.27 - 74.86 12.02",
    ),
    row("TestDecision", Weights::Tuned, Method::Paper, FULL),
    row("`best`", Weights::Base, Method::Best, ""),
];
const FULL: &str = "69.69 65.87 57.13 - 99.95 67.14";
const ABLATIONS: [Row; 4] = [
    row("Full", Weights::Tuned, Method::Paper, FULL),
    row(
        "Without RL",
        Weights::Sft,
        Method::Paper,
        "54.14 45.42 37.26 - 99.85 23.98",
    ),
    row(
        "Without greedy inference",
        Weights::Tuned,
        Method::Blind,
        "63.27 57.19 51.23 - 99.28 62.59",
    ),
    row(
        "Untrained, in the loop",
        Weights::Base,
        Method::Paper,
        "59.29 51.72 41.17 - 99.97 25.05",
    ),
];
const BUGS: [Row; 6] = [
    row(
        "Base model",
        Weights::Base,
        Method::Guided,
        "49.61 50.52 38.34 20.50 93.88 36.36",
    ),
    row(
        "SymPrompt",
        Weights::Base,
        Method::Symprompt,
        "19.09 13.33 11.28 4.50 97.39 19.69",
    ),
    row(
        "ChatTester",
        Weights::Base,
        Method::Chattester,
        "36.38 27.99 20.51 9.50 99.79 8.68",
    ),
    row(
        "TestCTRL's style",
        Weights::Testctrl,
        Method::Reasoning,
        "44.12 53.85 36.49 24.00 78.63 8.72",
    ),
    row(
        "TestDecision",
        Weights::Tuned,
        Method::Paper,
        "62.47 63.51 54.35 32.50 100.00 57.73",
    ),
    row("`best`", Weights::Base, Method::Best, ""),
];
/// The paper's text gives these two at k = 1 and k = 5.
const AT_K: [Row; 3] = [
    row(
        "Base model",
        Weights::Base,
        Method::Guided,
        "47.31 - - - 51.42",
    ),
    row(
        "TestDecision",
        Weights::Tuned,
        Method::Paper,
        "58.27 - - - 69.69",
    ),
    row("`best`", Weights::Base, Method::Best, ""),
];

/// The runs on one file of tasks.
pub struct Benchmark {
    pub name: String,
    pub out: PathBuf,
    pub has_bugs: bool,
}

impl Benchmark {
    pub fn methods(&self, weights: Weights) -> Vec<Method> {
        let tables: [&[Row]; 2] = if self.has_bugs {
            [&BUGS, &[]]
        } else {
            [&MAIN, &ABLATIONS]
        };
        let mut methods = Vec::new();
        for row in tables.into_iter().flatten() {
            if row.weights == weights && !methods.contains(&row.method) {
                methods.push(row.method);
            }
        }
        methods
    }

    pub fn folder(&self, weights: Weights, method: Method) -> PathBuf {
        self.out
            .join(format!("{}-{method:?}", weights.flag()).to_lowercase())
    }

    /// In Markdown. A row whose model was not given has only the paper's figures.
    pub fn tables(&self) -> Result<String> {
        let (name, metrics) = (&self.name, METRICS.map(|metric| metric.name.to_owned()));
        let of_metrics = |scores: &Scores| Vec::from(METRICS.map(|metric| (metric.read)(scores)));
        if self.has_bugs {
            let title = format!("Bug detection on {name}, beside the paper's on LiveCodeBench");
            return self.table(&title, &BUGS, &metrics, of_metrics);
        }
        let steps = Vec::from_iter((1..=5).map(|k| format!("k = {k}")));
        let at_k = |scores: &Scores| scores.line_at_k.iter().copied().map(Some).collect();
        Ok([
            self.table(
                &format!("Main comparison on {name}"),
                &MAIN,
                &metrics,
                of_metrics,
            )?,
            self.table("Ablations", &ABLATIONS, &metrics, of_metrics)?,
            self.table("Line coverage at k", &AT_K, &steps, at_k)?,
        ]
        .concat())
    }

    fn table(
        &self,
        title: &str,
        rows: &[Row],
        columns: &[String],
        read: impl Fn(&Scores) -> Vec<Option<f64>>,
    ) -> Result<String> {
        let mut text = format!(
            "## {title}\n\n| Method | {} | tasks | seconds a task | tokens a task |\n{}|\n",
            columns.join(" | "),
            "| --- ".repeat(columns.len() + 4)
        );
        for row in rows {
            let (ours, cost) = match run_in(&self.folder(row.weights, row.method))? {
                Some((own, tokens)) => (
                    read(&own.scores),
                    format!("{} | {:.1} | {tokens:.0}", tasks_of(&own), own.mean_seconds),
                ),
                None => (Vec::new(), format!("needs `--{}` | | ", row.weights.flag())),
            };
            let cell = |column: usize| {
                let own = ours
                    .get(column)
                    .copied()
                    .flatten()
                    .map(|value| format!("{value:.1}"));
                let theirs = row
                    .papers
                    .split_whitespace()
                    .nth(column)
                    .filter(|own| *own != "-");
                let theirs = theirs.map(|value| format!("({value})"));
                Vec::from_iter(own.into_iter().chain(theirs)).join(" ")
            };
            let cells = Vec::from_iter((0..columns.len()).map(cell)).join(" | ");
            text += &format!("| {} | {cells} | {cost} |\n", row.name);
        }
        Ok(text + "\n")
    }
}

/// A task that ends in an error scores zero, which a reader must not take for the method's fault.
fn tasks_of(run: &Summary) -> String {
    match run.errors {
        0 => run.tasks.to_string(),
        errors => format!("{}, {errors} with an error", run.tasks),
    }
}

/// With its mean number of tokens.
fn run_in(folder: &Path) -> Result<Option<(Summary, f64)>> {
    if !folder.exists() {
        return Ok(None);
    }
    let results = finished_results(folder)?;
    let tokens = mean(results.iter().map(|result| result.tokens as f64));
    Ok(Some((Summary::of(&results), tokens.unwrap_or_default())))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_row_says_how_many_of_its_tasks_ended_in_an_error() {
        let with = |errors| Summary {
            tasks: 20,
            errors,
            ..Summary::of(&[])
        };
        assert_eq!(tasks_of(&with(0)), "20");
        assert_eq!(tasks_of(&with(3)), "20, 3 with an error");
    }
}
