//! The files of `sandbox-image/`, built into the binary.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};

pub const DOCKERFILE: &str = include_str!("../../sandbox-image/Dockerfile");
pub const TOOLS: &str = include_str!("../../sandbox-image/tools.txt");
pub const BOOTSTRAP: &str = include_str!("../../sandbox-image/bootstrap.py");

/// A debug build reads these from the checkout, so that an edit needs no new build.
#[derive(rust_embed::Embed)]
#[folder = "sandbox-image/testdecision_runner"]
#[include = "*.py"]
struct Runner;

/// What [`BOOTSTRAP`] expects: an object of file names and contents.
pub fn runner_json() -> Result<String> {
    let mut files = BTreeMap::new();
    for name in Runner::iter() {
        let file =
            Runner::get(&name).with_context(|| format!("cannot read the runner's {name}"))?;
        files.insert(name, String::from_utf8(file.data.into_owned())?);
    }
    ensure!(
        !files.is_empty(),
        "this debug build needs the checkout that it was built in; build with `--release` to use it elsewhere"
    );
    files.insert("tools.txt".into(), TOOLS.into());
    Ok(serde_json::to_string(&files)?)
}
