//! What a reviewer should see before trusting assertions that were taken from the code itself.
//!
//! The loop finds crashes, wrong docstrings and single calls that differ on the base commit, one
//! function at a time. The search for differences then looks at the change as a whole.

mod calls;
mod changed_files;
mod crashes;
mod differences;
mod docstrings;
mod intent;
mod model;
mod pins;
mod reproducers;
mod suspects;
mod wording;

pub use self::crashes::crashes;
pub use self::differences::Differences;
pub use self::docstrings::in_docstring;
pub use self::reproducers::verify_reproducers;
pub use self::suspects::behaviour_changes;
