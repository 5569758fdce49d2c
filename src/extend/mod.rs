//! The half of the pipeline that runs untrusted code: from a change to a [`Report`].

mod options;

use anyhow::Result;

pub use options::{DEFAULT_STEPS, Options, TargetSpec};

use crate::cancel::Cancel;
use crate::model::Model;
use crate::report::{Report, TestFile};

/// Grows a suite for each target. It blocks, so call it off any async runtime's own threads.
pub fn extend(
    _options: &Options,
    _model: Option<&mut dyn Model>,
    _cancel: &Cancel,
) -> Result<Report> {
    anyhow::bail!("the pipeline is not built yet")
}

/// Runs `files` under pytest in the sandbox, against the project in `options.dir`, and gives the
/// node ids (`file::name`) of the tests that do not pass.
pub fn failing_tests(
    _options: &Options,
    _files: &[TestFile],
    _cancel: &Cancel,
) -> Result<Vec<String>> {
    anyhow::bail!("the pipeline is not built yet")
}
