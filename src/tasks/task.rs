//! One function to test, whichever benchmark or project it comes from.

use serde::Serialize;

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Task {
    /// As the file gives it, so not safe in a path.
    pub id: String,
    /// The qualified name of the function to test.
    pub target: String,
    /// The text of `mod.py`.
    pub module: String,
    /// Other texts of `mod.py`, each with a bug that a good suite detects.
    pub buggy_modules: Vec<String>,
}
