//! Only new test files ship, so what a test needs of a newer `conftest.py` or helper module is
//! copied into the test's own module.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use ruff_python_ast::{Expr, Stmt, StmtFunctionDef, StmtImportFrom};
use ruff_text_size::{Ranged, TextRange};

use super::files::OfferedFiles;
use crate::project::{Project, file_name, folder_of, is_within, resolve};
use crate::python::outline::{self, OuterFixtures, Outline};
use crate::python::{Import, Module, syntax};

fn fixtures(module: &Module) -> impl Iterator<Item = &StmtFunctionDef> {
    module
        .body
        .iter()
        .filter_map(Stmt::as_function_def_stmt)
        .filter(|def| outline::is_fixture(def))
}

fn offered_conftests<'a>(
    folder: &'a str,
    offered: &'a OfferedFiles,
) -> impl Iterator<Item = (&'a str, Module)> {
    let applies =
        move |path: &&str| file_name(path) == "conftest.py" && is_within(folder, folder_of(path));
    offered
        .paths()
        .filter(applies)
        .filter_map(|path| Some((path, offered.module(path)?)))
}

pub fn outer_fixtures(folder: &str, offered: &OfferedFiles, project: &Project) -> OuterFixtures {
    let own = Vec::from_iter(
        project
            .conftests(folder)
            .flat_map(|path| project.parse(path)),
    );
    let newer = Vec::from_iter(offered_conftests(folder, offered).map(|(_, module)| module));
    Outline::outer_fixtures(own.iter().map(|module| &**module).chain(&newer))
}

/// Whether the project's own version of a helper module defines `name` otherwise, or not at all.
fn is_new(name: &str, path: &str, newer: &Module, project: &Project) -> bool {
    let none = OuterFixtures::new();
    let definition =
        |module: &Module| Outline::of(module, &none).defining(BTreeSet::from([name.to_owned()]));
    project
        .parse(path)
        .ok()
        .is_none_or(|older| older.text != newer.text && definition(&older) != definition(newer))
}

/// The offered file that a statement imports from, or that it imports as `submodule`.
fn imported_file<'a>(
    import: &StmtImportFrom,
    submodule: Option<&str>,
    folder: &str,
    offered: &'a OfferedFiles,
) -> Option<&'a str> {
    let parts = import.module.as_deref().into_iter().chain(submodule);
    let name = Vec::from_iter(parts).join("/").replace('.', "/");
    let up = "../".repeat(import.level.saturating_sub(1) as usize);
    let is_meant = |path: &&str| {
        let module = path.trim_end_matches(".py").trim_end_matches("/__init__");
        match import.level {
            0 => module == name || module.ends_with(&format!("/{name}")),
            _ => resolve(folder, &format!("{up}{name}")).as_deref() == Some(module),
        }
    };
    offered.paths().find(is_meant)
}

pub fn with_helpers(
    path: &str,
    module: &Module,
    outer: &OuterFixtures,
    offered: &OfferedFiles,
    project: &Project,
) -> Result<Module> {
    let (folder, none) = (folder_of(path), OuterFixtures::new());
    // Each helper's path with the statements that are taken from it.
    let mut copies: Vec<(&str, String)> = Vec::new();
    let mut edits = Vec::new();

    let mut wanted: BTreeMap<&str, BTreeSet<String>> = BTreeMap::new();
    for import in module.body.iter().filter_map(Stmt::as_import_from_stmt) {
        let helper_of = |submodule: Option<&str>| {
            let file = imported_file(import, submodule, folder, offered)?;
            Some((file, offered.module(file)?))
        };
        for alias in &import.names {
            let Some((file, helper)) = helper_of(Some(&alias.name)) else {
                continue;
            };
            // `helpers.build(1)` becomes `build(1)`.
            let expressions = syntax::expressions(&module.body);
            for used in expressions.into_iter().filter_map(Expr::as_attribute_expr) {
                if module.source(&*used.value) == outline::bound_name(alias)
                    && !module.defines(&used.attr)
                    && helper.defines(&used.attr)
                    && is_new(&used.attr, file, &helper, project)
                {
                    wanted
                        .entry(file)
                        .or_default()
                        .insert(used.attr.to_string());
                    edits.push((used.range(), used.attr.to_string()));
                }
            }
        }
        let Some((file, helper)) = helper_of(None) else {
            continue;
        };
        let (new, old): (Vec<_>, Vec<_>) = (import.names.iter()).partition(|alias| {
            alias.asname.is_none()
                && helper.defines(&alias.name)
                && is_new(&alias.name, file, &helper, project)
        });
        if let ([first, .., last] | [first @ last], false) = (&import.names[..], new.is_empty()) {
            wanted
                .entry(file)
                .or_default()
                .extend(new.iter().map(|alias| alias.name.to_string()));
            let names = Vec::from_iter(old.iter().map(|alias| module.source(*alias))).join(", ");
            edits.push((
                if old.is_empty() {
                    import.range()
                } else {
                    TextRange::new(first.start(), last.end())
                },
                names,
            ));
        }
    }
    for (file, names) in wanted {
        copies.extend(
            offered
                .module(file)
                .map(|helper| (file, Outline::of(&helper, &none).defining(names))),
        );
    }

    let mut named = BTreeSet::from_iter(module.body.iter().flat_map(outline::mentions));
    named.extend(outer.values().flatten().cloned());
    for (file, conftest) in offered_conftests(folder, offered) {
        let unchanged = fixtures(&conftest).filter(|def| {
            let name = outline::fixture_name(def);
            module.defines(name) || !is_new(name, file, &conftest, project)
        });
        let removals = unchanged.map(|def| (conftest.with_comments(def), String::new()));
        let changed = Module::parse(&conftest.edited(conftest.range(), removals))?;
        let names = fixtures(&changed).map(|def| outline::fixture_name(def).to_owned());
        copies.push((
            file,
            Outline::of(&changed, &none)
                .defining(names.filter(|name| named.contains(name)).collect()),
        ));
    }

    let (mut imports, mut definitions, known) = (BTreeSet::new(), String::new(), module.imports());
    for (file, text) in copies {
        let (copy, package) = (Module::parse(&text)?, project.module_and_package(file).1);
        for statement in &copy.body {
            match Import::all_in(statement, &package) {
                none if none.is_empty() => {
                    definitions += &format!("\n\n\n{}", copy.source(copy.with_comments(statement)))
                }
                some => imports.extend(
                    some.into_iter()
                        .filter(|import| !known.contains_key(import.bound_name())),
                ),
            }
        }
    }
    let imports = imports
        .iter()
        .filter(|import| import.module != "__future__");
    let added = String::from_iter(imports.map(|import| format!("{import}\n"))) + &definitions;
    let is_definition =
        |statement: &Stmt| statement.is_function_def_stmt() || statement.is_class_def_stmt();
    let is_opening = |statement: &Stmt| {
        let inner = syntax::statements(std::slice::from_ref(statement));
        inner
            .iter()
            .any(|inner| inner.is_import_stmt() || inner.is_import_from_stmt())
            || ruff_python_ast::helpers::is_docstring_stmt(statement)
    };
    let head = module.body.split(is_definition).next().unwrap_or_default();
    let place = head.iter().rposition(is_opening).map_or(0, |last| last + 1);
    if let Some(first) = module.body.get(place).filter(|_| !added.is_empty()) {
        edits.push((
            TextRange::empty(module.with_comments(first).start()),
            added + "\n\n\n",
        ));
    }
    Module::parse(&module.edited(module.range(), edits))
}
