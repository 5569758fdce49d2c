//! The sources of candidates: the model, the project's own examples, and search. This module only
//! writes and reads code; `extend` has it run.

mod dice;
mod entry;
mod fixture;
mod generate;
pub mod harvest;
mod naturalness;
pub mod prompt;
mod receivers;
pub mod reply;
mod scenario;
mod search;
mod shapes;
mod simplify;
mod text;
mod vary;
pub mod vocabulary;

pub use dice::Dice;
pub use fixture::Fixture;
pub use naturalness::ODD;
pub use scenario::{Scenario, Step};
pub use search::{Guess, Search};
