//! Finds the tests in a model's reply, however it has wrapped or broken them.

use std::collections::BTreeSet;
use std::rc::Rc;

use ruff_python_ast::{Expr, Stmt};
use ruff_text_size::Ranged;

use super::Scenario;
use super::harvest::{self, TestSource};
use crate::python::syntax::{self, Names};
use crate::python::{Function, Import, Imports, Module, assertions};

const MAX_REPLY_BYTES: usize = 64 * 1024;
const MAX_TESTS: usize = 16;

/// A test that can stand in a file of its own as the model wrote it.
#[derive(Clone, Debug)]
pub struct WrittenTest {
    pub name: String,
    pub imports: Vec<Import>,
    /// The constants and helpers that it uses.
    pub support: Vec<String>,
    pub source: String,
    /// It does something that a scenario cannot hold, such as patching.
    pub is_elaborate: bool,
    /// It asserts something that depends on a call, and neither mocks nor redefines the target.
    pub is_honest: bool,
}

#[derive(Default)]
pub struct Reply {
    /// Tests that were begun, those that do not parse included.
    pub attempts: u32,
    pub parsed: u32,
    pub tests: Vec<WrittenTest>,
    pub scenarios: Vec<Scenario>,
}

fn starts_test(line: &str) -> bool {
    line.trim_start()
        .trim_start_matches("async ")
        .starts_with("def test")
}

/// Whether the reply holds one whole test, so that generation can stop.
pub fn is_complete(reply: &str) -> bool {
    /// A model that has asserted this often is usually repeating itself.
    const ENOUGH_ASSERTIONS: usize = 4;
    let lines: Vec<&str> = reply.lines().collect();
    let Some(start) = lines.iter().position(|line| starts_test(line)) else {
        return false;
    };
    let indent = |line: &str| line.len() - line.trim_start().len();
    let is_outside = |line: &&str| {
        !line.trim().is_empty()
            && indent(line) <= indent(lines[start])
            && !line.trim_start().starts_with(')')
    };
    let assertions = lines[start..]
        .iter()
        .filter(|line| line.trim_start().starts_with("assert "))
        .count();
    match lines[start + 1..].iter().position(is_outside) {
        Some(offset) => {
            let end = start + 1 + offset;
            let quotes = lines[start..end]
                .iter()
                .map(|line| line.matches("\"\"\"").count() + line.matches("'''").count());
            quotes.sum::<usize>() % 2 == 0
        }
        None => assertions > ENOUGH_ASSERTIONS,
    }
}

/// The reply's top-level statements that parse. Of a test that was cut short, its whole lines.
fn statements(reply: &str) -> String {
    let lines: Vec<&str> = reply[..reply.floor_char_boundary(MAX_REPLY_BYTES)]
        .lines()
        .collect();
    let mut code = String::new();
    for block in lines.split(|line| line.trim_start().starts_with("```")) {
        let first = block
            .iter()
            .find(|line| !line.trim().is_empty())
            .copied()
            .unwrap_or_default();
        let margin = &first[..first.len() - first.trim_start().len()];
        let block: Vec<&str> = block
            .iter()
            .map(|line| line.strip_prefix(margin).unwrap_or(line))
            .collect();
        let begins_statement = |index: &usize| {
            let is_decorated = index.checked_sub(1).is_some_and(|previous| {
                block[previous].starts_with(['@', ')', ']'])
                    && block[*index].starts_with(['@', 'd', 'a', 'c'])
                    && block[..*index]
                        .iter()
                        .rev()
                        .find(|line| !line.starts_with([' ', '\t', ')', ']']))
                        .is_some_and(|line| line.starts_with('@'))
            });
            block[*index].starts_with(|letter: char| {
                letter.is_alphabetic() || letter == '@' || letter == '_'
            }) && !is_decorated
        };
        let starts: Vec<usize> = (0..block.len())
            .filter(begins_statement)
            .chain([block.len()])
            .collect();
        let whole = block.join("\n");
        let chunks = match Module::parse(&whole) {
            Ok(_) => vec![&block[..]],
            Err(_) => starts
                .windows(2)
                .map(|bounds| &block[bounds[0]..bounds[1]])
                .collect(),
        };
        for chunk in chunks {
            let mut prefixes = (1..=chunk.len())
                .rev()
                .take(60)
                .map(|length| chunk[..length].join("\n"));
            code.extend(
                prefixes
                    .find(|prefix| Module::parse(prefix).is_ok())
                    .map(|prefix| prefix + "\n"),
            );
        }
    }
    code
}

pub fn read(reply: &str, target: &Function, is_project_module: impl Fn(&str) -> bool) -> Reply {
    let attempts = (reply
        .lines()
        .filter(|line| starts_test(line))
        .count()
        .clamp(1, MAX_TESTS)) as u32;
    let mut found = Reply {
        attempts,
        ..Reply::default()
    };
    let Ok(mut module) = Module::parse(&statements(reply)) else {
        return found;
    };
    // A copy of the target in the reply would be tested in its place.
    let has_own_copy = module.defines(target.outermost_name());
    module.body.retain(|statement| {
        !Names::of_statement(statement)
            .bound
            .contains(target.outermost_name())
            || !matches!(statement, Stmt::Assign(_))
    });
    let known = Rc::new(repaired_imports(&module, target, is_project_module));
    for test in TestSource::all_in(&module).into_iter().take(MAX_TESTS) {
        found.parsed += 1;
        let source = module.dedented(test.def);
        let is_mocked = mocks(&test, target);
        if !is_mocked {
            found.scenarios.extend(test.scenarios(&known));
        }
        if let Some(repaired) = with_receiver_fixture(&test, target).filter(|_| !is_mocked) {
            found.scenarios.extend(
                TestSource::all_in(&repaired)
                    .iter()
                    .flat_map(|test| test.scenarios(&known)),
            );
        }
        let (support, needed) = support(&test);
        let body = syntax::statements(&test.def.body);
        let asserts = assertions::depends_on_a_call(&module, test.def, target.name());
        let is_patching = body.iter().any(|statement| statement.is_with_stmt())
            || !test.def.decorator_list.is_empty();
        // Outside its class, a method works only if it has no use for `self`.
        if test.class.is_none()
            || !Names::of_statement(&Stmt::FunctionDef(test.def.clone()))
                .read
                .contains("self")
        {
            found.tests.push(WrittenTest {
                name: test.def.name.to_string(),
                imports: needed
                    .iter()
                    .filter_map(|name| known.get(name))
                    .cloned()
                    .collect(),
                support,
                is_elaborate: is_patching
                    && (source.contains("patch") || source.contains("open("))
                    && !source.contains("parametrize"),
                is_honest: asserts && !is_mocked && !has_own_copy,
                source: source
                    .replacen("(self, ", "(", 1)
                    .replacen("(self)", "()", 1),
            });
        }
    }
    found
}

/// Models often take the receiver from a fixture that they have only imagined.
fn with_receiver_fixture(test: &TestSource<'_>, target: &Function) -> Option<Module> {
    let class = target.classes.first()?;
    let is_receiver =
        |name: &&str| name.ends_with(&syntax::snake_case(class)) && !test.module.defines(name);
    let name = test
        .def
        .parameters
        .iter()
        .map(|parameter| parameter.name().as_str())
        .find(is_receiver)?;
    let source = test.module.dedented(test.def);
    Module::parse(&format!(
        "@pytest.fixture\ndef {name}():\n    return {class}()\n{source}"
    ))
    .ok()
}

/// What the target's module defines wins over the reply's own guess at where it is, and the
/// reply's other imports win over our guesses.
fn repaired_imports(
    reply: &Module,
    target: &Function,
    is_project_module: impl Fn(&str) -> bool,
) -> Imports {
    let is_standard = |module: &str| {
        ruff_python_stdlib::sys::is_known_standard_library(
            12,
            module.split('.').next().unwrap_or_default(),
        )
    };
    let used = reply
        .body
        .iter()
        .flat_map(|statement| Names::of_statement(statement).read);
    let mut known: Imports = used
        .filter(|name| is_standard(name))
        .map(|name| Import::module(&name).entry())
        .collect();
    known.extend(
        ["patch", "Mock", "MagicMock"].map(|name| Import::from("unittest.mock", name).entry()),
    );
    known.extend([Import::module("pytest").entry()]);
    let visible = harvest::visible_in(&target.module);
    known.extend(visible.clone());
    for (name, import) in reply.imports() {
        let exists = is_standard(&import.module) || is_project_module(&import.module);
        if name != "*" && !target.module.defines(&name) && (exists || !visible.contains_key(&name))
        {
            known.insert(name, import);
        }
    }
    known
}

fn mocks(test: &TestSource<'_>, target: &Function) -> bool {
    let definition = [Stmt::FunctionDef(test.def.clone())];
    syntax::expressions(&definition)
        .into_iter()
        .any(|expression| match expression {
            Expr::Call(call)
                if matches!(
                    syntax::last_name(expression),
                    Some("patch" | "object" | "setattr")
                ) =>
            {
                call.arguments
                    .args
                    .iter()
                    .filter_map(syntax::string)
                    .any(|name| name.rsplit('.').next() == Some(target.name()))
            }
            Expr::Attribute(attribute) => {
                attribute.ctx.is_store()
                    && attribute.attr.as_str() == target.name()
                    && target.binding() != crate::python::Binding::Setter
            }
            _ => false,
        })
}

/// The top-level statements that a test relies on, and every name that they and it read.
fn support(test: &TestSource<'_>) -> (Vec<String>, BTreeSet<String>) {
    let mut needed = Names::of_statement(&Stmt::FunctionDef(test.def.clone())).free();
    needed.extend(
        test.def
            .parameters
            .iter()
            .map(|parameter| parameter.name().to_string()),
    );
    let mut sources = Vec::new();
    for statement in test
        .module
        .body
        .iter()
        .rev()
        .filter(|statement| statement.range() != test.def.range())
    {
        let name = match statement {
            Stmt::FunctionDef(function) => Some(function.name.as_str()),
            Stmt::ClassDef(class) => Some(class.name.as_str()),
            _ => syntax::assignment(statement).map(|(name, _)| name),
        };
        if name.is_some_and(|name| needed.remove(name)) {
            needed.extend(Names::of_statement(statement).free());
            sources.insert(0, test.module.dedented(statement));
        }
    }
    (sources, needed)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::python::testing::function;

    fn reply(text: &str) -> Reply {
        read(text, &function("def price(n):\n  return n"), |module| {
            module == "shop"
        })
    }

    #[test]
    fn whole_tests_are_found_among_prose_fences_and_broken_ones() {
        let text = "Here's a test:\n```python\ndef test_a():\n    assert price(1) == 1\n\ndef test_b(:\n    pass\n```\nAnd more.\n```\n@pytest.mark.slow\ndef test_c():\n    assert price(3) == 3\n    assert price(";
        let found = reply(text);
        assert_eq!((found.attempts, found.parsed), (3, 2));
        assert_eq!(
            Vec::from_iter(found.scenarios.iter().map(ToString::to_string)),
            ["price(1)", "price(3)"]
        );
        assert!(found.tests[1].source.starts_with("@pytest.mark.slow\n"));
    }

    #[test]
    fn an_imagined_fixture_for_the_receiver_is_built() {
        let target = function("class Cart:\n  def total(self):\n    return 0");
        let found = read(
            "def test_a(cart):\n    assert cart.total() == 1",
            &target,
            |_| true,
        );
        assert_eq!(
            found.scenarios.last().unwrap().to_string(),
            "cart = Cart(); cart.total()"
        );
    }

    #[test]
    fn missing_and_invented_imports_are_repaired() {
        let found = reply(
            "from your_module import price\ndef test_a():\n    assert price(math.pi) == pytest.approx(3)",
        );
        let imports = Vec::from_iter(found.tests[0].imports.iter().map(ToString::to_string));
        assert_eq!(
            imports,
            ["import math", "from shop import price", "import pytest"]
        );
    }

    #[test]
    fn a_test_that_cannot_fail_for_the_target_is_not_honest() {
        for text in [
            "def test_a():\n    price(1)\n    assert True",
            "def test_a():\n    price(1)\n    x = 1\n    assert x",
            "def price(n):\n    return 2\ndef test_a():\n    assert price(1) == 2",
            "def test_a():\n    with patch('shop.price', return_value=2):\n        assert shop.price(1) == 2",
        ] {
            assert!(!reply(text).tests[0].is_honest, "{text}");
        }
        assert!(reply("def test_a():\n    assert price(1) == 1").tests[0].is_honest);
    }

    #[test]
    fn generation_stops_once_a_test_has_ended() {
        assert!(!is_complete("```python\ndef test_a():\n    x = 1\n\n   "));
        assert!(!is_complete("def test_a():\n    text = '''\nline"));
        assert!(is_complete("def test_a():\n    assert f()\n\ndef"));
        assert!(is_complete("def test_a():\n    assert f()\n```"));
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn whatever_the_reply_each_test_found_parses(
            pieces in prop::collection::vec(prop::sample::select(vec![
                "```", "\n", "    ", "def test_a():", "class T:", "assert price(1)", "@x", "'''", "é(", ")", "\t", "self",
            ]), 0..30),
        ) {
            for test in reply(&pieces.concat()).tests {
                prop_assert!(Module::parse(&test.source).is_ok(), "{}", test.source);
            }
        }
    }
}
