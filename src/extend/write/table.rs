//! Like cases as one parametrised test.

use std::collections::BTreeSet;

use super::case::{Case, assertion, indented};
use super::names::{self, Label};
use crate::python::{Argument, Value, string_literal, syntax};
use crate::sandbox::protocol::{Consumption, Relation};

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
    let is_plain = case.local_imports.is_empty()
        && case.fixtures().is_empty()
        && case.seen.consumption != Consumption::AsyncList;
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
            "{:?} {callee} {keywords:?} {:?} {:?}",
            case.arrange(),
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
        Self {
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

    pub fn name(&self, topic: &str) -> String {
        let headings = Vec::from_iter(self.headings().into_iter().map(syntax::snake_case));
        let is_telling = |heading: &String| {
            heading.len() > 2
                && !heading.ends_with(char::is_numeric)
                && !topic.contains(heading.as_str())
        };
        match headings.len() {
            1 | 2 if headings.iter().all(is_telling) => {
                format!("test_{topic}_by_{}", headings.join("_and_"))
            }
            _ => format!("test_{topic}"),
        }
    }

    pub fn source(&self, name: &str) -> String {
        let first = self.cases[0];
        let headings = [self.headings(), vec!["expected"]].concat();
        let row = |(case, id): (&&Case<'_>, &String)| {
            let cells: String = self
                .columns
                .iter()
                .map(|column| format!("{}, ", case.arguments[*column].1))
                .collect();
            format!(
                "        pytest.param({cells}{}, id={}),\n",
                case.seen.checks[0].expected,
                string_literal(id)
            )
        };
        let rows: String = self.cases.iter().zip(&self.ids).map(row).collect();
        let mut call = first.scenario.call.clone();
        if let Value::Call(_, arguments) = &mut call {
            self.columns
                .iter()
                .zip(&headings)
                .for_each(|(column, heading)| arguments[*column].value = Value::name(heading));
        }
        let check = assertion(
            &first.consumed(&call),
            first.seen.checks[0].relation,
            "expected",
        );
        let body = [first.arrange().join("\n"), check]
            .into_iter()
            .filter(|text| !text.is_empty())
            .map(|text| indented(&text));
        format!(
            "@pytest.mark.parametrize(\n    {},\n    [\n{rows}    ],\n)\ndef {name}({}):\n{}",
            Value::Tuple(
                headings
                    .iter()
                    .map(|heading| Value::text(heading))
                    .collect()
            ),
            headings.join(", "),
            Vec::from_iter(body).join("\n\n")
        )
    }
}
