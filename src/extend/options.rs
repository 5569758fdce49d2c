//! What a caller can ask of a run.

use std::path::PathBuf;
use std::time::Duration;

use crate::config::Config;
use crate::project::targets::TargetSpec;
use crate::report::Strategy;
use crate::sandbox::Backend;

pub const DEFAULT_STEPS: u32 = 5;
/// Half of the time after which a sandbox ends itself.
pub const MAX_BUDGET: Duration = Duration::from_secs(6 * 60 * 60);

#[derive(Clone, Debug)]
pub struct Options {
    /// The project's root. It is only read.
    pub dir: PathBuf,
    /// The ref to compare with; the default branch when absent.
    pub base: Option<String>,
    /// Functions to test instead of the changed ones.
    pub targets: Vec<TargetSpec>,
    pub strategy: Strategy,
    /// The most tests for one function.
    pub steps: u32,
    pub seed: u64,
    /// Time for generation over all targets. Install, baseline and gates come on top.
    pub budget: Duration,
    pub sandbox: Backend,
    /// The Docker runtime, in place of the one in `config`.
    pub runtime: Option<String>,
    pub config: Config,
    /// Runs share a cached environment only within one scope, such as one repository.
    pub cache_scope: String,
}

impl Options {
    pub fn new(dir: impl Into<PathBuf>) -> Self {
        Self {
            dir: dir.into(),
            base: None,
            targets: Vec::new(),
            strategy: Strategy::default(),
            steps: DEFAULT_STEPS,
            seed: 0,
            budget: Duration::from_secs(600),
            sandbox: Backend::default(),
            runtime: None,
            config: Config::default(),
            cache_scope: String::new(),
        }
    }
}
