//! The claims of `docs/security.md`, each with canaries that the test has set up itself.

mod candidates;
#[cfg(feature = "server")]
mod git;
#[cfg(feature = "server")]
mod outages;
mod secrets;
