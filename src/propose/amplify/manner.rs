//! How the tests of a file are laid out, so that one more does not stand out.

use ruff_python_ast::{Stmt, StmtFunctionDef};
use ruff_text_size::{Ranged, TextRange};

use crate::python::{Module, syntax};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Manner {
    /// Blank lines set the act apart from the set-up and from the assertions.
    pub has_gaps: bool,
    pub has_docstrings: bool,
}

impl Manner {
    /// A file with too few tests to tell gets gaps and no docstrings.
    pub fn of(module: &Module) -> Self {
        let statements = syntax::statements(&module.body).into_iter();
        let functions = statements.filter_map(Stmt::as_function_def_stmt);
        let tests = Vec::from_iter(functions.filter(|def| def.name.starts_with("test")));
        let documented = tests
            .iter()
            .filter(|def| syntax::docstring(&def.body).is_some());
        let has_gap = |def: &&&StmtFunctionDef| {
            let body = TextRange::new(def.body[0].start(), def.end());
            module.source(body).contains("\n\n")
        };
        let long = Vec::from_iter(tests.iter().copied().filter(|def| def.body.len() > 2));
        Self {
            has_gaps: 3 * long.iter().filter(has_gap).count() >= long.len(),
            has_docstrings: 3 * documented.count() > 2 * tests.len(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_habit_of_most_tests_decides() {
        let manner = |source: &str| {
            let own = Manner::of(&Module::parse(source).unwrap());
            (own.has_gaps, own.has_docstrings)
        };
        assert_eq!(manner("def test_a():\n    assert a\n"), (true, false));
        assert_eq!(
            manner("def test_a():\n    'Doc.'\n    a = f()\n    assert a\n"),
            (false, true)
        );
        assert_eq!(
            manner("def test_a():\n    a = f()\n\n    b = g(a)\n    assert b\n"),
            (true, false)
        );
    }
}
