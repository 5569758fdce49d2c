//! The claims of `docs/security.md`, each with canaries that the test has set up itself.

mod candidates;
mod git;
mod outages;
mod secrets;
