//! Functions that stand alone in a module, which benchmarks and training both work on.

mod environment;
mod file;
mod prelude;
mod repository;

pub use environment::TaskEnvironment;
pub use file::{Task, read_tasks};
pub use repository::tasks_in;

#[deprecated = "use `TaskEnvironment`"]
pub type Workplace = TaskEnvironment;
