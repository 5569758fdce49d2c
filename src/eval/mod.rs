//! Benchmarks: runs the pipeline on a file of tasks, scores it with the paper's metrics, and
//! compares two runs. `docs/eval.md` describes the files and the metrics.

mod attempt;
mod chart;
mod compare;
mod plan;
mod run;
mod score;
mod selection;
mod store;
mod summary;
pub(crate) mod tables;
mod wilcoxon;

pub use compare::Comparison;
pub use plan::Plan;
pub use run::run;
pub(crate) use run::run_method;
pub use selection::select;
pub use summary::Summary;

use crate::tasks::Task;
