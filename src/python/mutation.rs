//! Changed copies of a function: its mutants, and a copy that reports what it compares.
//!
//! Every copy keeps each statement on its real line, so that the runner can swap it in for the
//! original and trace it as usual.

use std::ops::Range;

use ruff_python_ast::visitor::{self, Visitor};
use ruff_python_ast::{self as ast, BoolOp, CmpOp, Expr, Number, Operator, Stmt, UnaryOp};
use ruff_text_size::{Ranged, TextRange, TextSize};

use super::{Function, omissions, syntax};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mutant {
    /// Where the statement that holds it starts: a test must reach this line to kill it.
    pub statement_line: u32,
    pub line: u32,
    /// The smallest expression or statement that shows the change, before and after.
    pub original: String,
    pub replacement: String,
    range: TextRange,
}

impl Mutant {
    /// Whether a statement no longer does or gives anything.
    pub(crate) fn removes_effect(&self) -> bool {
        ["pass", "return None"].contains(&self.replacement.as_str())
    }

    /// This mutant as a replacement within [`standalone`].
    pub fn edit(&self, function: &Function) -> (Range<usize>, String) {
        let shift = |offset: TextSize| {
            let fuel = loop_guards(function)
                .iter()
                .filter(|(at, _)| *at <= offset)
                .count()
                * FUEL.len();
            preamble(function).len() + (offset - function.def.start()).to_usize() + fuel
        };
        let start = shift(self.range.start());
        let lost_lines = self
            .original
            .matches('\n')
            .count()
            .saturating_sub(self.replacement.matches('\n').count());
        (
            start..start + self.original.len(),
            format!("{}{}", self.replacement, " \\\n".repeat(lost_lines)),
        )
    }
}

/// Ends a `while` loop that a mutant has made endless, far sooner than a timer could.
const FUEL: &str = " __testdecision_fuel__() and ";

fn loop_guards(function: &Function) -> Vec<(TextSize, String)> {
    let loops = syntax::statements(&function.def.body)
        .into_iter()
        .filter_map(Stmt::as_while_stmt);
    loops
        .map(|statement| (statement.start() + TextSize::of("while"), FUEL.to_owned()))
        .collect()
}

/// A module that holds only this function, inside its classes.
pub fn standalone(function: &Function) -> String {
    with_insertions(function, loop_guards(function))
}

/// As [`standalone`], with the operands of each comparison passed through the runner.
pub fn instrumented(function: &Function) -> String {
    let mut insertions = Vec::new();
    let mut index = 0;
    for compare in syntax::expressions(&function.def.body)
        .into_iter()
        .filter_map(Expr::as_compare_expr)
    {
        if compare
            .ops
            .iter()
            .any(|op| matches!(op, CmpOp::Is | CmpOp::IsNot))
        {
            continue;
        }
        let sides = compare
            .comparators
            .iter()
            .enumerate()
            .map(|(nth, operand)| ("right", index + nth, operand));
        for (side, index, operand) in [("left", index, &*compare.left)].into_iter().chain(sides) {
            insertions.push((
                operand.start(),
                format!(" __testdecision_{side}__({index}, ("),
            ));
            insertions.push((operand.end(), "))".to_owned()));
        }
        index += compare.ops.len() + 1;
    }
    with_insertions(function, insertions)
}

fn with_insertions(function: &Function, mut insertions: Vec<(TextSize, String)>) -> String {
    insertions.sort_by_key(|(offset, _)| *offset);
    let mut source = preamble(function);
    let mut position = function.def.start();
    for (offset, text) in insertions
        .into_iter()
        .chain([(function.def.end(), "\n".to_owned())])
    {
        source += function.module.source(TextRange::new(position, offset));
        source += &text;
        position = offset;
    }
    source
}

fn preamble(function: &Function) -> String {
    let indent = function.module.lead(function.def.start());
    // The innermost class is enough for private names and for `super()`.
    let header = match function.classes.last() {
        Some(class) => format!("class {class}:\n"),
        None if indent.is_empty() => String::new(),
        None => "if True:\n".to_owned(),
    };
    let padding = (*function.lines().start() as usize - 1).saturating_sub(header.lines().count());
    format!("{}{header}{indent}", "\n".repeat(padding))
}

pub fn mutants(function: &Function) -> Vec<Mutant> {
    let mut finder = Finder {
        function,
        statement_line: 0,
        found: Vec::new(),
    };
    finder.visit_body(&function.def.body);
    finder.found
}

struct Finder<'a> {
    function: &'a Function,
    statement_line: u32,
    found: Vec<Mutant>,
}

impl Finder<'_> {
    fn source(&self, node: impl Ranged) -> &str {
        self.function.module.source(node)
    }

    fn replace(&mut self, node: impl Ranged, replacement: impl Into<String>) {
        let (text, mut replacement) = (&self.function.module.text, replacement.into());
        if self.source(node.range()) == replacement {
            return;
        }
        // In `if[a]else`, a word in place of the list would merge with the keywords.
        if text[..node.start().to_usize()].ends_with(char::is_alphanumeric) {
            replacement.insert(0, ' ');
        }
        if text[node.end().to_usize()..].starts_with(char::is_alphanumeric) {
            replacement.push(' ');
        }
        self.found.push(Mutant {
            statement_line: self.statement_line,
            line: self.function.module.line(node.start()),
            original: self.source(node.range()).to_owned(),
            replacement,
            range: node.range(),
        });
    }

    fn omit(&mut self, edits: Vec<(TextRange, String)>) {
        for (range, replacement) in edits {
            self.replace(range, replacement);
        }
    }

    /// Swaps the operator that stands between two operands of `whole`.
    fn swap(
        &mut self,
        whole: TextRange,
        operands: (&Expr, &Expr),
        operator: &str,
        others: &[&str],
    ) {
        let gap = TextRange::new(operands.0.end(), operands.1.start());
        let (before, between, after) = (
            self.source(TextRange::new(whole.start(), gap.start()))
                .to_owned(),
            self.source(gap).to_owned(),
            self.source(TextRange::new(gap.end(), whole.end()))
                .to_owned(),
        );
        if !between.contains('#') {
            for other in others {
                self.replace(
                    whole,
                    format!("{before}{}{after}", between.replacen(operator, other, 1)),
                );
            }
        }
    }

    fn condition(&mut self, test: &Expr) {
        // Comparisons and negations have operators of their own to swap.
        if !matches!(
            test,
            Expr::Compare(_) | Expr::UnaryOp(_) | Expr::BooleanLiteral(_)
        ) {
            self.replace(test, format!("not ({})", self.source(test)));
        }
    }

    fn arithmetic(&mut self, whole: TextRange, operands: (&Expr, &Expr), operator: Operator) {
        let is_text = |operand: &Expr| {
            matches!(
                operand,
                Expr::StringLiteral(_) | Expr::FString(_) | Expr::List(_)
            )
        };
        let others: &[&str] = match operator {
            _ if is_text(operands.0) || is_text(operands.1) => &["-"],
            // `|` tells a sum that carries from one that does not.
            Operator::Add => &["-", "*", "|", "<<"],
            Operator::Sub => &["+", "%", "^", ">>"],
            Operator::Mult => &["+", "//"],
            Operator::Div => &["*", "//"],
            Operator::FloorDiv => &["-", "/"],
            Operator::Mod => &["//", "-", "&"],
            Operator::Pow => &["*"],
            Operator::BitAnd => &["|", "%"],
            Operator::BitOr => &["&", "^"],
            Operator::BitXor => &["|"],
            Operator::LShift => &[">>"],
            Operator::RShift => &["//"],
            Operator::MatMult => &["*"],
        };
        self.swap(whole, operands, operator.as_str(), others);
    }

    fn comparison(&mut self, compare: &ast::ExprCompare) {
        let lefts = [&*compare.left].into_iter().chain(&compare.comparators);
        for ((left, right), operator) in lefts.zip(&compare.comparators).zip(&compare.ops) {
            let is_ordered = [left, right]
                .iter()
                .any(|side| matches!(side, Expr::NumberLiteral(_) | Expr::BinOp(_)));
            let others: &[&str] = match operator {
                CmpOp::Eq if is_ordered => &["!=", "<=", ">="],
                CmpOp::NotEq if is_ordered => &["==", "<", ">"],
                CmpOp::Eq => &["!="],
                CmpOp::NotEq => &["=="],
                CmpOp::Lt => &["<=", ">=", "!="],
                CmpOp::LtE => &["<", ">", "=="],
                CmpOp::Gt => &[">=", "<=", "!="],
                CmpOp::GtE => &[">", "<", "=="],
                CmpOp::Is => &["is not"],
                CmpOp::IsNot => &["is"],
                CmpOp::In => &["not in"],
                CmpOp::NotIn => &["in"],
            };
            self.swap(compare.range, (left, right), operator.as_str(), others);
        }
    }
}

impl<'a> Visitor<'a> for Finder<'_> {
    fn visit_stmt(&mut self, statement: &'a Stmt) {
        self.statement_line = self.function.module.line(statement.start());
        match statement {
            Stmt::Expr(expression) if is_docstring_or_logging(&expression.value) => return,
            // A mutant that removed the only `super()` could not stand in for the original.
            Stmt::Expr(call) if syntax::root_name(&call.value) == Some("super") => {
                self.replace(statement, "super()")
            }
            Stmt::Expr(expression)
                if matches!(*expression.value, Expr::Call(_) | Expr::Await(_)) =>
            {
                self.replace(statement, "pass")
            }
            Stmt::Assign(assign) if !assign.targets[0].is_name_expr() => {
                self.replace(statement, "pass")
            }
            Stmt::AugAssign(assign) => {
                self.replace(statement, "pass");
                self.arithmetic(assign.range, (&assign.target, &assign.value), assign.op);
            }
            // The wording of a message is not worth a test of its own.
            Stmt::Raise(_) => return self.replace(statement, "pass"),
            Stmt::Assert(assertion) => return self.visit_expr(&assertion.test),
            Stmt::Return(ast::StmtReturn {
                value: Some(value), ..
            }) if !matches!(**value, Expr::NoneLiteral(_) | Expr::BooleanLiteral(_)) => {
                self.replace(statement, "return None");
            }
            Stmt::Break(_) => self.replace(statement, "continue"),
            Stmt::Continue(_) => self.replace(statement, "break"),
            Stmt::For(each) if !each.is_async => {
                self.replace(&*each.iter, "[]");
                self.omit(omissions::in_loop(&each.iter, &self.function.module));
            }
            Stmt::While(repeat) => self.condition(&repeat.test),
            Stmt::If(choice) => {
                let clauses = choice
                    .elif_else_clauses
                    .iter()
                    .map(|clause| (clause.start(), clause.test.as_ref(), &*clause.body));
                for (start, test, body) in [(choice.start(), Some(&*choice.test), &*choice.body)]
                    .into_iter()
                    .chain(clauses)
                {
                    if let Some(test) = test {
                        self.statement_line = self.function.module.line(start);
                        self.condition(test);
                        self.visit_expr(test);
                    }
                    self.visit_body(body);
                }
                return;
            }
            _ => {}
        }
        visitor::walk_stmt(self, statement);
    }

    fn visit_annotation(&mut self, _: &'a Expr) {}

    fn visit_expr(&mut self, expression: &'a Expr) {
        match expression {
            Expr::BinOp(binary) => {
                self.arithmetic(binary.range, (&binary.left, &binary.right), binary.op)
            }
            Expr::Compare(compare) => self.comparison(compare),
            Expr::BoolOp(chain) => {
                let other = if chain.op == BoolOp::And { "or" } else { "and" };
                for pair in chain.values.windows(2) {
                    self.swap(
                        chain.range,
                        (&pair[0], &pair[1]),
                        chain.op.as_str(),
                        &[other],
                    );
                }
            }
            Expr::UnaryOp(unary) if unary.op != UnaryOp::UAdd => {
                let operand = self.source(unary)[unary.op.as_str().len()..]
                    .trim_start()
                    .to_owned();
                self.replace(unary, operand);
            }
            Expr::If(choice) => self.condition(&choice.test),
            Expr::BooleanLiteral(flag) => {
                self.replace(flag, if flag.value { "False" } else { "True" })
            }
            Expr::NumberLiteral(literal) => {
                for step in [1, -1] {
                    let neighbour = match &literal.value {
                        Number::Int(number) => number
                            .as_i64()
                            .and_then(|number| number.checked_add(step))
                            .map(|number| number.to_string()),
                        Number::Float(number) if number.is_finite() => Some(format!(
                            "{:?}",
                            ((number + step as f64) * 1e9).round() / 1e9
                        )),
                        _ => None,
                    };
                    neighbour
                        .into_iter()
                        .for_each(|neighbour| self.replace(literal, neighbour));
                }
            }
            // Quotes that suit one f-string break another before Python 3.12.
            Expr::FString(_) | Expr::TString(_) => return,
            Expr::StringLiteral(text) => self.replace(
                text,
                if text.value.is_empty() {
                    "\"?\""
                } else {
                    "\"\""
                },
            ),
            _ => {}
        }
        self.omit(omissions::in_expression(expression, &self.function.module));
        visitor::walk_expr(self, expression);
    }

    /// A constant in a pattern cannot be replaced by just any expression.
    fn visit_pattern(&mut self, _: &'a ast::Pattern) {}
}

/// Docstrings and logging, which no test should have to pin.
fn is_docstring_or_logging(expression: &Expr) -> bool {
    const LEVELS: [&str; 7] = [
        "debug",
        "info",
        "warning",
        "error",
        "exception",
        "critical",
        "log",
    ];
    let is_log = matches!(expression, Expr::Call(call) if call.func.is_attribute_expr())
        && syntax::last_name(expression).is_some_and(|name| LEVELS.contains(&name));
    is_log || expression.is_string_literal_expr()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::python::testing::function;

    #[test]
    fn each_kind_of_operator_is_applied() {
        let source = "def f(a, b):\n    'Doc.'\n    log.info(a + 1)\n    if a is b or not b:\n        b.add(True)\n    elif a:\n        return a ** 2\n";
        let shown = Vec::from_iter(
            mutants(&function(source))
                .into_iter()
                .map(|m| (m.statement_line, m.replacement)),
        );
        let expected = [
            (4, "not (a is b or not b)"),
            (4, "a is b and not b"),
            (4, "False"),
            (4, "False"),
            (4, "a is not b"),
            (4, "b"),
            (5, "pass"),
            (5, "False"),
            (6, "not (a)"),
            (7, "return None"),
            (7, "a * 2"),
            (7, "3"),
            (7, "1"),
        ];
        assert_eq!(shown, expected.map(|(line, text)| (line, text.to_owned())));
    }

    #[test]
    fn every_copy_parses_and_keeps_its_lines() {
        let source = "x = 'é'\nclass A:\n\t@wraps\n\tdef f(self, n):\n\t\twhile(n > 0 and\n\t\t   (n) < 9):\n\t\t\tself.g('é',\n\t\t\t  n); n -= 1\n\t\treturn (n +\n 1)\n";
        let original = function(source);
        let mut copies = vec![instrumented(&original)];
        for mutant in mutants(&original) {
            let (range, replacement) = mutant.edit(&original);
            let mut copy = standalone(&original);
            assert_eq!(copy[range.clone()], mutant.original);
            copy.replace_range(range, &replacement);
            copies.push(copy + "\n");
        }
        assert!(copies.len() > 20);
        for copy in copies {
            let copy = function(&copy);
            assert_eq!(
                (copy.def_line(), copy.module.line(copy.def.body[1].start())),
                (4, 9)
            );
        }
    }
}
