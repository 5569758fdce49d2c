//! Like cases as one parametrised test.

use std::collections::BTreeSet;

use super::case::{Case, MAX_ONE_LINE, assertion};
use super::names::{self, Label};
use crate::python::{Argument, Function, Value, string_literal, syntax};
use crate::sandbox::protocol::Relation;

/// A row that does not fit a line reads better as a test of its own.
const MAX_ROW: usize = 44;
const MAX_COLUMNS: usize = 3;

/// The indexes of the cases that share a test, in the order of each group's first.
pub fn groups(cases: &[Case<'_>]) -> Vec<Vec<usize>> {
    let mut groups: Vec<(Option<String>, Vec<usize>)> = Vec::new();
    for (index, case) in cases.iter().enumerate() {
        let form = form(case);
        match groups
            .iter_mut()
            .find(|(other, _)| form.is_some() && *other == form)
        {
            Some((_, members)) => members.push(index),
            None => groups.push((form, vec![index])),
        }
    }
    groups.into_iter().map(|(_, members)| members).collect()
}

fn parts<'a>(case: &'a Case<'_>) -> Option<(&'a Value, &'a [Argument])> {
    match &case.scenario.call {
        Value::Call(callee, arguments) => Some((callee, arguments)),
        _ => None,
    }
}

/// What the rows of one table have in common.
fn form(case: &Case<'_>) -> Option<String> {
    let (check, (callee, arguments)) = (case.sole_check()?, parts(case)?);
    let width = check.expected.len()
        + arguments
            .iter()
            .map(|argument| argument.value.to_string().len())
            .sum::<usize>();
    let is_plain = case.local_imports.is_empty() && case.fixtures().is_empty();
    let are_named = case
        .arguments
        .iter()
        .map(|(name, _)| name.filter(|name| !is_reserved(name, case)))
        .collect::<Option<BTreeSet<&str>>>()?
        .len()
        == arguments.len();
    let is_short = width <= MAX_ROW && (1..=MAX_COLUMNS).contains(&arguments.len());
    let keywords = Vec::from_iter(arguments.iter().map(|argument| &argument.keyword));
    (is_plain
        && are_named
        && is_short
        && check.relation != Relation::Instance
        && arguments.iter().all(|argument| argument.value.is_literal()))
    .then(|| {
        format!(
            "{:?} {} {callee} {keywords:?} {:?} {:?}",
            case.arrange(),
            case.is_in_loop(),
            check.relation,
            case.seen.consumption
        )
    })
}

/// Whether a column of this name would hide something or displease a linter.
fn is_reserved(name: &str, case: &Case<'_>) -> bool {
    ["expected", "request", "pytest", "l", "I", "O"].contains(&name)
        || syntax::is_builtin(name)
        || case.scenario.variables().contains(name)
        || case.scenario.free_names().contains(name)
}

pub struct Table<'a> {
    cases: Vec<&'a Case<'a>>,
    /// The positions of the arguments that differ between the rows.
    columns: Vec<usize>,
    pub ids: Vec<String>,
    /// What the rows give, if that is the same for all.
    outcome: Option<String>,
}

impl<'a> Table<'a> {
    pub fn new(rows: &[(&'a Case<'a>, &Label)]) -> Self {
        let cases = Vec::from_iter(rows.iter().map(|(case, _)| *case));
        let differs = |position: &usize| {
            cases
                .iter()
                .any(|case| case.arguments[*position].1 != cases[0].arguments[*position].1)
        };
        let mut taken = BTreeSet::new();
        let is_constant = cases
            .iter()
            .all(|case| case.seen.checks[0].expected == cases[0].seen.checks[0].expected);
        Self {
            outcome: rows[0].1.outcome.clone().filter(|_| is_constant),
            columns: (0..cases[0].arguments.len()).filter(differs).collect(),
            ids: rows
                .iter()
                .map(|(_, label)| names::distinct(label.row_id(), &mut taken))
                .collect(),
            cases,
        }
    }

    fn headings(&self) -> Vec<&str> {
        self.columns
            .iter()
            .filter_map(|column| self.cases[0].arguments[*column].0)
            .collect()
    }

    /// The best first.
    pub fn names(&self, topic: &str) -> Vec<String> {
        let headings = Vec::from_iter(self.headings().into_iter().map(syntax::snake_case));
        let is_telling = |heading: &String| {
            heading.len() > 2
                && !heading.ends_with(char::is_numeric)
                && !topic.contains(heading.as_str())
        };
        let by_headings = format!("test_{topic}_by_{}", headings.join("_and_"));
        let mut names = Vec::from_iter(
            self.outcome
                .iter()
                .map(|outcome| format!("test_{topic}_{outcome}")),
        );
        if (1..=2).contains(&headings.len()) && headings.iter().all(is_telling) {
            names.push(by_headings);
        }
        names.push(format!("test_{topic}"));
        let last = self.cases[0].arguments.last().and_then(|(name, _)| *name);
        names.extend(last.map(|name| format!("test_{topic}_with_{}", syntax::snake_case(name))));
        names
    }

    pub fn source(&self, name: &str, function: &Function) -> String {
        let first = self.cases[0];
        let mut headings = self.headings();
        let mut call = first.scenario.call.clone();
        if let Value::Call(callee, arguments) = &mut call {
            for (column, heading) in self.columns.iter().zip(&headings) {
                arguments[*column].value = Value::name(heading);
            }
            // `width=width` says no more than `width`.
            let parameters = function
                .def
                .parameters
                .args
                .iter()
                .skip(function.binding().has_receiver().into());
            let is_target = callee.last_name() == Some(function.name())
                && function.def.parameters.posonlyargs.is_empty();
            for (argument, parameter) in arguments.iter_mut().zip(parameters).filter(|_| is_target)
            {
                match &argument.keyword {
                    Some(keyword)
                        if parameter.name() != keyword.as_str()
                            || argument.value != Value::name(keyword) =>
                    {
                        break;
                    }
                    _ => argument.keyword = None,
                }
            }
        }
        let has_expected = self.outcome.is_none() || headings.is_empty();
        headings.extend(has_expected.then_some("expected"));
        let row = |(case, id): (&&Case<'_>, &String)| {
            let inputs = self
                .columns
                .iter()
                .map(|column| case.arguments[*column].1.to_string());
            let cells = Vec::from_iter(
                inputs.chain(has_expected.then(|| case.seen.checks[0].expected.clone())),
            );
            format!(
                "        pytest.param({}, id={}),\n",
                cells.join(", "),
                string_literal(id)
            )
        };
        let rows: String = self.cases.iter().zip(&self.ids).map(row).collect();
        let (call, check) = (first.consumed(&call), &first.seen.checks[0]);
        let expected = if has_expected {
            "expected"
        } else {
            &check.expected
        };
        let mut paragraphs = vec![first.arrange().join("\n")];
        paragraphs.extend(match call.len() + expected.len() <= MAX_ONE_LINE {
            true => vec![assertion(&call, check.relation, expected)],
            false => vec![
                format!("result = {call}"),
                assertion("result", check.relation, expected),
            ],
        });
        let names = match &headings[..] {
            [only] => Value::text(only),
            _ => Value::Tuple(
                headings
                    .iter()
                    .map(|heading| Value::text(heading))
                    .collect(),
            ),
        };
        format!(
            "@pytest.mark.parametrize(\n    {names},\n    [\n{rows}    ],\n)\n{}",
            first.function(name, &headings.join(", "), &paragraphs)
        )
    }
}
