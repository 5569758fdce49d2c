//! The fixtures of a `conftest.py`, which a new test can ask for by name.

use ruff_python_ast::{Expr, Stmt, StmtFunctionDef};

use crate::python::{Module, syntax};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fixture {
    pub name: String,
    /// The class of what it gives, where its source shows that.
    pub class: Option<String>,
}

impl Fixture {
    /// Without those that would multiply a test, run by themselves or need an event loop.
    pub fn all_in(module: &Module) -> Vec<Self> {
        let is_plain = |def: &&StmtFunctionDef| {
            let decorators = String::from_iter(
                def.decorator_list
                    .iter()
                    .map(|decorator| module.source(decorator)),
            );
            syntax::is_decorated(&def.decorator_list, &["fixture"])
                && !def.is_async
                && !["params", "autouse", "name="]
                    .iter()
                    .any(|option| decorators.contains(option))
        };
        let functions = module
            .top_level()
            .into_iter()
            .filter_map(Stmt::as_function_def_stmt);
        let fixture = |def: &StmtFunctionDef| Self {
            name: def.name.to_string(),
            class: class_given(def).map(str::to_owned),
        };
        functions.filter(is_plain).map(fixture).collect()
    }
}

/// What `with ... as name` enters.
fn entered<'a>(def: &'a StmtFunctionDef, name: &str) -> Option<&'a Expr> {
    let blocks = def.body.iter().filter_map(Stmt::as_with_stmt);
    let mut items = blocks.flat_map(|block| &block.items);
    let item =
        items.find(|item| item.optional_vars.as_deref().and_then(syntax::root_name) == Some(name));
    item.map(|item| &item.context_expr)
}

pub(super) fn class_given(def: &StmtFunctionDef) -> Option<&str> {
    if let Some(Expr::Name(annotation)) = def.returns.as_deref() {
        return Some(&annotation.id);
    }
    let returned =
        syntax::statements(&def.body)
            .into_iter()
            .find_map(|statement| match statement {
                Stmt::Return(given) => given.value.as_deref(),
                Stmt::Expr(given) => given.value.as_yield_expr()?.value.as_deref(),
                _ => None,
            })?;
    let built = match returned {
        Expr::Name(variable) => {
            syntax::assigned_in(&def.body, &variable.id).or_else(|| entered(def, &variable.id))?
        }
        other => other,
    };
    if syntax::root_name(built.as_bin_op_expr().map_or(built, |path| &path.left))
        == Some("tmp_path")
    {
        return Some("Path");
    }
    let callee = &*built.as_call_expr()?.func;
    // Such as `Cart.from_file(...)`.
    let names = [syntax::last_name(callee), syntax::root_name(callee)];
    names
        .into_iter()
        .flatten()
        .find(|name| name.starts_with(char::is_uppercase))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fixture_is_known_by_the_class_that_it_builds() {
        let source = "@pytest.fixture\ndef full():\n  cart = shop.Cart()\n  yield cart\n@fixture(autouse=True)\ndef reset(): pass\ndef helper(): pass";
        let expected = Fixture {
            name: "full".into(),
            class: Some("Cart".into()),
        };
        assert_eq!(Fixture::all_in(&Module::parse(source).unwrap()), [expected]);
    }
}
