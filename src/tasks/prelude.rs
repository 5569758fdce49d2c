//! The imports that the ULT benchmark puts above each function.

use std::collections::HashSet;

use ruff_python_ast::visitor::{Visitor, walk_expr};
use ruff_python_ast::{Expr, Stmt};
use ruff_text_size::Ranged;

use crate::python::Module;

const MODULES: &str = "datetime math numpy os pandas pytest random re string traceback warnings";
const ALIASES: [(&str, &str); 2] = [("np", "numpy"), ("pd", "pandas")];
const TYPING_NAMES: &str = "Any Callable Dict Generator Iterable Iterator List Mapping Optional \
                            Sequence Set Tuple Type Union";

/// `code` below those imports that it uses. The rest are left out because importing pandas alone
/// costs each interpreter a second.
pub fn with_prelude(code: &str) -> String {
    let code = code.replace("\r\n", "\n").trim_end_matches('\n').to_owned() + "\n";
    // The pipeline reports a syntax error, as the failure of this one task.
    let Ok(module) = Module::parse(&code) else {
        return code;
    };
    let mut used = UsedNames::default();
    used.visit_body(&module.body);
    let prelude: String = imports()
        .filter(|(name, _)| used.0.contains(name))
        .map(|(_, statement)| statement + "\n")
        .collect();
    if prelude.is_empty() {
        return code;
    }
    match module.body.iter().rfind(|stmt| is_future_import(stmt)) {
        Some(future) => {
            let (head, tail) = code.split_at(future.end().to_usize());
            format!("{head}\n{}{tail}", prelude.trim_end())
        }
        None => format!("{prelude}\n\n{code}"),
    }
}

/// Each name, with the statement that defines it.
fn imports() -> impl Iterator<Item = (&'static str, String)> {
    let modules = MODULES
        .split(' ')
        .map(|name| (name, format!("import {name}")));
    let aliases = ALIASES.map(|(name, module)| (name, format!("import {module} as {name}")));
    let types = TYPING_NAMES
        .split(' ')
        .map(|name| (name, format!("from typing import {name}")));
    modules.chain(aliases).chain(types)
}

fn is_future_import(stmt: &Stmt) -> bool {
    matches!(stmt, Stmt::ImportFrom(import)
        if import.module.as_ref().is_some_and(|module| module.as_str() == "__future__"))
}

#[derive(Default)]
struct UsedNames<'a>(HashSet<&'a str>);

impl<'a> Visitor<'a> for UsedNames<'a> {
    fn visit_expr(&mut self, expr: &'a Expr) {
        if let Expr::Name(name) = expr {
            self.0.insert(name.id.as_str());
        }
        walk_expr(self, expr);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn imports_only_what_the_code_uses() {
        let code = "def f(xs: List):\n    # not pandas\n    return f'{np.random.rand()} os'\n";
        assert_eq!(
            with_prelude(code),
            format!("import numpy as np\nfrom typing import List\n\n\n{code}")
        );
    }

    #[test]
    fn a_future_import_stays_first() {
        assert_eq!(
            with_prelude("from __future__ import annotations\r\nTAU = math.tau"),
            "from __future__ import annotations\nimport math\nTAU = math.tau\n"
        );
    }
}
