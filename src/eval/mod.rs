//! Benchmarks: runs the pipeline on a file of tasks, scores it with the paper's metrics, and
//! compares two runs. `docs/eval.md` describes the files and the metrics.

mod attempt;
mod chart;
mod compare;
mod prelude;
mod run;
mod score;
mod selection;
mod store;
mod summary;
mod tasks;
mod wilcoxon;

pub use compare::Comparison;
pub use run::{Plan, run};
pub use selection::select;
pub use summary::Summary;
pub use tasks::{Task, read_tasks};
