//! Tests that a person or a coding agent offers with `--candidates`, from their files to their verdicts.

mod files;
mod helpers;
mod offer;
mod read;
mod screen;

pub use self::offer::Offers;
pub use self::screen::screen;
