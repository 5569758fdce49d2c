//! Fills in a written test's expected values from a run of a copy that records them.

use ruff_python_ast::{CmpOp, Expr, Stmt};
use ruff_text_size::{Ranged, TextRange};

use super::test_case::{Correction, TestCase};
use crate::python::{Import, Module, Value, assertions, syntax};
use crate::sandbox::cases::Recorded;

/// A statement that compares a value with a literal, or after which one should.
struct Site<'a> {
    statement: &'a Stmt,
    actual: &'a Expr,
    expected: Option<&'a Expr>,
}

pub struct Blanks<'a> {
    case: &'a TestCase,
    module: Module,
    target: &'a str,
}

impl<'a> Blanks<'a> {
    pub fn of(case: &'a TestCase, target: &'a str) -> Option<Self> {
        let blanks = Self {
            case,
            module: Module::parse(&case.source).ok()?,
            target,
        };
        let is_empty = blanks.sites().is_empty();
        (!is_empty).then_some(blanks)
    }

    fn sites(&self) -> Vec<Site<'_>> {
        let Some(test) = self.case.function_in(&self.module) else {
            return Vec::new();
        };
        let statements = syntax::statements(&test.body).into_iter();
        if assertions::depends_on_a_call(&self.module, test, self.target) {
            return statements
                .filter_map(|statement| self.comparison(statement))
                .collect();
        }
        let calls_target = |value: &Expr| {
            let call = value
                .as_await_expr()
                .map_or(value, |awaited| &awaited.value);
            call.is_call_expr() && syntax::last_name(call) == Some(self.target)
        };
        let last_call = statements.rev().find_map(|statement| {
            let actual = match statement {
                Stmt::Expr(bare) if calls_target(&bare.value) => &*bare.value,
                Stmt::Assign(assign)
                    if calls_target(&assign.value) && assign.targets[0].is_name_expr() =>
                {
                    &assign.targets[0]
                }
                _ => return None,
            };
            Some(Site {
                statement,
                actual,
                expected: None,
            })
        });
        Vec::from_iter(last_call)
    }

    fn comparison<'m>(&self, statement: &'m Stmt) -> Option<Site<'m>> {
        let (left, right) = match statement {
            Stmt::Assert(assertion) => match assertion.test.as_compare_expr()? {
                compare if matches!(*compare.ops, [CmpOp::Eq | CmpOp::Is]) => {
                    (&*compare.left, &compare.comparators[0])
                }
                _ => return None,
            },
            Stmt::Expr(call) if syntax::last_name(&call.value) == Some("assertEqual") => {
                let arguments = &call.value.as_call_expr()?.arguments.args;
                (arguments.first()?, arguments.get(1)?)
            }
            _ => return None,
        };
        let is_literal = |side: &Expr| {
            let inner = side
                .as_call_expr()
                .filter(|_| syntax::last_name(side) == Some("approx"));
            let side = inner
                .and_then(|call| call.arguments.args.first())
                .unwrap_or(side);
            Value::from_syntax(side, &self.module.text).is_literal()
        };
        let (actual, expected) = match (is_literal(left), is_literal(right)) {
            (false, true) => (left, right),
            (true, false) => (right, left),
            _ => return None,
        };
        Some(Site {
            statement,
            actual,
            expected: Some(expected),
        })
    }

    /// The copy, in which each site reports its value and carries on.
    pub fn recording(&self) -> TestCase {
        let edits = self.sites().into_iter().enumerate().map(|(index, site)| {
            let sides = [Some(site.actual), site.expected].into_iter().flatten();
            let sides = Vec::from_iter(sides.map(|side| format!("({})", self.module.source(side))));
            self.replacing(
                &site,
                format!("__testdecision__.compare({index}, {})", sides.join(", ")),
            )
        });
        self.case
            .with_source(self.module.edited(self.module.range(), edits))
    }

    /// An assignment stays, and `statement` follows it.
    fn replacing(&self, site: &Site<'_>, statement: String) -> (TextRange, String) {
        match site.statement {
            Stmt::Assign(assign) => {
                let margin = self.module.lead(assign.start());
                (
                    TextRange::empty(assign.end()),
                    format!("\n{margin}{statement}"),
                )
            }
            other => (other.range(), statement),
        }
    }

    /// `None` if there is nothing to fill in, or if a site has seen no value that a test can state.
    pub fn filled(&self, recorded: &[Recorded]) -> Option<TestCase> {
        let (sites, mut case) = (self.sites(), self.case.clone());
        let (mut edits, mut imports) = (Vec::new(), Vec::new());
        for (index, site) in sites.iter().enumerate() {
            let Some(seen) = recorded.iter().find(|seen| seen.site == index) else {
                continue;
            };
            // The runner's reply is untrusted.
            let value = seen
                .value
                .as_ref()
                .filter(|text| !text.contains(['\n', '\r']) && Value::parse(text).is_some())?;
            imports.extend(
                seen.imports
                    .iter()
                    .map(|(module, name)| Import::from(module, name)),
            );
            imports.extend(value.contains("pytest.").then(|| Import::module("pytest")));
            let actual = self.module.source(site.actual);
            edits.push(match (site.statement, site.expected) {
                (Stmt::Expr(_), Some(expected)) => (expected.range(), value.clone()),
                _ => {
                    let relation = if ["None", "True", "False"].contains(&value.as_str()) {
                        "is"
                    } else {
                        "=="
                    };
                    let is_operand =
                        syntax::last_name(site.actual).is_some() || site.actual.is_await_expr();
                    let operand = if is_operand {
                        actual.to_owned()
                    } else {
                        format!("({actual})")
                    };
                    self.replacing(site, format!("assert {operand} {relation} {value}"))
                }
            });
            case.corrections
                .extend(site.expected.map(|expected| Correction {
                    expression: actual.into(),
                    expected: self.module.source(expected).into(),
                    actual: value.clone(),
                }));
        }
        let is_plain = |import: &Import| {
            import
                .module
                .split('.')
                .chain(import.name.as_deref())
                .all(syntax::is_identifier)
        };
        if edits.is_empty() || !imports.iter().all(is_plain) {
            return None;
        }
        let known = self.module.imports();
        imports.retain(|import| !known.contains_key(import.bound_name()));
        let first = self
            .module
            .body
            .iter()
            .find(|statement| !self.module.source(*statement).contains("__future__"))?;
        let lines = String::from_iter(imports.iter().map(|import| format!("{import}\n")));
        edits.push((
            TextRange::empty(self.module.with_comments(first).start()),
            lines,
        ));
        case.source = self.module.edited(self.module.range(), edits);
        Some(case)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn case(body: &str) -> TestCase {
        TestCase::of_model(
            "test_a",
            format!("def test_a(self):\n    {}\n", body.replace('\n', "\n    ")),
        )
    }

    fn filled(body: &str, site: usize, value: &str) -> Option<TestCase> {
        let recorded = Recorded {
            site,
            value: Some(value.into()),
            imports: Vec::new(),
        };
        Blanks::of(&case(body), "price")?.filled(&[recorded])
    }

    #[test]
    fn only_comparisons_with_a_literal_are_recorded() {
        let written = case(
            "assert price(1) == 2\nassert price(2) > 1\nassert price(3) == price(4)\nself.assertEqual([1], price(5))",
        );
        let expected = "__testdecision__.compare(0, (price(1)), (2))\nassert price(2) > 1\n\
            assert price(3) == price(4)\n__testdecision__.compare(1, (price(5)), ([1]))";
        assert_eq!(
            Blanks::of(&written, "price").unwrap().recording().source,
            case(expected).source
        );
    }

    #[test]
    fn a_wrong_value_is_replaced_and_kept_as_a_correction() {
        let mended = filled(
            "assert price(1) == 2\nassert price(2) == 0.5",
            1,
            "pytest.approx(0.3333333)",
        )
        .unwrap();
        let expected = case("assert price(1) == 2\nassert price(2) == pytest.approx(0.3333333)");
        assert_eq!(mended.source, format!("import pytest\n{}", expected.source));
        let Correction {
            expression,
            expected,
            ..
        } = &mended.corrections[0];
        assert_eq!((&**expression, &**expected), ("price(2)", "0.5"));
    }

    #[test]
    fn a_test_without_an_assertion_gets_one_on_its_last_call() {
        assert_eq!(
            filled("price(1)\nprice(2)", 0, "None").unwrap().source,
            case("price(1)\nassert price(2) is None").source
        );
        assert_eq!(
            filled("cost = price(1)", 0, "3").unwrap().source,
            case("cost = price(1)\nassert cost == 3").source
        );
    }

    #[test]
    fn a_reply_that_is_not_one_expression_is_not_written() {
        assert!(filled("assert price(1) == 2", 0, "1\nimport os").is_none());
    }
}
