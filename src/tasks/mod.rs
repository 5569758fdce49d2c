//! Functions that stand alone in a module, which benchmarks and training both work on.

mod environment;
mod file;
mod livecodebench;
mod prelude;
mod repository;
mod task;

pub use environment::TaskEnvironment;
pub use file::read_tasks;
pub use repository::tasks_in;
pub use task::Task;

#[deprecated = "use `TaskEnvironment`"]
pub type Workplace = TaskEnvironment;
