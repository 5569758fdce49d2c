//! Datasets and rewards for the trainer in `trainer/`. `docs/training.md` describes both.

mod dataset;
mod files;
pub(crate) mod project_dataset;
mod project_reward;
mod reward;
pub mod reward_server;
mod row;
mod split;
mod trajectory;
mod verl;
mod wording;

pub use dataset::{Plan, Summary, build};
pub use reward::{Reward, State};
pub use row::Row;
pub(crate) use {dataset::build_with, wording::Wording};
