//! Changed constants and class attributes, which change what the functions that read them do.

use std::collections::{BTreeMap, BTreeSet};

use ruff_python_ast::comparable::ComparableExpr;
use ruff_python_ast::{Expr, Stmt};

use crate::python::{Function, Module, syntax};

/// By the class, if any, and the name.
fn assignments(module: &Module) -> BTreeMap<(&str, &str), &Expr> {
    let mut found = BTreeMap::new();
    for statement in module.top_level() {
        let (class, body) = match statement {
            Stmt::ClassDef(class) => (class.name.as_str(), &class.body[..]),
            _ => ("", std::slice::from_ref(statement)),
        };
        let own = body.iter().filter_map(syntax::assignment);
        found.extend(own.map(|(name, value)| ((class, name), value)));
    }
    found
}

/// The names that both versions assign, with other values or with values made of those.
pub fn changed(earlier: &Module, module: &Module) -> BTreeSet<String> {
    let (old, new) = (assignments(earlier), assignments(module));
    let differs = |key: &(&str, &str), value: &Expr| {
        let is_other = |was: &&Expr| ComparableExpr::from(*was) != ComparableExpr::from(value);
        !key.1.starts_with("__") && old.get(key).is_some_and(is_other)
    };
    let direct = new.iter().filter(|(key, value)| differs(key, value));
    let direct = BTreeSet::from_iter(direct.map(|((_, name), _)| (*name).to_owned()));
    let derived = new.iter().filter(|(_, value)| {
        !direct.is_empty()
            && !syntax::Names::of_expression(value)
                .read
                .is_disjoint(&direct)
    });
    &direct | &derived.map(|((_, name), _)| (*name).to_owned()).collect()
}

/// The function's lines that name one of the values.
pub fn lines_reading(function: &Function, names: &BTreeSet<String>) -> BTreeSet<u32> {
    let is_reading = |line: &str| names.iter().any(|name| syntax::has_word(line, name));
    let lines = function.numbered_lines();
    lines
        .filter_map(|(number, line)| is_reading(line).then_some(number))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_changes_with_its_own_code_or_with_what_it_is_made_of() {
        let source = "__version__ = '1'\nWORD = '[a-z]+'\nLINE = f'^{WORD}$'\nSIZE = (1, 2)\n\nclass Cart:\n    limit = 3\n";
        let edited = source
            .replace("'1'", "'2'")
            .replace("a-z", "a-y")
            .replace("(1, 2)", "(1,2,)")
            .replace('3', "4");
        let [old, new] = [source, &edited].map(|text| Module::parse(text).unwrap());
        assert_eq!(
            Vec::from_iter(changed(&old, &new)),
            ["LINE", "WORD", "limit"]
        );
    }
}
