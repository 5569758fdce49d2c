//! What a project's packaging files declare, whichever tool they are written for.

use std::collections::{BTreeMap, BTreeSet};

#[derive(Debug, Default)]
pub struct Manifest {
    pub name: Option<String>,
    /// There is something for `pip install .` to build.
    pub is_package: bool,
    /// Its build may well fail, as an application's does, and its dependencies are then enough.
    pub may_not_build: bool,
    pub dependencies: Vec<String>,
    pub extras: BTreeMap<String, Vec<String>>,
    /// Dependencies for development, by the name of their group.
    pub groups: BTreeMap<String, Vec<String>>,
    /// Those of the groups that uv can install by their name.
    pub uv_groups: BTreeSet<String>,
    /// Folders that uv is told to take packages from.
    pub source_paths: Vec<String>,
    /// PEP 440 specifiers for Python, of which one must hold.
    pub python: Vec<String>,
}
