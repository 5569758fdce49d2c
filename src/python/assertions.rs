//! Whether a test asserts anything that the project's code could change.

use std::collections::BTreeSet;

use ruff_python_ast::{Expr, Stmt, StmtFunctionDef, helpers};

use super::syntax::{self, Names};
use super::{Module, Value};

/// Modules of the standard library through which a test sees what a call has left behind.
const STATEFUL_MODULES: [&str; 5] = ["logging", "os", "pathlib", "sys", "unittest"];
const EXPECTATIONS: [&str; 4] = ["deprecated_call", "fail", "raises", "warns"];
/// How helpers that assert are usually named.
const HELPER_WORDS: [&str; 6] = ["assert", "check", "compare", "expect", "test", "verify"];
/// How many helpers may lie between a test and its assertion.
const MAX_DEPTH: usize = 3;

/// Whether some assertion of `test` reads a value that comes from outside the test, or one that
/// the test has handed to code outside it. `x = 1; assert x` reads none.
pub fn depends_on_a_call(module: &Module, test: &StmtFunctionDef, target: &str) -> bool {
    let statements = syntax::statements(&test.body);
    let inert = inert_names(module, test, &statements);
    let live = |names: Names| -> BTreeSet<String> { &(&names.read | &names.bound) - &inert };
    let own = Names::of_statement(&Stmt::FunctionDef(test.clone())).bound;
    let is_parameter = |name: &str| test.parameters.includes(name);

    let mut reached = BTreeSet::new();
    let is_reached = |reached: &BTreeSet<String>, name: &String| {
        reached.contains(name)
            || is_parameter(name)
            || !own.contains(name)
            || is_imported(&statements, name)
    };
    let mut groups = Vec::from_iter(
        (statements.iter())
            .filter(|statement| !statement.is_assert_stmt())
            .map(|statement| live(Names::of_statement(statement))),
    );
    while let Some(index) =
        (groups.iter()).position(|group| group.iter().any(|name| is_reached(&reached, name)))
    {
        reached.extend(groups.swap_remove(index));
    }

    let depends = |expression: &Expr| {
        let mut names = live(Names::of_expression(expression));
        // The function itself is true whatever it does.
        if !own.contains(target)
            && !helpers::any_over_expr(expression, |part| {
                part.is_call_expr() || part.is_attribute_expr()
            })
        {
            names.remove(target);
        }
        names.iter().any(|name| is_reached(&reached, name))
    };
    let is_checked_call = |expression: &Expr| {
        let (Expr::Call(call), Some(name)) = (expression, syntax::last_name(expression)) else {
            return false;
        };
        let keywords = call.arguments.keywords.iter().map(|keyword| &keyword.value);
        let receiver = (call.func.as_attribute_expr())
            .map(|method| &*method.value)
            .filter(|receiver| module.source(*receiver) != "self");
        name != target
            && is_asserting(module, name, MAX_DEPTH)
            && (call.arguments.args.iter().chain(keywords).chain(receiver).any(depends)
                // These make the call themselves, as `assertRaises(ValueError, price, -1)` does.
                || !name.starts_with("assert") && !EXPECTATIONS.contains(&name)
                || name.to_lowercase().contains("raises") && call.arguments.args.len() > 1)
    };
    let is_checked = |statement: &&Stmt| match statement {
        Stmt::Assert(assertion) => depends(&assertion.test),
        Stmt::Expr(call) => is_checked_call(
            call.value
                .as_await_expr()
                .map_or(&call.value, |awaited| &awaited.value),
        ),
        Stmt::Assign(assign) => is_checked_call(&assign.value),
        Stmt::With(block) => {
            let names = block
                .items
                .iter()
                .filter_map(|item| syntax::last_name(&item.context_expr));
            names
                .into_iter()
                .any(|name| is_asserting(module, name, MAX_DEPTH))
                && syntax::expressions(&block.body).into_iter().any(depends)
        }
        // It fails if the error does not come.
        Stmt::Try(attempt) => {
            let fails = |inner: &Stmt| match inner {
                Stmt::Expr(call) => syntax::last_name(&call.value) == Some("fail"),
                other => other.is_assert_stmt() || other.is_raise_stmt(),
            };
            attempt.body.iter().chain(&attempt.orelse).any(fails)
                && syntax::expressions(&attempt.body).into_iter().any(depends)
        }
        _ => false,
    };
    statements.iter().any(is_checked)
}

fn is_imported(statements: &[&Stmt], name: &str) -> bool {
    let imports = statements
        .iter()
        .filter(|statement| statement.is_import_stmt() || statement.is_import_from_stmt());
    imports
        .into_iter()
        .any(|statement| Names::of_statement(statement).bound.contains(name))
}

fn is_asserting(module: &Module, name: &str, depth: usize) -> bool {
    let functions = syntax::statements(&module.body)
        .into_iter()
        .filter_map(Stmt::as_function_def_stmt);
    let named = Vec::from_iter(functions.filter(|def| def.name.as_str() == name));
    let asserts = |def: &&StmtFunctionDef| {
        let mut calls = syntax::expressions(&def.body)
            .into_iter()
            .filter(|part| part.is_call_expr())
            .filter_map(syntax::last_name);
        syntax::statements(&def.body)
            .into_iter()
            .any(Stmt::is_assert_stmt)
            || depth > 0 && calls.any(|inner| is_asserting(module, inner, depth - 1))
    };
    named.iter().any(asserts) || named.is_empty() && is_named_for_asserting(name)
}

fn is_named_for_asserting(name: &str) -> bool {
    EXPECTATIONS.contains(&name)
        || syntax::words(name)
            .iter()
            .any(|word| HELPER_WORDS.contains(&word.as_str()))
}

/// Names whose value no code of the project can change.
fn inert_names(module: &Module, test: &StmtFunctionDef, statements: &[&Stmt]) -> BTreeSet<String> {
    let names = Names::of_statement(&Stmt::FunctionDef(test.clone()));
    let imports = module.imports();
    let is_library = |name: &&String| {
        let import = imports
            .get(*name)
            .map_or(name.as_str(), |import| &import.module);
        let package = import.split('.').next().unwrap_or_default();
        let is_standard = ruff_python_stdlib::sys::is_known_standard_library(12, package);
        !names.bound.contains(*name)
            && (syntax::is_builtin(name) && *name != "open"
                || package == "pytest"
                || is_standard && !STATEFUL_MODULES.contains(&package))
    };
    let is_constant = |name: &&String| {
        let binds = |statement: &&&Stmt| match statement {
            Stmt::For(each) => Names::of_expression(&each.target).bound.contains(*name),
            Stmt::If(_) | Stmt::Try(_) | Stmt::While(_) => false,
            Stmt::With(block) => (block.items.iter().flat_map(|item| &item.optional_vars))
                .any(|variable| Names::of_expression(variable).bound.contains(*name)),
            other => Names::of_statement(other).bound.contains(*name),
        };
        let is_scalar = |statement: &&Stmt| {
            syntax::assignment(statement)
                .is_some_and(|(_, value)| Value::from_syntax(value, &module.text).is_scalar())
        };
        let mut bindings = statements.iter().filter(binds).peekable();
        bindings.peek().is_some() && bindings.all(is_scalar)
    };
    let inert = names
        .read
        .iter()
        .filter(|name| is_library(name) || is_constant(name));
    inert.cloned().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn depends(body: &str) -> bool {
        let source = format!(
            "import math, os, pytest\nfrom shop import price\ndef same(a, b):\n  assert a == b\n\
             def check_nothing(a):\n  pass\ndef test_a(self, capsys, monkeypatch):\n  {}",
            body.replace('\n', "\n  ")
        );
        let module = Module::parse(&source).unwrap();
        depends_on_a_call(&module, module.function("test_a").unwrap(), "price")
    }

    #[test]
    fn an_assertion_on_the_tests_own_values_does_not_count() {
        for body in [
            "price(1)",
            "price(1)\nassert True",
            "price(1)\nx = 1\nassert x",
            "x = 1\nprice(x)\nassert x == 1",
            "price(1)\nsize = len([1])\nassert size == math.floor(1.5)",
            "price(1)\nassert price is not None",
            "price(1)\nself.assertEqual(2, 1 + 1)",
            "price(1)\nwith pytest.raises(ZeroDivisionError):\n  1 / 0",
            "check_nothing(price(1))",
        ] {
            assert!(!depends(body), "{body}");
        }
    }

    #[test]
    fn results_arguments_doubles_and_output_count() {
        for body in [
            "assert price(1) == 1",
            "price = cart.price()\nassert price == 1",
            "a = price(1)\nb = [a]\nassert b == [1]",
            "items = []\nprice(items)\nassert items == [1]",
            "x = 0\nfor n in [1]:\n  x += price(n)\nassert x",
            "price(1)\nassert capsys.readouterr().out",
            "price(1)\nassert os.environ['A'] == '1'",
            "calls = []\ndef fake():\n  calls.append(1)\nmonkeypatch.setattr('a.b', fake)\nprice(1)\nassert calls",
            "with patch('a.b') as sent:\n  price(1)\nsent.assert_called_once()",
            "with pytest.raises(ValueError):\n  price(-1)",
            "self.assertEqual(self.cart.total(), 1)",
            "self.assertRaises(ValueError, lambda: price(-1))",
            "self.assertRaises(ValueError, price, -1)",
            "same(price(1), 1)",
            "self.check('a: 1', problems=[])",
            "try:\n  price(-1)\nexcept ValueError:\n  pass\nelse:\n  assert False",
            "from shop import Cart\nassert Cart().total() == 0",
        ] {
            assert!(depends(body), "{body}");
        }
    }
}
