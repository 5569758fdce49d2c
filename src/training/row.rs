//! One step of a greedy order, as a trainer reads it.

use serde::{Deserialize, Serialize};

use super::State;

#[derive(Clone, Serialize, Deserialize)]
pub struct Row {
    pub task_id: String,
    pub step: u32,
    pub system: String,
    pub prompt: String,
    /// What the model's reply is made to begin with.
    pub reply_start: String,
    /// The rest of the reply that holds the greedy choice, for SFT.
    pub completion: String,
    pub state: State,
}
