//! Whether a test is one more case of a parametrised test, and the row that it would be.

use std::collections::BTreeMap;

use ruff_python_ast::{Expr, Stmt, StmtFunctionDef, helpers};
use ruff_text_size::Ranged;

use super::{Module, Value, syntax};

pub struct Row {
    pub function: String,
    pub after_line: u32,
    pub text: String,
    /// As pytest will print it.
    pub id: String,
}

/// Only a table with a line for each row takes one, since any other would have to be rewritten.
pub fn row_for(host: &Module, body: &[Stmt], module: &Module, test: &Stmt) -> Option<Row> {
    let test = test
        .as_function_def_stmt()
        .filter(|def| def.decorator_list.is_empty())?;
    let own = claim(module, test)?;
    body.iter()
        .filter_map(Stmt::as_function_def_stmt)
        .find_map(|def| {
            let [decorator] = &*def.decorator_list else {
                return None;
            };
            let call = decorator
                .expression
                .as_call_expr()
                .filter(|call| call.arguments.keywords.is_empty())?;
            let [names, Expr::List(table)] = &*call.arguments.args else {
                return None;
            };
            let (names, last) = (syntax::column_names(names)?, table.elts.last()?);
            let mut fixtures = syntax::parameter_names(def);
            fixtures.retain(|name| !names.contains(&name.as_str()));
            let mut cells = BTreeMap::new();
            let margin = host.lead(last.start());
            let is_alone =
                margin.trim().is_empty() && host.text[last.end().to_usize()..].starts_with(",\n");
            if !is_alone
                || fixtures != syntax::parameter_names(test)
                || !fits(&claim(host, def)?, &own, &names, &mut cells)
            {
                return None;
            }
            let cells: Vec<&Value> = names
                .iter()
                .map(|name| cells.get(name).copied())
                .collect::<Option<_>>()?;
            let id: Vec<String> = cells
                .iter()
                .map(|cell| id_of(cell))
                .collect::<Option<_>>()?;
            let quote = if host.source(table).contains('"') {
                "\""
            } else {
                "'"
            };
            let listed = Vec::from_iter(
                cells
                    .iter()
                    .map(|cell| cell.to_string().replace('"', quote)),
            )
            .join(", ");
            let (id, text) = match host.source(last) {
                row if row.contains("id=") => {
                    let id = test
                        .name
                        .trim_start_matches(def.name.as_str())
                        .trim_start_matches("test")
                        .trim_matches('_');
                    (
                        id.to_owned(),
                        format!(
                            "{}({listed}, id={quote}{id}{quote})",
                            row.split('(').next()?
                        ),
                    )
                }
                _ if names.len() == 1 => (id.join("-"), listed),
                _ => (id.join("-"), format!("({listed})")),
            };
            let text = format!("{margin}{text},\n");
            (text.len() < 80).then(|| Row {
                function: def.name.to_string(),
                after_line: host.line(last.end()),
                text,
                id,
            })
        })
}

/// The one thing that a test asserts, with a result that it names put in its place.
fn claim(module: &Module, def: &StmtFunctionDef) -> Option<Value> {
    let value = |expression: &Expr| Value::from_syntax(expression, &module.text);
    match helpers::body_without_leading_docstring(&def.body) {
        [Stmt::Assert(only)] => Some(value(&only.test)),
        [first, Stmt::Assert(last)] => {
            let ((name, given), mut claim) = (syntax::assignment(first)?, value(&last.test));
            claim.rewrite(&mut |part| {
                if *part == Value::name(name) {
                    *part = value(given);
                }
            });
            Some(claim)
        }
        _ => None,
    }
}

fn fits<'a>(
    pattern: &Value,
    value: &'a Value,
    names: &[&'a str],
    cells: &mut BTreeMap<&'a str, &'a Value>,
) -> bool {
    if let Some(name) = names.iter().find(|name| *pattern == Value::name(name)) {
        return *cells.entry(name).or_insert(value) == value;
    }
    let outline = |value: &Value| {
        let mut value = value.clone();
        value
            .children_mut()
            .into_iter()
            .for_each(|child| *child = Value::None);
        value
    };
    let mut pairs = pattern.children().into_iter().zip(value.children());
    outline(pattern) == outline(value)
        && pairs.all(|(pattern, value)| fits(pattern, value, names, cells))
}

fn id_of(cell: &Value) -> Option<String> {
    match cell {
        Value::Str(text) => text
            .chars()
            .all(|own| matches!(own, ' '..='~') && !"\\\"'".contains(own))
            .then(|| text.clone()),
        Value::Bytes(_) => None,
        other => other.is_scalar().then(|| other.to_string()),
    }
}
