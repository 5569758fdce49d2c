//! Adds the tests of one module to another as whole new lines, so that every old byte stays.

use std::collections::BTreeMap;

use ruff_python_ast::comparable::ComparableStmt;
use ruff_python_ast::{Stmt, helpers};
use ruff_text_size::Ranged;

use super::import_lines::Head;
use super::{Import, Module, Sources, outline, rows, syntax};

pub struct Insertion {
    pub text: String,
    /// The tests that have become rows, each with the name of its table's function and its id.
    pub rows: BTreeMap<String, (String, String)>,
}

/// `tests` are named as pytest names them. There is none if a name means something else in `host`,
/// or if `addition` has a statement that would act on the tests that are there.
pub fn insert(
    host: &str,
    (package, sources): (&str, &dyn Sources),
    addition: &Module,
    tests: &[&str],
    as_rows: bool,
) -> Option<Insertion> {
    let old = Module::parse(host.trim_start_matches('\u{feff}')).ok()?;
    let mut plan = Plan {
        old: &old,
        new: addition,
        tests,
        as_rows,
        lines: BTreeMap::new(),
        rows: BTreeMap::new(),
    };
    plan.add_body(&old.body, &addition.body, "")?;
    let added = String::from_iter(plan.lines.values().cloned());
    let known = Vec::from_iter(
        old.top_level()
            .into_iter()
            .flat_map(|own| Import::all_in(own, package)),
    );
    let mut imports = Vec::from_iter(
        addition
            .body
            .iter()
            .flat_map(|own| Import::all_in(own, package)),
    );
    imports.retain(|own| {
        !known.contains(own)
            && own.module != "__future__"
            && syntax::has_word(&added, own.bound_name())
    });
    // A name that the host takes from another module of the same package is the same thing.
    let top = |import: &Import| {
        (
            import.module.split('.').next().map(str::to_owned),
            import.name.clone(),
        )
    };
    imports.retain(|own| {
        own.name.is_none()
            || !known
                .iter()
                .any(|other| other.bound_name() == own.bound_name() && top(other) == top(own))
    });
    let is_package = |own: &Import| own.name.is_none() && own.alias.is_none();
    let clashes = |import: &Import| {
        old.defines(import.bound_name())
            || known.iter().any(|own| {
                own.bound_name() == import.bound_name() && !(is_package(own) && is_package(import))
            })
    };
    if imports.iter().any(clashes) {
        return None;
    }
    for (after, text) in Head::of(&old, package, sources).additions(imports) {
        plan.lines.entry(after).or_default().insert_str(0, &text);
    }

    let end = if host.contains("\r\n") { "\r\n" } else { "\n" };
    let mut text = String::new();
    for (number, line) in [""]
        .into_iter()
        .chain(host.split_inclusive('\n'))
        .enumerate()
    {
        text += line;
        if let Some(new) = plan.lines.get(&(number as u32)) {
            text.extend((!text.is_empty() && !text.ends_with('\n')).then_some(end));
            text += &new.replace('\n', end);
        }
    }
    Module::parse(text.trim_start_matches('\u{feff}')).ok()?;
    Some(Insertion {
        text,
        rows: plan.rows,
    })
}

struct Plan<'a> {
    old: &'a Module,
    new: &'a Module,
    tests: &'a [&'a str],
    as_rows: bool,
    /// By the number of the line that they follow.
    lines: BTreeMap<u32, String>,
    rows: BTreeMap<String, (String, String)>,
}

fn is_import(statement: &Stmt) -> bool {
    statement.is_import_stmt() || statement.is_import_from_stmt()
}

impl Plan<'_> {
    fn last_line(&self, statement: &Stmt) -> u32 {
        self.old.line(statement.end())
    }

    /// `prefix` is the class of both bodies as pytest names it, or empty.
    fn add_body(&mut self, old: &[Stmt], new: &[Stmt], prefix: &str) -> Option<()> {
        let is_main = |own: &&Stmt| own.is_if_stmt() && self.old.source(*own).contains("__main__");
        let last = old.iter().rfind(|own| !is_main(own));
        let after = last.map_or(self.old.text.lines().count() as u32, |own| {
            self.last_line(own)
        });
        let margin = old.first().map_or("", |own| self.old.lead(own.start()));
        let is_code = |own: &&Stmt| !is_import(own) && !helpers::is_docstring_stmt(own);
        // What joins an old class goes first, since what follows that class has the same place.
        let joins_class = |own: &&Stmt| {
            let is_namesake = |other: &Stmt| syntax::bound_by(other) == syntax::bound_by(own);
            own.is_class_def_stmt() && old.iter().any(is_namesake)
        };
        let (joining, others): (Vec<_>, Vec<_>) = new.iter().filter(is_code).partition(joins_class);
        for statement in joining.into_iter().chain(others) {
            let names = syntax::bound_by(statement);
            let is_same = |own: &Stmt| ComparableStmt::from(own) == ComparableStmt::from(statement);
            let namesake = old
                .iter()
                .rfind(|own| !syntax::bound_by(own).is_disjoint(&names));
            let id = format!("{prefix}{}", names.first().map_or("", String::as_str));
            match (namesake, statement) {
                _ if old.iter().any(is_same) || statement.is_pass_stmt() => {}
                (Some(Stmt::ClassDef(host)), Stmt::ClassDef(class)) => {
                    self.add_body(&host.body, &class.body, &format!("{id}::"))?;
                }
                // The formatter may have touched a helper's docstring, which changes nothing.
                (Some(host), _)
                    if !self.tests.contains(&&*id)
                        && is_same_but_for_spaces(
                            self.old.source(host),
                            self.new.source(statement),
                        ) => {}
                (Some(_), _) => return None,
                (None, _) if outline::is_module_wide(statement) || names.is_empty() => return None,
                (None, _)
                    if self.as_rows
                        && let Some(row) = rows::row_for(self.old, old, self.new, statement) =>
                {
                    *self.lines.entry(row.after_line).or_default() += &row.text;
                    self.rows
                        .insert(id, (format!("{prefix}{}", row.function), row.id));
                }
                (None, _) => {
                    let code = self.new.source(self.new.with_comments(statement));
                    let own = self.new.lead(statement.start());
                    let code = syntax::with_margin(code.trim_start(), own, margin);
                    let gap = if prefix.is_empty() && after > 0 {
                        "\n\n"
                    } else {
                        "\n"
                    };
                    let neighbour = self.neighbour(old, statement, &id);
                    let after = neighbour.map_or(after, |own| self.last_line(own));
                    *self.lines.entry(after).or_default() += &format!("{gap}{margin}{code}\n");
                }
            }
        }
        Some(())
    }

    /// The last of the old tests that are on the subject of the new one, as their names tell.
    fn neighbour<'b>(&self, old: &'b [Stmt], new: &Stmt, id: &str) -> Option<&'b Stmt> {
        let def = new.as_function_def_stmt()?;
        // A decorator is evaluated at once, so what it reads must stand above it.
        let marks = def.decorator_list.iter();
        let read = marks.flat_map(|own| syntax::Names::of_expression(&own.expression).read);
        let is_defined = |name: String| self.old.defines(&name) || self.new.defines(&name);
        if !self.tests.contains(&id) || read.into_iter().any(is_defined) {
            return None;
        }
        let words = syntax::words(&def.name);
        let shared = |own: &Stmt| {
            let name = own
                .as_function_def_stmt()
                .map_or("", |def| def.name.as_str());
            let pairs = syntax::words(name).into_iter().zip(&words);
            pairs.take_while(|(old, new)| old == *new).count()
        };
        // Each name starts with "test".
        old.iter()
            .filter(|own| shared(own) > 1)
            .max_by_key(|own| shared(own))
    }
}

fn is_same_but_for_spaces(first: &str, second: &str) -> bool {
    let letters = |text: &str| String::from_iter(text.chars().filter(|own| own.is_alphanumeric()));
    letters(first) == letters(second)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::python::testing::NoSources;

    fn inserted(host: &str, addition: &str) -> Option<String> {
        let addition = Module::parse(addition).unwrap();
        Some(
            insert(
                host,
                ("", &NoSources),
                &addition,
                &["test_b", "T::test_b"],
                true,
            )?
            .text,
        )
    }

    #[test]
    fn a_method_joins_its_class_and_every_old_byte_stays() {
        let host = "\u{feff}import os\r\n\r\nfrom shop import a\r\n\r\n\r\nclass T:\r\n\tdef test_a(self):\r\n\t\tassert a(os)\r\n\r\n\r\nif __name__ == '__main__':\r\n\tmain()";
        let addition =
            "import sys\nfrom shop import a, b\nclass T:\n\tdef test_b(self):\n\t\tassert b(sys)\n";
        assert_eq!(
            inserted(host, addition).unwrap(),
            host.replace("import os\r\n", "import os\r\nimport sys\r\n")
                .replace("import a\r\n", "import a\r\nfrom shop import b\r\n")
                .replace(
                    "a(os)\r\n",
                    "a(os)\r\n\r\n\tdef test_b(self):\r\n\t\tassert b(sys)\r\n"
                )
        );
    }

    #[test]
    fn a_method_joins_the_last_class_and_not_a_helper_that_comes_with_it() {
        let host = "class T:\n    def test_a(self): ...\n";
        let (helper, method) = (
            "class Clock:\n    hour = 9\n",
            "    def test_b(self): Clock()\n",
        );
        assert_eq!(
            inserted(host, &format!("{helper}class T:\n{method}")).unwrap(),
            format!("{host}\n{method}\n\n{helper}")
        );
    }

    #[test]
    fn a_test_follows_the_last_one_on_its_subject() {
        let test = |name: &str| format!("def test_{name}():\n    assert f()\n");
        let file = |names: &[&str]| Vec::from_iter(names.iter().map(|own| test(own))).join("\n\n");
        assert_eq!(
            inserted(&file(&["b_one", "b_two", "c"]), &test("b")).unwrap(),
            file(&["b_one", "b_two", "b", "c"])
        );
    }

    #[test]
    fn a_test_like_a_table_becomes_one_of_its_rows() {
        let host = "@pytest.mark.parametrize(\n    ('n', 'code', 'expected'),\n    [\n        (1, 'DE', 5),\n    ],\n)\ndef test_a(n, code, expected):\n    assert price(n, code) == expected\n";
        assert_eq!(
            inserted(host, "def test_b():\n    assert price(9, 'FR') == 0\n").unwrap(),
            host.replace("5),\n", "5),\n        (9, 'FR', 0),\n")
        );
    }

    #[test]
    fn nothing_is_added_that_would_change_the_old_tests() {
        let host = "from shop import a\nLIMIT = 1\ndef test_b():\n    assert a()\n";
        for addition in [
            "def test_b():\n    assert other()\n",
            "LIMIT = 2\n",
            "from cart import a\ndef test_c():\n    assert a()\n",
            "pytestmark = skip\n",
            "@fixture(autouse=True)\ndef clean():\n    pass\n",
        ] {
            assert_eq!(inserted(host, addition), None, "{addition}");
        }
    }
}
