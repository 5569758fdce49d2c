//! The bot. Tests that use `Harness` replace the pipeline with a prepared report.

mod closing;
pub mod command_line;
mod commands;
mod comment;
mod crashes;
mod deliveries;
pub mod end_to_end;
pub mod endpoint;
mod faults;
mod follow_up;
pub mod harness;
mod installing;
pub mod process;
mod queue;
mod recorded_deliveries;
mod refusals;
mod runs;
mod settings;
pub mod ways;
