//! Mutants in which a part of an expression is missing or mistaken.
//!
//! Without them, an input that gives a filter or a `sorted` nothing to do would kill every mutant.

use ruff_python_ast::{BoolOp, Expr, ExprCall};
use ruff_text_size::{Ranged, TextRange};

use super::Module;

/// Each gives its first argument in another order, size or selection.
const ADJUSTING_FUNCTIONS: [&str; 5] = ["abs", "reversed", "round", "set", "sorted"];
/// Each gives the text that it is called on, changed.
const ADJUSTING_METHODS: [&str; 12] = [
    "capitalize",
    "casefold",
    "lower",
    "lstrip",
    "removeprefix",
    "removesuffix",
    "replace",
    "rstrip",
    "strip",
    "swapcase",
    "title",
    "upper",
];
const OPPOSITE_FUNCTIONS: [[&str; 2]; 2] = [["any", "all"], ["min", "max"]];
const OPPOSITE_METHODS: [[&str; 2]; 2] = [["startswith", "endswith"], ["find", "rfind"]];

type Edit = (TextRange, String);

/// Those of this expression itself, and not of its parts.
pub fn in_expression(expression: &Expr, module: &Module) -> Vec<Edit> {
    let constant = |node: &Expr, value: &str| (node.range(), value.to_owned());
    let both_ways = |test| ["True", "False"].map(|own| constant(test, own));
    let generators = match expression {
        Expr::Call(call) => return in_call(call, module),
        Expr::BoolOp(chain) => {
            let neutral = match chain.op {
                BoolOp::And => "True",
                BoolOp::Or => "False",
            };
            let operands = chain.values.iter();
            return operands.map(|own| constant(own, neutral)).collect();
        }
        // Its two arms are no branches that coverage would count.
        Expr::If(choice) => return both_ways(&choice.test).into(),
        Expr::ListComp(comprehension) => &comprehension.generators,
        Expr::SetComp(comprehension) => &comprehension.generators,
        Expr::DictComp(comprehension) => &comprehension.generators,
        Expr::Generator(comprehension) => &comprehension.generators,
        _ => return Vec::new(),
    };
    let filters = generators.iter().flat_map(|own| &own.ifs);
    filters.flat_map(both_ways).collect()
}

/// A loop over a range that misses its first or its last turn. An end with a number or a sum in it
/// has mutants of its own.
pub fn in_loop(over: &Expr, module: &Module) -> Vec<Edit> {
    let is_range = |call: &&ExprCall| module.source(&*call.func) == "range";
    let Some(call) = over.as_call_expr().filter(is_range) else {
        return Vec::new();
    };
    let is_plain = |end: &Expr| !matches!(end, Expr::NumberLiteral(_) | Expr::BinOp(_));
    let (has_plain_start, has_plain_stop) = match &*call.arguments.args {
        [stop] => (true, is_plain(stop)),
        [start, stop, ..] => (is_plain(start), is_plain(stop)),
        [] => (false, false),
    };
    let slices = [(has_plain_start, "[1:]"), (has_plain_stop, "[:-1]")].into_iter();
    (slices.filter(|(is_due, _)| *is_due))
        .map(|(_, slice)| (over.range(), format!("{}{slice}", module.source(over))))
        .collect()
}

fn in_call(call: &ExprCall, module: &Module) -> Vec<Edit> {
    let arguments = &*call.arguments.args;
    let (kept, renamed) = match &*call.func {
        Expr::Name(function) => {
            let name = function.id.as_str();
            let kept = match arguments {
                [_, _] if ["min", "max"].contains(&name) => arguments,
                [_, ..] if ADJUSTING_FUNCTIONS.contains(&name) => &arguments[..1],
                _ => &[],
            };
            (kept, opposite(name, &OPPOSITE_FUNCTIONS).map(Into::into))
        }
        Expr::Attribute(method) => {
            let name = method.attr.as_str();
            let kept = match ADJUSTING_METHODS.contains(&name) {
                true => std::slice::from_ref(&*method.value),
                false => &[],
            };
            let owner = module.source(TextRange::new(method.start(), method.attr.start()));
            let renamed = opposite(name, &OPPOSITE_METHODS).map(|own| format!("{owner}{own}"));
            (kept, renamed)
        }
        _ => return Vec::new(),
    };
    (kept.iter().filter(|own| !own.is_starred_expr()))
        .map(|own| (call.range(), as_operand(own, module)))
        .chain(renamed.map(|name| (call.func.range(), name)))
        .collect()
}

fn opposite(name: &str, pairs: &[[&'static str; 2]]) -> Option<&'static str> {
    let pair = pairs.iter().find(|pair| pair.contains(&name))?;
    pair.iter().copied().find(|own| *own != name)
}

/// In a form that can stand wherever a call can.
fn as_operand(expression: &Expr, module: &Module) -> String {
    let source = module.source(expression);
    let binds_tightly = matches!(
        expression,
        Expr::Name(_) | Expr::Attribute(_) | Expr::Call(_) | Expr::Subscript(_)
    );
    match binds_tightly && !source.contains('\n') {
        true => source.to_owned(),
        false => format!("({source})"),
    }
}

#[cfg(test)]
mod tests {
    use crate::python::mutation::{mutants, standalone};
    use crate::python::testing::function;

    /// The last line of each mutant of a function with this body.
    fn versions(body: &str) -> Vec<String> {
        let original = function(&format!("def f(a, b):\n    {body}\n"));
        let version = |(range, replacement): (_, String)| {
            let mut copy = standalone(&original);
            copy.replace_range(range, &replacement);
            function(&copy);
            copy.lines().last().unwrap().trim().to_owned()
        };
        let edits = mutants(&original)
            .into_iter()
            .map(|own| own.edit(&original));
        edits.map(version).collect()
    }

    #[test]
    fn a_filter_an_operand_a_call_and_a_turn_can_each_go_missing() {
        for (body, expected) in [
            ("c = [x for x in a if x]", "c = [x for x in a if True]"),
            ("c = {x for x in a if x}", "c = {x for x in a if False}"),
            ("c = a and b", "c = True and b"),
            ("c = a or b", "c = a or False"),
            ("c = a if b else ()", "c = a if True else ()"),
            ("c = sorted(set(a))", "c = sorted(a)"),
            ("c = abs(a - b) * a", "c = (a - b) * a"),
            ("c = sorted(x for x in a)", "c = (x for x in a)"),
            ("c = max(a, b)", "c = b"),
            ("c = any(a)", "c = all(a)"),
            ("c = (a + b).strip()", "c = (a + b)"),
            ("c = (a + b).endswith(b)", "c = (a + b).startswith(b)"),
            ("for i in range(a): pass", "for i in range(a)[1:]: pass"),
            (
                "for i in range(1, a): pass",
                "for i in range(1, a)[:-1]: pass",
            ),
        ] {
            let found = versions(body);
            assert!(found.iter().any(|own| own == expected), "{found:?}");
        }
    }

    #[test]
    fn awkward_code_still_gives_mutants_that_parse() {
        for body in [
            "c = sorted(\n        a  # why\n        .keys(),\n        key=b,\n    )",
            "c = max(*a, b)",
            "c = (a\n        .lower()\n        .find(b))",
            "c = [x for x in a if(x)and b]",
            "c = a if[b]else b",
            "c = not[a]or b",
            "c = a if\"x\"else[b]and{a}",
        ] {
            assert!(!versions(body).is_empty());
        }
    }
}
