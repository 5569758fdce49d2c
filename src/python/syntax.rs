//! Small questions about syntax trees.

use std::collections::BTreeSet;

use ruff_python_ast::visitor::{self, Visitor};
use ruff_python_ast::{Decorator, ExceptHandler, Expr, Parameter, Stmt, StmtFunctionDef, helpers};

struct Walker<S, E>(S, E);

impl<'a, S: FnMut(&'a Stmt), E: FnMut(&'a Expr)> Visitor<'a> for Walker<S, E> {
    fn visit_stmt(&mut self, statement: &'a Stmt) {
        (self.0)(statement);
        visitor::walk_stmt(self, statement);
    }

    fn visit_expr(&mut self, expression: &'a Expr) {
        (self.1)(expression);
        visitor::walk_expr(self, expression);
    }
}

/// Every statement in `body` at any depth, outer ones first.
pub fn statements(body: &[Stmt]) -> Vec<&Stmt> {
    let mut found = Vec::new();
    Walker(|statement| found.push(statement), |_| {}).visit_body(body);
    found
}

/// With one space for each run of white space.
pub(crate) fn one_line(text: &str) -> String {
    Vec::from_iter(text.split_whitespace()).join(" ")
}

/// Every expression in `body` at any depth, outer ones first.
pub fn expressions(body: &[Stmt]) -> Vec<&Expr> {
    let mut found = Vec::new();
    Walker(|_| {}, |expression| found.push(expression)).visit_body(body);
    // ruff's visitor comes to the test of an `elif` twice.
    let mut seen = BTreeSet::new();
    found.retain(|expression| seen.insert(std::ptr::from_ref(*expression)));
    found
}

/// The statements of one scope, with `if` and `try` blocks opened.
pub fn flatten(body: &[Stmt]) -> Vec<&Stmt> {
    fn blocks(statement: &Stmt) -> Vec<&[Stmt]> {
        match statement {
            Stmt::If(choice) => [&*choice.body]
                .into_iter()
                .chain(choice.elif_else_clauses.iter().map(|clause| &*clause.body))
                .collect(),
            Stmt::Try(attempt) => {
                let handlers = attempt
                    .handlers
                    .iter()
                    .map(|ExceptHandler::ExceptHandler(handler)| &*handler.body);
                handlers.chain([&*attempt.body, &attempt.orelse]).collect()
            }
            _ => Vec::new(),
        }
    }
    body.iter()
        .flat_map(|statement| {
            [statement]
                .into_iter()
                .chain(blocks(statement).into_iter().flat_map(flatten))
        })
        .collect()
}

/// The function that `name` means in a module's or class's body, passing over overloads and setters.
pub fn function_in<'a>(body: &'a [Stmt], name: &str) -> Option<&'a StmtFunctionDef> {
    let functions = flatten(body)
        .into_iter()
        .filter_map(Stmt::as_function_def_stmt);
    functions.rev().find(|function| {
        function.name.as_str() == name
            && !is_decorated(&function.decorator_list, &["overload", "setter", "deleter"])
    })
}

pub fn assigned_in<'a>(body: &'a [Stmt], name: &str) -> Option<&'a Expr> {
    let alias = |statement: &'a Stmt| {
        let alias = statement.as_type_alias_stmt()?;
        Some((last_name(&alias.name)?, &*alias.value))
    };
    flatten(body)
        .into_iter()
        .filter_map(|statement| assignment(statement).or_else(|| alias(statement)))
        .find(|(target, _)| *target == name)
        .map(|(_, value)| value)
}

/// The two sides of `name = value`, annotated or not.
pub fn assignment(statement: &Stmt) -> Option<(&str, &Expr)> {
    let (target, value) = match statement {
        Stmt::Assign(assign) if assign.targets.len() == 1 => (&assign.targets[0], &*assign.value),
        Stmt::AnnAssign(assign) => (&*assign.target, assign.value.as_deref()?),
        _ => return None,
    };
    Some((target.as_name_expr()?.id.as_str(), value))
}

/// The names that a statement binds in its own scope.
pub(crate) fn bound_by(statement: &Stmt) -> BTreeSet<String> {
    let of_part = |part: &Stmt| match part {
        Stmt::FunctionDef(function) => BTreeSet::from([function.name.to_string()]),
        Stmt::ClassDef(class) => BTreeSet::from([class.name.to_string()]),
        Stmt::If(_) | Stmt::Try(_) | Stmt::Expr(_) => BTreeSet::new(),
        Stmt::Assign(assign) => (assign.targets.iter())
            .flat_map(|target| Names::of_expression(target).bound)
            .collect(),
        _ => Names::of_statement(part).bound,
    };
    flatten(std::slice::from_ref(statement))
        .into_iter()
        .flat_map(of_part)
        .collect()
}

/// `c` for `a.b.c`, `a.b.c(...)` and `a.b.c[...]`.
pub fn last_name(expression: &Expr) -> Option<&str> {
    match helpers::map_subscript(helpers::map_callable(expression)) {
        Expr::Name(name) => Some(name.id.as_str()),
        Expr::Attribute(attribute) => Some(attribute.attr.as_str()),
        _ => None,
    }
}

/// `a` for `a.b[0].c()`.
pub fn root_name(expression: &Expr) -> Option<&str> {
    match expression {
        Expr::Name(name) => Some(name.id.as_str()),
        Expr::Attribute(attribute) => root_name(&attribute.value),
        Expr::Subscript(subscript) => root_name(&subscript.value),
        Expr::Call(call) => root_name(&call.func),
        _ => None,
    }
}

pub fn is_decorated(decorators: &[Decorator], names: &[&str]) -> bool {
    decorators
        .iter()
        .any(|decorator| last_name(&decorator.expression).is_some_and(|name| names.contains(&name)))
}

pub fn string(expression: &Expr) -> Option<&str> {
    Some(expression.as_string_literal_expr()?.value.to_str())
}

pub fn docstring(body: &[Stmt]) -> Option<&str> {
    string(&body.first()?.as_expr_stmt()?.value)
}

/// The names that some code reads and binds, with no regard to scopes.
#[derive(Debug, Default)]
pub struct Names {
    pub read: BTreeSet<String>,
    pub bound: BTreeSet<String>,
}

impl Names {
    pub fn of_statement(statement: &Stmt) -> Self {
        let mut names = Self::default();
        names.visit_stmt(statement);
        names
    }

    pub fn of_expression(expression: &Expr) -> Self {
        let mut names = Self::default();
        names.visit_expr(expression);
        names
    }

    /// The names that must come from outside.
    pub fn free(&self) -> BTreeSet<String> {
        &self.read - &self.bound
    }
}

impl<'a> Visitor<'a> for Names {
    fn visit_stmt(&mut self, statement: &'a Stmt) {
        match statement {
            Stmt::FunctionDef(function) => self.bound.extend([function.name.to_string()]),
            Stmt::ClassDef(class) => self.bound.extend([class.name.to_string()]),
            _ => self.bound.extend(
                super::Import::all_in(statement, "")
                    .iter()
                    .map(|import| import.bound_name().to_owned()),
            ),
        }
        visitor::walk_stmt(self, statement);
    }

    fn visit_expr(&mut self, expression: &'a Expr) {
        if let Expr::Name(name) = expression {
            let names = if name.ctx.is_store() {
                &mut self.bound
            } else {
                &mut self.read
            };
            names.insert(name.id.to_string());
        }
        visitor::walk_expr(self, expression);
    }

    fn visit_parameter(&mut self, parameter: &'a Parameter) {
        self.bound.insert(parameter.name.to_string());
        visitor::walk_parameter(self, parameter);
    }

    fn visit_except_handler(&mut self, handler: &'a ExceptHandler) {
        let ExceptHandler::ExceptHandler(clause) = handler;
        self.bound
            .extend(clause.name.iter().map(ToString::to_string));
        visitor::walk_except_handler(self, handler);
    }
}

pub(crate) fn parameter_names(def: &StmtFunctionDef) -> Vec<String> {
    let parameters = def.parameters.iter_non_variadic_params();
    parameters
        .map(|parameter| parameter.name().to_string())
        .collect()
}

/// Of a list, a tuple or a set.
pub(crate) fn items(expression: &Expr) -> Option<&[Expr]> {
    match expression {
        Expr::List(list) => Some(&list.elts),
        Expr::Tuple(tuple) => Some(&tuple.elts),
        Expr::Set(set) => Some(&set.elts),
        _ => None,
    }
}

/// The first argument of a `parametrize`.
pub(crate) fn column_names(names: &Expr) -> Option<Vec<&str>> {
    match string(names) {
        Some(names) => Some(
            names
                .split(',')
                .map(str::trim)
                .filter(|name| !name.is_empty())
                .collect(),
        ),
        None => items(names)?.iter().map(string).collect(),
    }
}

/// The values of a row of a `parametrize` that has this many columns.
pub(crate) fn cells(row: &Expr, columns: usize) -> Option<&[Expr]> {
    let cells = match row {
        Expr::Call(call) if last_name(row) == Some("param") => &call.arguments.args,
        _ if columns == 1 => std::slice::from_ref(row),
        _ => items(row)?,
    };
    (cells.len() == columns).then_some(cells)
}

/// Whether `word` stands in `text` as a whole name.
pub(crate) fn has_word(text: &str, word: &str) -> bool {
    whole_words(text).any(|name| name == word)
}

/// Unlike [`words`], it splits no name.
pub(crate) fn whole_words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|letter: char| !letter.is_alphanumeric() && letter != '_')
}

/// `code` with `new` wherever it reads the variable `old`.
pub(crate) fn renamed(code: &str, old: &str, new: &str) -> String {
    let Ok(module) = ruff_python_parser::parse_module(code) else {
        return code.to_owned();
    };
    let names = expressions(&module.syntax().body)
        .into_iter()
        .filter_map(Expr::as_name_expr);
    let mut ranges = Vec::from_iter(names.filter(|name| name.id == old).map(|name| name.range));
    ranges.sort_by_key(|range| std::cmp::Reverse(range.start()));
    let mut code = code.to_owned();
    for range in ranges {
        code.replace_range(std::ops::Range::<usize>::from(range), new);
    }
    code
}

/// `code` with `to` for the margin `from` of each line but the first. Lines in a string stay.
pub(crate) fn with_margin(code: &str, from: &str, to: &str) -> String {
    let (mut lines, mut is_in_string) = (Vec::new(), false);
    for (index, line) in code.split('\n').enumerate() {
        lines.push(match line.strip_prefix(from) {
            Some(rest) if index > 0 && !is_in_string && !line.is_empty() => format!("{to}{rest}"),
            _ => line.to_owned(),
        });
        let quotes = line.matches("\"\"\"").count() + line.matches("'''").count();
        is_in_string ^= quotes % 2 == 1;
    }
    lines.join("\n")
}

pub use ruff_python_stdlib::identifiers::is_identifier;

pub fn is_builtin(name: &str) -> bool {
    ruff_python_stdlib::builtins::is_python_builtin(name, 12, false)
}

/// The lower-case words of an identifier or a sentence: `HTTPError_code` gives `http error code`.
pub fn words(text: &str) -> Vec<String> {
    let letters: Vec<char> = text.chars().filter(|letter| *letter != '\'').collect();
    let mut spaced = String::new();
    for (index, &letter) in letters.iter().enumerate() {
        let before = letters[..index].last().copied().unwrap_or(' ');
        let is_word_next = letters.get(index + 1).is_some_and(char::is_ascii_lowercase);
        if letter.is_ascii_uppercase()
            && (before.is_ascii_lowercase() || (before.is_ascii_uppercase() && is_word_next))
        {
            spaced.push(' ');
        }
        spaced.push(if letter.is_ascii_alphanumeric() {
            letter.to_ascii_lowercase()
        } else {
            ' '
        });
    }
    spaced.split_whitespace().map(str::to_owned).collect()
}

pub fn snake_case(text: &str) -> String {
    words(text).join("_")
}

pub(crate) fn pascal_case(text: &str) -> String {
    let capitalised = |word: String| word[..1].to_uppercase() + &word[1..];
    words(text).into_iter().map(capitalised).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::python::Module;

    #[test]
    fn identifiers_and_sentences_become_snake_case() {
        assert_eq!(snake_case("__findHTTPError2_code"), "find_http_error2_code");
        assert_eq!(snake_case("Can't be < 0!"), "cant_be_0");
    }

    #[test]
    fn free_names_leave_out_what_the_code_binds() {
        let module = Module::parse(
            "def f(a):\n    import os\n    b = [c for c in a]\n    return g(b, os, h.i)",
        )
        .unwrap();
        assert_eq!(
            Vec::from_iter(Names::of_statement(&module.body[0]).free()),
            ["g", "h"]
        );
    }
}
