//! Writes the files of a dataset.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use serde::Serialize;

pub fn json_lines(items: impl IntoIterator<Item = impl Serialize>) -> Result<Vec<u8>> {
    let lines = items
        .into_iter()
        .map(|item| Ok(serde_json::to_string(&item)? + "\n"));
    lines.collect::<Result<String>>().map(String::into_bytes)
}

/// Whole or not at all.
pub fn write(path: &Path, content: &[u8]) -> Result<()> {
    let partial = path.with_added_extension(format!("{}.partial", std::process::id()));
    let written = fs::write(&partial, content).and_then(|()| fs::rename(&partial, path));
    written.with_context(|| format!("cannot write {}", path.display()))
}
