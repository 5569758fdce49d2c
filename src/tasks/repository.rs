//! Makes tasks of a repository's functions, each with just the code that it needs.

use std::collections::BTreeMap;
use std::path::Path;
use std::rc::Rc;

use anyhow::{Result, ensure};
use ruff_python_ast::Stmt;
use ruff_text_size::{Ranged, TextSize};

use super::Task;
use crate::config::Config;
use crate::error::Problem;
use crate::project::{Project, targets};
use crate::python::syntax::Names;
use crate::python::{Import, Module, Sources};

/// A function that drags more along is no unit, and its prompt would not show what it depends on.
const MAX_MODULE_BYTES: usize = 32 * 1024;
const MIN_BODY_LINES: usize = 3;

/// Runs none of the repository's code.
pub fn tasks_in(dir: &Path) -> Result<Vec<Task>> {
    let project = Project::open(dir, &Config::load(dir)?)?;
    let name = project
        .root
        .file_name()
        .unwrap_or_default()
        .to_string_lossy();
    let mut tasks = BTreeMap::new();
    for (path, function) in targets::all(&project)? {
        let (target, mut slice) = (function.qualified_name(), Slice::default());
        if function.body_lines().count() >= MIN_BODY_LINES
            && slice
                .take(&function.module, function.outermost_name(), &project)
                .is_some()
        {
            let id = format!("{name}/{path}::{target}");
            let task = Task {
                id: id.clone(),
                target,
                module: slice.text(),
                buggy_modules: Vec::new(),
            };
            tasks.insert(id, task);
        }
    }
    ensure!(
        !tasks.is_empty(),
        Problem::misuse(
            format!(
                "{} has no Python function that can stand alone",
                dir.display()
            ),
            "give a project's root, or a task file"
        )
    );
    Ok(tasks.into_values().collect())
}

/// Statements from several modules, each after those that it needs.
#[derive(Default)]
struct Slice {
    statements: Vec<String>,
    taken: Vec<(String, TextSize)>,
    /// The module that each name has been looked for in.
    homes: BTreeMap<String, Vec<String>>,
}

impl Slice {
    /// Adds what binds `name` in `module`. `None` if that cannot be had in one small module.
    fn take(&mut self, module: &Rc<Module>, name: &str, sources: &dyn Sources) -> Option<()> {
        let homes = self.homes.entry(name.into()).or_default();
        if homes.contains(&module.name) {
            return Some(());
        }
        homes.push(module.name.clone());
        if let Some(import) = module.imports().get(name) {
            return self.take_import(import, sources);
        }
        for statement in module
            .body
            .iter()
            .filter(|statement| binds(statement, name))
        {
            let place = (module.name.clone(), statement.start());
            if self.taken.contains(&place) {
                continue;
            }
            let is_defined_elsewhere = |home: &String| {
                *home != module.name
                    && sources
                        .module(home)
                        .is_some_and(|other| other.defines(name))
            };
            if self.homes[name].iter().any(is_defined_elsewhere) {
                return None;
            }
            self.taken.push(place);
            for used in Names::of_statement(statement).read {
                self.take(module, &used, sources)?;
            }
            self.add(module.source(statement).to_owned())?;
        }
        Some(())
    }

    /// The project's own definitions are copied in, and other imports stay.
    fn take_import(&mut self, import: &Import, sources: &dyn Sources) -> Option<()> {
        let Some(home) = sources.module(&import.module) else {
            return self.add(import.to_string());
        };
        let name = import
            .name
            .as_ref()
            .filter(|name| home.defines(name) || home.imports().contains_key(*name))?;
        self.take(&home, name, sources)?;
        import
            .alias
            .iter()
            .try_for_each(|alias| self.add(format!("{alias} = {name}")))
    }

    fn add(&mut self, statement: String) -> Option<()> {
        if !self.statements.contains(&statement) {
            self.statements.push(statement);
        }
        (self.statements.iter().map(String::len).sum::<usize>() <= MAX_MODULE_BYTES).then_some(())
    }

    /// Annotations may name what now comes later.
    fn text(&self) -> String {
        format!(
            "from __future__ import annotations\n\n{}\n",
            self.statements.join("\n\n")
        )
    }
}

fn binds(statement: &Stmt, name: &str) -> bool {
    match statement {
        Stmt::FunctionDef(def) => def.name.as_str() == name,
        Stmt::ClassDef(class) => class.name.as_str() == name,
        Stmt::Assign(_) | Stmt::AnnAssign(_) | Stmt::AugAssign(_) | Stmt::TypeAlias(_) => {
            Names::of_statement(statement).bound.contains(name)
        }
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FEE: &str =
        "def fee(total):\n    if total > FREE:\n        return 0\n    return ceil(taxed(5))";

    #[test]
    fn a_task_holds_what_its_function_needs_and_no_more() {
        let cart = format!(
            "import os\nfrom math import ceil\nfrom .tax import gross as taxed\nFREE = 50\nUNUSED = os.sep\n{FEE}\n"
        );
        let by_module = "from . import tax\ndef net(total):\n    if total:\n        return total / tax.RATE\n    return 0\n";
        let (folder, _) = Project::of(&[
            ("shop/__init__.py", ""),
            ("shop/cart.py", &cart),
            ("shop/net.py", by_module),
            (
                "shop/tax.py",
                "RATE = 1.2\ndef gross(net): return net * RATE\n",
            ),
            ("tests/test_cart.py", FEE),
        ]);
        let [task] = &tasks_in(folder.path()).unwrap()[..] else {
            panic!()
        };
        assert!(task.id.ends_with("/shop/cart.py::fee"));
        let needed = [
            "FREE = 50",
            "from math import ceil",
            "RATE = 1.2",
            "def gross(net): return net * RATE",
            "taxed = gross",
            FEE,
        ];
        assert_eq!(
            task.module,
            format!(
                "from __future__ import annotations\n\n{}\n",
                needed.join("\n\n")
            )
        );
    }
}
