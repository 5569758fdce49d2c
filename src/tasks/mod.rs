//! Functions that stand alone in a module, which benchmarks and training both work on.

mod file;
mod prelude;
mod repository;
mod workplace;

pub use file::{Task, read_tasks};
pub use repository::tasks_in;
pub use workplace::Workplace;
