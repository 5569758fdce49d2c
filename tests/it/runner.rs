//! The runner's own tests, in `sandbox-image/tests`.

use std::process::Command;

use crate::tools::{exits, ours, tool};

#[test]
fn its_python_tests_pass() {
    exits(
        0,
        Command::new(tool("pytest")).current_dir(ours("sandbox-image")),
    );
}
