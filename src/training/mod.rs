//! Datasets and rewards for the trainer in `trainer/`. `docs/training.md` describes both.

mod dataset;
mod reward;
pub mod reward_server;
mod row;
mod split;
mod trajectory;
mod verl;

pub use dataset::{Plan, Summary, build};
pub use reward::{Reward, State};
pub use row::Row;
