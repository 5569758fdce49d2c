//! TestDecision grows pytest suites for changed Python functions, one test at a time, always taking
//! the largest gain. `docs/architecture.md` is the map.

pub mod bot;
pub mod cancel;
pub mod ci;
pub mod cli;
pub mod config;
pub mod error;
#[cfg(feature = "research")]
pub mod eval;
pub mod extend;
pub mod forge;
pub mod git;
pub mod greedy;
#[cfg(any(feature = "server", feature = "research"))]
mod listen;
pub mod model;
pub mod project;
pub mod propose;
pub mod python;
pub mod report;
pub mod sandbox;
#[cfg(feature = "server")]
pub mod server;
#[cfg(feature = "research")]
pub mod tasks;
mod timing;
#[cfg(feature = "research")]
pub mod training;
#[cfg(feature = "research")]
mod workers;

/// Property tests try the same cases on each run.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    }
}
