//! The files of `sandbox-image/`, built into the binary.

pub const DOCKERFILE: &str = include_str!("../../sandbox-image/Dockerfile");
pub const TOOLS: &str = include_str!("../../sandbox-image/tools.txt");
pub const BOOTSTRAP: &str = include_str!("../../sandbox-image/bootstrap.py");

macro_rules! runner_files {
    ($($name:literal),* $(,)?) => {
        &[$(($name, include_str!(concat!("../../sandbox-image/testdecision_runner/", $name)))),*]
    };
}

const RUNNER: &[(&str, &str)] = runner_files![
    "__init__.py",
    "checks.py",
    "examples.py",
    "execution.py",
    "exercises.py",
    "fixtures.py",
    "focus.py",
    "forking.py",
    "guards.py",
    "install.py",
    "layout.py",
    "literals.py",
    "measurement.py",
    "observation.py",
    "places.py",
    "processes.py",
    "pytest_run.py",
    "recording.py",
    "relay.py",
    "stepping.py",
    "suite.py",
    "suite_mutants.py",
    "supervisor.py",
    "tampering.py",
    "tracing.py",
    "transcript.py",
    "trees.py",
    "trial.py",
    "worker.py",
    "worker_link.py",
];

/// What [`BOOTSTRAP`] expects: an object of file names and contents.
pub fn runner_json() -> serde_json::Value {
    RUNNER
        .iter()
        .copied()
        .chain([("tools.txt", TOOLS)])
        .collect()
}
