//! Datasets and rewards for the trainer in `trainer/`. `docs/training.md` describes both.

mod dataset;
mod reward;
pub mod reward_server;
mod split;
mod trajectory;
mod verl;

pub use dataset::{Plan, Row, Summary, build};
pub use reward::{Reward, State};
