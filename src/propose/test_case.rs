//! A candidate that someone wrote as a whole test.

use std::rc::Rc;

use ruff_python_ast::{Stmt, StmtFunctionDef};

use crate::python::outline::OuterFixtures;
use crate::python::{Module, syntax};

#[derive(Clone)]
pub struct TestCase {
    /// A module: imports, helpers, fixtures and one test.
    pub source: String,
    /// As pytest names the test, without its parameters: `test_a` or `TestCart::test_a`.
    pub name: String,
    pub home: Option<Home>,
    pub author: Author,
    /// Expected values of the author's that have given way to what the code does.
    pub corrections: Vec<Correction>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Author {
    Model,
    /// We, by changing a copy of one of the project's tests. The number is its cost.
    Amplifier(u32),
    /// A person or an agent, with the test's position among all that were offered.
    Offered(usize),
}

/// The file that a test was cut from, and beside which it belongs.
#[derive(Clone)]
pub struct Home {
    pub path: String,
    pub module: Rc<Module>,
    pub outer: Rc<OuterFixtures>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Correction {
    pub expression: String,
    pub expected: String,
    pub actual: String,
}

impl TestCase {
    pub fn of_model(name: &str, source: String) -> Self {
        Self {
            source,
            name: name.into(),
            home: None,
            author: Author::Model,
            corrections: Vec::new(),
        }
    }

    pub fn with_source(&self, source: String) -> Self {
        Self {
            source,
            ..self.clone()
        }
    }

    /// With another name for its function. A class around that keeps its own.
    pub fn renamed(&self, function: &str) -> Self {
        let module = Module::parse(&self.source).ok();
        let edit = |module: &Module| {
            Some(module.edited(
                module.range(),
                [(self.function_in(module)?.name.range, function.into())],
            ))
        };
        let classes = &self.name[..self.name.rfind(':').map_or(0, |colon| colon + 1)];
        match module.as_ref().and_then(edit) {
            Some(source) => Self {
                name: format!("{classes}{function}"),
                ..self.with_source(source)
            },
            None => self.clone(),
        }
    }

    /// Its test function in `module`, which is its source parsed.
    pub fn function_in<'a>(&self, module: &'a Module) -> Option<&'a StmtFunctionDef> {
        let name = self.name.rsplit("::").next()?;
        let functions = syntax::statements(&module.body)
            .into_iter()
            .filter_map(Stmt::as_function_def_stmt);
        functions.rev().find(|def| def.name.as_str() == name)
    }
}
