//! The conditions that a test meets, in words: `if total < 0` gives `total_is_negative`.

use ruff_python_ast::{self as ast, BoolOp, CmpOp, Expr, Operator, Stmt, UnaryOp};
use ruff_text_size::Ranged;

use super::wording;
use crate::extend::subject::Subject;
use crate::python::{Function, Value, syntax};

/// One way through an `if`.
pub struct Condition {
    pub words: String,
    /// Indexes into the subject's branches: this way, and the other.
    pub branch: usize,
    pub opposite: Option<usize>,
    pub is_met: bool,
    /// This way leads straight to a `return` or a `raise`, so it decides the result.
    pub is_decisive: bool,
    /// It speaks of a parameter or of the receiver, which the reader of the test can see.
    pub is_about_input: bool,
}

pub fn all_in(subject: &Subject) -> Vec<Condition> {
    let (function, branches) = (subject.function(), &subject.focus.branches);
    let mut conditions = Vec::new();
    for choice in syntax::statements(&function.def.body)
        .into_iter()
        .filter_map(Stmt::as_if_stmt)
    {
        let clauses = choice
            .elif_else_clauses
            .iter()
            .filter_map(|clause| Some((clause.start(), clause.test.as_ref()?, &*clause.body)));
        for (start, test, body) in [(choice.start(), &*choice.test, &*choice.body)]
            .into_iter()
            .chain(clauses)
        {
            let (from, to) = (
                function.module.line(start) as i32,
                function.module.line(body[0].start()) as i32,
            );
            let taken = branches.iter().position(|arc| *arc == (from, to));
            let passed = branches.iter().position(|arc| arc.0 == from && arc.1 != to);
            let is_about_input = syntax::Names::of_expression(test)
                .read
                .iter()
                .any(|name| function.def.parameters.includes(name));
            for (is_met, branch, opposite) in [(true, taken, passed), (false, passed, taken)] {
                let is_decisive =
                    is_met && matches!(body.last(), Some(Stmt::Return(_) | Stmt::Raise(_)));
                if let (Some(branch), Some(words)) =
                    (branch, Speaker(function).condition(test, is_met))
                {
                    conditions.push(Condition {
                        words,
                        branch,
                        opposite,
                        is_met,
                        is_decisive,
                        is_about_input,
                    });
                }
            }
        }
    }
    conditions
}

struct Speaker<'a>(&'a Function);

impl Speaker<'_> {
    fn noun(&self, expression: &Expr) -> Option<String> {
        wording::noun(expression, &|name| self.0.def.parameters.includes(name))
    }

    fn value(&self, expression: &Expr) -> Value {
        Value::from_syntax(expression, &self.0.module.text)
    }

    fn operand(&self, expression: &Expr) -> Option<String> {
        let value = self.value(expression);
        if value.is_literal() {
            wording::value(&value)
        } else {
            self.noun(expression)
        }
    }

    fn condition(&self, test: &Expr, holds: bool) -> Option<String> {
        let not = if holds { "" } else { "not_" };
        match test {
            Expr::UnaryOp(unary) if unary.op == UnaryOp::Not => {
                self.condition(&unary.operand, !holds)
            }
            // Only then is it known how each operand came out.
            Expr::BoolOp(chain) if (chain.op == BoolOp::And) == holds => {
                let parts = Vec::from_iter(
                    chain
                        .values
                        .iter()
                        .filter_map(|operand| self.condition(operand, holds)),
                );
                Some(parts.join("_and_"))
                    .filter(|both| !both.is_empty() && both.len() <= 40)
                    .or(parts.last().cloned())
            }
            Expr::BoolOp(chain) => {
                let parts: Vec<String> = chain
                    .values
                    .iter()
                    .map(|operand| self.condition(operand, holds))
                    .collect::<Option<_>>()?;
                either(&parts).filter(|words| words.len() <= 36)
            }
            Expr::Compare(compare) => match (&*compare.ops, &*compare.comparators) {
                ([operator], [right]) => self.comparison(
                    &compare.left,
                    if holds { *operator } else { operator.negate() },
                    right,
                ),
                ([_, _], [middle, _]) => Some(format!(
                    "{}_is_{}_range",
                    self.noun(middle)?,
                    if holds { "in" } else { "out_of" }
                )),
                _ => None,
            },
            Expr::Call(call) if self.noun(test).is_none() => self.predicate(call, holds),
            _ => {
                let noun = self.noun(test)?;
                Some(match noun.split_once('_') {
                    Some(("is", rest)) => format!("{not}{rest}"),
                    _ if holds => format!("{noun}_is_set"),
                    _ => format!("there_is_no_{noun}"),
                })
            }
        }
    }

    fn predicate(&self, call: &ast::ExprCall, holds: bool) -> Option<String> {
        let (name, arguments) = (syntax::last_name(&call.func)?, &*call.arguments.args);
        let receiver = call
            .func
            .as_attribute_expr()
            .and_then(|method| self.noun(&method.value));
        let (not, verb) = if holds { ("", "s") } else { ("not_", "") };
        let negation = if holds { "" } else { "does_not_" };
        Some(match (name, arguments) {
            ("isinstance", [value, kinds]) => {
                let kind = kinds
                    .as_tuple_expr()
                    .and_then(|kinds| kinds.elts.first())
                    .unwrap_or(kinds);
                format!(
                    "{}_is_{not}{}",
                    self.noun(value)?,
                    wording::identifier(syntax::last_name(kind)?)?
                )
            }
            ("hasattr", [value, name]) => format!(
                "{}_has_{}{}",
                self.noun(value)?,
                if holds { "" } else { "no_" },
                self.operand(name)?
            ),
            ("startswith", [start]) => format!(
                "{}_{negation}start{verb}_with_{}",
                receiver?,
                self.operand(start)?
            ),
            ("endswith", [end]) => format!(
                "{}_{negation}end{verb}_with_{}",
                receiver?,
                self.operand(end)?
            ),
            (_, []) if name.starts_with("is") => {
                format!("{}_is_{not}{}", receiver?, wording::identifier(&name[2..])?)
            }
            (_, [value]) if name.starts_with("is") => format!(
                "{}_is_{not}{}",
                self.noun(value)?,
                wording::identifier(&name[2..])?
            ),
            _ => return None,
        })
    }

    fn comparison(&self, left: &Expr, operator: CmpOp, right: &Expr) -> Option<String> {
        use CmpOp::{Eq, Gt, GtE, In, Is, IsNot, Lt, LtE, NotEq, NotIn};
        let number = self.value(right).as_number();
        if let Expr::BinOp(remainder) = left
            && remainder.op == Operator::Mod
        {
            let (noun, divisor) = (self.noun(&remainder.left)?, self.operand(&remainder.right)?);
            return match (&*divisor, operator, number?) {
                ("two", Eq, 0.0) | ("two", NotEq, 1.0) => Some(format!("{noun}_is_even")),
                ("two", Eq | NotEq, _) => Some(format!("{noun}_is_odd")),
                (_, Eq, 0.0) => Some(format!("{noun}_is_multiple_of_{divisor}")),
                _ => None,
            };
        }
        if matches!(operator, In | NotIn) {
            let (item, holds) = (self.operand(left)?, operator == In);
            return Some(match (self.noun(right), self.value(left).is_literal()) {
                (Some(whole), true) => format!(
                    "{whole}_{}_{item}",
                    if holds { "contains" } else { "lacks" }
                ),
                (Some(whole), false) if holds => format!("{item}_is_in_{whole}"),
                (_, false) if !holds => format!("{item}_is_unknown"),
                _ => return None,
            });
        }
        let noun = self.noun(left)?;
        if let Some(whole) = noun.strip_suffix("_length").filter(|_| left.is_call_expr()) {
            match (operator, number) {
                (Eq | LtE, Some(0.0)) | (Lt, Some(1.0)) => {
                    return Some(format!("{whole}_is_empty"));
                }
                (NotEq | Gt, Some(0.0)) | (GtE, Some(1.0)) => {
                    return Some(format!("{whole}_is_not_empty"));
                }
                (NotEq, None) if syntax::last_name(right) == Some("len") => {
                    return Some("lengths_differ".into());
                }
                _ => {}
            }
        }
        let relation = match (operator, number) {
            (Lt, Some(0.0)) => return Some(format!("{noun}_is_negative")),
            (Gt, Some(0.0)) => return Some(format!("{noun}_is_positive")),
            (LtE, Some(0.0)) => return Some(format!("{noun}_is_not_positive")),
            (GtE, Some(0.0)) => return Some(format!("{noun}_is_not_negative")),
            (IsNot, _) if right.is_none_literal_expr() => return Some(format!("{noun}_is_given")),
            (Eq, None) if right.is_name_expr() => "equals",
            (Eq | Is, _) => "is",
            (NotEq | IsNot, _) => "is_not",
            (Lt, _) => "is_below",
            (LtE, _) => "is_at_most",
            (Gt, _) => "exceeds",
            _ => "is_at_least",
        };
        let limit =
            (number.is_some() && !matches!(operator, Eq | NotEq)).then(|| "limit".to_owned());
        Some(format!(
            "{noun}_{relation}_{}",
            self.operand(right).or(limit)?
        ))
    }
}

/// `a_is_zero` or `b_is_zero` is `a_or_b_is_zero`, and `a_is_zero` or `a_is_one` is `a_is_zero_or_one`.
fn either(parts: &[String]) -> Option<String> {
    let [first, second] = parts else {
        return None;
    };
    Some(
        match (first.split_once("_is_"), second.split_once("_is_")) {
            (Some((a, state)), Some((b, other))) if state == other => {
                format!("{a}_or_{b}_is_{state}")
            }
            (Some((a, _)), Some((b, other))) if a == b => format!("{first}_or_{other}"),
            _ => format!("{first}_or_{second}"),
        },
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::python::testing::function;

    #[test]
    fn conditions_read_as_english() {
        for (test, holds, expected) in [
            ("size < 0", true, Some("size_is_negative")),
            ("size >= 50", false, Some("size_is_below_fifty")),
            (
                "not isinstance(size, (int, float))",
                true,
                Some("size_is_not_int"),
            ),
            ("self.mode.lower() == 'fast'", true, Some("mode_is_fast")),
            (
                "len(rows) == 0 or len(size) == 0",
                true,
                Some("rows_or_size_is_empty"),
            ),
            ("'-' in rows", true, Some("rows_contains_dash")),
            ("dp[i] > j", true, None),
        ] {
            let function = function(&format!("def f(size, rows):\n  if {test}: return 1"));
            let test = &function.def.body[0].as_if_stmt().unwrap().test;
            assert_eq!(
                Speaker(&function).condition(test, holds).as_deref(),
                expected
            );
        }
    }
}
