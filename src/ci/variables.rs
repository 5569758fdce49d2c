//! The variables that a CI job is started with.

use anyhow::{Context, Result};

use crate::error::Problem;

pub fn variable(name: &str) -> Option<String> {
    std::env::var(name)
        .ok()
        .filter(|value| !value.trim().is_empty())
}

pub fn required(name: &str) -> Result<String> {
    variable(name).with_context(|| {
        Problem::misuse(
            format!("{name} is not set"),
            "run `testdecision ci` in a job of GitHub Actions, or of GitLab CI; elsewhere, use `extend` and `publish`",
        )
    })
}
