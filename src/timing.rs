//! Where a run's time goes. `TESTDECISION_LOG=testdecision::timing=debug` shows it.

use std::time::Instant;

pub fn measure<T>(part: &str, work: impl FnOnce() -> T) -> T {
    let started = Instant::now();
    let result = work();
    tracing::debug!("{part} took {:.4} s", started.elapsed().as_secs_f64());
    result
}
