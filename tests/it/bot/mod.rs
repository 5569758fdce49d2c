//! The bot against a fake GitHub. All but `end_to_end` replace the pipeline with a prepared report.

mod command_line;
mod comment;
mod deliveries;
mod end_to_end;
mod follow_up;
mod harness;
mod process;
mod runs;
