//! Every operation of the runner. `protocol.py` in the runner declares the same messages, and
//! `sandbox-image/tests/samples.json` holds the two sides to one form.

use serde::Serialize;

use super::cases::{CaseSpec, RunPlan};
use super::comparison::ComparisonJob;
use super::install::InstallJob;
use super::protocol::{Focus, Layout, MutantJob, RecordingJob, Role, SuiteJob, Tree};
use crate::report::TestFile;

#[derive(Serialize)]
#[serde(tag = "op", rename_all = "snake_case")]
pub enum Request<'a> {
    Unpack {
        tree: Tree,
        /// A tar file, in Base64.
        archive: &'a str,
    },
    Install {
        job: InstallJob<'a>,
    },
    Configure {
        layout: &'a Layout,
    },
    /// Whether any of these ports of loopback takes a connection.
    IsListening {
        ports: &'a [u16],
    },
    /// A script, or a test module if it has a path.
    Reproduce {
        tree: Tree,
        source: &'a str,
        path: Option<&'a str>,
    },
    Tidy {
        files: &'a [TestFile],
        style: &'a [String],
        only_imports: bool,
    },
    Record {
        job: &'a RecordingJob<'a>,
    },
    Suite {
        job: &'a SuiteJob<'a>,
        /// The ids of the tests that the job's files held before they were edited.
        old_tests: &'a [String],
    },
    SuiteMutants {
        job: &'a MutantJob<'a>,
    },
    Worker {
        role: Role,
        focus: Option<FocusChoice<'a>>,
        request: &'a WorkerRequest<'a>,
        seconds: f64,
    },
}

#[derive(Serialize)]
pub struct FocusChoice<'a> {
    pub id: usize,
    pub test_folder: &'a str,
    /// It is large, so it is left out once the worker has it.
    pub spec: Option<&'a Focus>,
}

/// For a process in which the project is imported.
#[derive(Serialize)]
#[serde(tag = "op", rename_all = "snake_case")]
pub enum WorkerRequest<'a> {
    Run {
        cases: &'a [&'a CaseSpec],
        plan: &'a RunPlan,
    },
    Examples {
        docstring: &'a str,
    },
    Compare {
        job: &'a ComparisonJob<'a>,
    },
    Statements {
        module: &'a str,
    },
    Exercise {
        module: &'a str,
        spec: &'a Focus,
        cases: &'a [CaseSpec],
        plan: &'a RunPlan,
    },
}
