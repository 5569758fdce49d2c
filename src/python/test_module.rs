//! Joins tests that were each written as a module of their own into one file.

use std::collections::{BTreeMap, BTreeSet};

use ruff_python_ast::visitor::{self, Visitor};
use ruff_python_ast::{Expr, Identifier, Parameter, Stmt, StmtClassDef};
use ruff_text_size::{Ranged, TextRange};

use super::{Import, Module, outline, syntax};

/// From the name in an inserted module to that in the file.
pub type Renames = BTreeMap<String, String>;

#[derive(Default)]
pub struct TestModule {
    imports: BTreeSet<Import>,
    blocks: Vec<Block>,
}

#[derive(PartialEq)]
struct Block {
    binds: BTreeSet<String>,
    /// For a class, only its header.
    text: String,
    /// The statements of a class, each with its name if it is a test.
    members: Vec<(String, Option<String>)>,
}

impl Block {
    /// Two classes are one if each only has tests that the other lacks.
    fn is_like(&self, other: &Self) -> bool {
        let fits_in = |block: &Self, (text, name): &(String, Option<String>)| {
            block.members.iter().any(|(own, _)| own == text)
                || name.is_some() && block.members.iter().all(|(_, own)| own != name)
        };
        self.text == other.text
            && self.members.iter().all(|member| fits_in(other, member))
            && other.members.iter().all(|member| fits_in(self, member))
    }
}

impl TestModule {
    /// Equal imports and helpers are shared. A name that already means something else is changed.
    pub fn insert(&mut self, module: &Module) -> Renames {
        let mut renames = Renames::new();
        // Changing one name changes the helpers that use it, which may then clash in turn.
        loop {
            let (imports, blocks) = parts(module, &renames);
            let new_blocks = blocks
                .iter()
                .filter(|block| !self.blocks.iter().any(|old| old.is_like(block)));
            let clash = (imports
                .iter()
                .find(|import| !self.accepts(import))
                .map(Import::bound_name))
            .or_else(|| {
                new_blocks
                    .flat_map(|block| &block.binds)
                    .map(String::as_str)
                    .find(|name| self.binds(name))
            });
            if let Some(name) = clash {
                let old = renames
                    .iter()
                    .find(|(_, new)| *new == name)
                    .map_or(name, |(old, _)| old);
                let is_free = |new: &String| !self.binds(new) && !module.text.contains(new);
                let new = (2..).map(|number| format!("{old}_{number}")).find(is_free);
                renames.insert(old.to_owned(), new.expect("the numbers are endless"));
                continue;
            }
            self.imports.extend(imports);
            for block in blocks {
                match self.blocks.iter().position(|old| old.is_like(&block)) {
                    None => self.blocks.push(block),
                    Some(index) if self.blocks[index] == block => {}
                    // It moves behind the helpers that its new test has brought.
                    Some(index) => {
                        let mut class = self.blocks.remove(index);
                        let new = Vec::from_iter(
                            block
                                .members
                                .into_iter()
                                .filter(|member| !class.members.contains(member)),
                        );
                        class.members.extend(new);
                        self.blocks.push(class);
                    }
                }
            }
            return renames;
        }
    }

    /// Gives whether the import's name was free for it.
    pub fn import(&mut self, import: &Import) -> bool {
        let is_accepted = self.accepts(import);
        self.imports.extend(is_accepted.then(|| import.clone()));
        is_accepted
    }

    /// Adds a function whose name the caller has found free.
    pub fn push(&mut self, name: &str, source: String) {
        self.blocks.push(Block {
            binds: BTreeSet::from([name.to_owned()]),
            text: source,
            members: Vec::new(),
        });
    }

    pub fn binds(&self, name: &str) -> bool {
        self.imports
            .iter()
            .any(|import| import.bound_name() == name)
            || self.blocks.iter().any(|block| block.binds.contains(name))
    }

    fn accepts(&self, import: &Import) -> bool {
        let name = import.bound_name();
        // `import a.b` and `import a.c` both mean the package `a`.
        let is_package = |import: &Import| import.name.is_none() && import.alias.is_none();
        let agrees = |other: &Import| other == import || (is_package(other) && is_package(import));
        name == "*"
            || self
                .imports
                .iter()
                .filter(|other| other.bound_name() == name)
                .all(agrees)
                && !self.blocks.iter().any(|block| block.binds.contains(name))
    }

    /// Not yet formatted.
    pub fn source(&self) -> String {
        let mut imports = Vec::from_iter(&self.imports);
        imports.sort_by_key(|import| import.module != "__future__");
        let imports = String::from_iter(imports.iter().map(|import| format!("{import}\n")));
        let block = |block: &Block| {
            let members = Vec::from_iter(block.members.iter().map(|(text, _)| text.as_str()));
            block.text.clone() + &members.join("\n\n")
        };
        format!(
            "{imports}\n\n{}\n",
            Vec::from_iter(self.blocks.iter().map(block)).join("\n\n\n")
        )
    }
}

/// The imports at its top, and its other statements. An import after those stays in its place.
fn parts(module: &Module, renames: &Renames) -> (Vec<Import>, Vec<Block>) {
    let renamed = |name: &str| renames.get(name).map_or(name.to_owned(), String::clone);
    let text = |statement: &Stmt| {
        let mut finder = Occurrences {
            renames,
            edits: Vec::new(),
        };
        finder.visit_stmt(statement);
        module.edited(module.with_comments(statement), finder.edits)
    };
    let (mut imports, mut blocks) = (Vec::new(), Vec::<Block>::new());
    for statement in &module.body {
        let imported = Import::all_in(statement, &module.package);
        if !imported.is_empty() && blocks.iter().all(|block| !block.binds.is_empty()) {
            imports.extend(imported.into_iter().map(
                |import| match renames.get(import.bound_name()) {
                    Some(alias) => import.aliased(alias),
                    None => import,
                },
            ));
            continue;
        }
        let binds = syntax::bound_by(statement)
            .iter()
            .map(|name| renamed(name))
            .collect();
        let (text, members) = match statement {
            Stmt::ClassDef(class) if module.lead(class.body[0].start()).trim().is_empty() => {
                let name = |member: &Stmt| {
                    Some(
                        member
                            .as_function_def_stmt()
                            .filter(|_| outline::is_test(member))?
                            .name
                            .to_string(),
                    )
                };
                let members =
                    Vec::from_iter(class.body.iter().map(|member| (text(member), name(member))));
                (header(module, class, renames), members)
            }
            _ => (text(statement), Vec::new()),
        };
        blocks.push(Block {
            binds,
            text,
            members,
        });
    }
    (imports, blocks)
}

fn header(module: &Module, class: &StmtClassDef, renames: &Renames) -> String {
    let range = TextRange::new(
        module.with_comments(class).start(),
        module.with_comments(&class.body[0]).start(),
    );
    let mut finder = Occurrences {
        renames,
        edits: Vec::new(),
    };
    finder.visit_stmt(&Stmt::ClassDef(class.clone()));
    finder.edits.retain(|(edit, _)| range.contains_range(*edit));
    module.edited(range, finder.edits)
}

/// Every use of a name changes alike, whatever its scope, so parameters still find their fixtures.
struct Occurrences<'a> {
    renames: &'a Renames,
    edits: Vec<(TextRange, String)>,
}

impl Occurrences<'_> {
    fn see(&mut self, name: &str, range: TextRange) {
        if let Some(new) = self
            .renames
            .get(name)
            .filter(|_| self.edits.iter().all(|(seen, _)| *seen != range))
        {
            self.edits.push((range, new.clone()));
        }
    }

    fn see_identifier(&mut self, name: &Identifier) {
        self.see(name, name.range());
    }
}

impl<'a> Visitor<'a> for Occurrences<'_> {
    fn visit_stmt(&mut self, statement: &'a Stmt) {
        match statement {
            // A method keeps its name, since its callers write it as an attribute.
            Stmt::FunctionDef(def) if !def.parameters.includes("self") => {
                self.see_identifier(&def.name)
            }
            Stmt::ClassDef(class) => self.see_identifier(&class.name),
            _ => {}
        }
        visitor::walk_stmt(self, statement);
    }

    fn visit_expr(&mut self, expression: &'a Expr) {
        if let Expr::Name(name) = expression {
            self.see(&name.id, name.range());
        }
        visitor::walk_expr(self, expression);
    }

    fn visit_parameter(&mut self, parameter: &'a Parameter) {
        self.see_identifier(&parameter.name);
        visitor::walk_parameter(self, parameter);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn joined(sources: &[&str]) -> String {
        let mut file = TestModule::default();
        for source in sources {
            file.insert(&Module::parse(source).unwrap());
        }
        file.source().replace("\n\n\n", "\n").replace("\n\n", "\n")
    }

    #[test]
    fn equal_imports_and_helpers_are_shared() {
        let test = |name| {
            format!(
                "import os.path\nfrom web import TestClient\nLIMIT = 3\ndef {name}():\n    assert TestClient(LIMIT)"
            )
        };
        assert_eq!(
            joined(&[&test("test_a"), &test("test_b").replace("os.path", "os")]),
            "import os\nimport os.path\nfrom web import TestClient\nLIMIT = 3\n\
             def test_a():\n    assert TestClient(LIMIT)\ndef test_b():\n    assert TestClient(LIMIT)\n"
        );
    }

    #[test]
    fn a_name_that_means_something_else_is_changed_with_all_that_uses_it() {
        let test = |module| {
            format!(
                "from {module} import Cart\n@fixture\ndef cart():\n    return Cart('Cart')\ndef test_a(cart):\n    assert cart.cart"
            )
        };
        assert_eq!(
            joined(&[&test("shop"), &test("till")]),
            "from shop import Cart\nfrom till import Cart as Cart_2\n\
             @fixture\ndef cart():\n    return Cart('Cart')\ndef test_a(cart):\n    assert cart.cart\n\
             @fixture\ndef cart_2():\n    return Cart_2('Cart')\ndef test_a_2(cart_2):\n    assert cart_2.cart\n"
        );
    }

    #[test]
    fn tests_of_one_class_meet_again_with_their_comments() {
        let test = |name, size| {
            format!(
                "class TestCart(Base):\n    def setUp(self):\n        self.size = {size}\n    # Why.\n    def {name}(self):\n        assert self.size  # so"
            )
        };
        let method =
            |name| format!("    # Why.\n    def {name}(self):\n        assert self.size  # so\n");
        assert_eq!(
            joined(&[&test("test_a", 1), &test("test_b", 1), &test("test_c", 2)]),
            format!(
                "\nclass TestCart(Base):\n    def setUp(self):\n        self.size = 1\n{}{}\
                 class TestCart_2(Base):\n    def setUp(self):\n        self.size = 2\n{}",
                method("test_a"),
                method("test_b"),
                method("test_c")
            )
        );
    }
}
