//! The fixtures that a test can ask for, as far as their source shows what they give.

use ruff_python_ast::{Stmt, StmtFunctionDef};

use crate::propose::fixture::class_given;
use crate::python::{Module, outline, syntax};

#[derive(Clone, Debug)]
pub struct ProjectFixture {
    pub name: String,
    pub needs: Vec<String>,
    pub class: Option<String>,
    pub is_double: bool,
    /// If it gives a function that builds things: that function's parameters.
    pub factory: Option<Vec<String>>,
}

impl ProjectFixture {
    /// Without those that run by themselves.
    pub fn all_in(module: &Module, body: &[Stmt]) -> Vec<Self> {
        let fixture = |def: &StmtFunctionDef| {
            let inner = def.body.iter().find_map(Stmt::as_function_def_stmt);
            let source = module.source(def);
            Self {
                name: outline::fixture_name(def).to_owned(),
                needs: syntax::parameter_names(def),
                class: class_given(def).map(str::to_owned),
                is_double: inner.is_none()
                    && ["Mock(", "autospec(", "patch(", "patch.object("]
                        .iter()
                        .any(|word| source.contains(word)),
                factory: inner.map(syntax::parameter_names),
            }
        };
        body.iter()
            .filter_map(Stmt::as_function_def_stmt)
            .filter(|def| outline::is_fixture(def) && !outline::is_autouse(def))
            .map(fixture)
            .collect()
    }
}
