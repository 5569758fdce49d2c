//! The temporary project in which a task's module is `mod`.

use std::fs;

use anyhow::Result;
use tempfile::TempDir;

use crate::extend::Options;
use crate::extend::reward_sandbox::MODULE_FILE;
use crate::sandbox::Backend;

/// What the benchmarks' functions import.
const PACKAGES: [&str; 3] = ["numpy", "pandas", "sortedcontainers"];

/// The same for every task of a run, so that they all share one cached environment.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct TaskEnvironment {
    /// Where the tasks' code runs
    #[arg(long, value_enum, default_value_t)]
    pub sandbox: Backend,
    /// The Docker runtime for the sandbox, such as gVisor's `runsc`
    #[arg(long, env = "TESTDECISION_RUNTIME", value_name = "NAME")]
    pub runtime: Option<String>,
    /// A package that the tasks import, besides numpy, pandas and sortedcontainers
    #[arg(long = "package", value_name = "REQUIREMENT")]
    pub packages: Vec<String>,
}

impl TaskEnvironment {
    /// A project that lasts as long as the returned folder.
    pub fn project(&self, module: &str) -> Result<(TempDir, Options)> {
        let dir = TempDir::with_prefix("testdecision-task-")?;
        let packages = PACKAGES
            .into_iter()
            .chain(self.packages.iter().map(String::as_str));
        fs::write(dir.path().join(MODULE_FILE), module)?;
        fs::write(
            dir.path().join("requirements.txt"),
            String::from_iter(packages.map(|name| format!("{name}\n"))),
        )?;
        let options = Options {
            sandbox: self.sandbox,
            runtime: self.runtime.clone(),
            cache_scope: "eval".into(),
            ..Options::new(dir.path())
        };
        Ok((dir, options))
    }
}
