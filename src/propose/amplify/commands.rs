//! Subcommands of click, Typer and argparse, and the command lines that reach them.

use ruff_python_ast::{Expr, ExprCall};

use super::knowledge::Knowledge;
use super::sites::{Site, Sites};
use super::subjects::Subject;
use super::variant::Variant;
use crate::python::{Function, Value, syntax};

/// The word that selects the function on a command line.
pub fn name_of(function: &Function) -> Option<String> {
    let mut decorators = function
        .def
        .decorator_list
        .iter()
        .map(|own| &own.expression);
    if let Some(command) = decorators.find(|own| syntax::last_name(own) == Some("command")) {
        let given = command
            .as_call_expr()
            .and_then(|call| call.arguments.find_argument_value("name", 0));
        return Some(
            given
                .and_then(syntax::string)
                .map_or(function.name().replace('_', "-"), str::to_owned),
        );
    }
    // `add_parser("name")`, and later `set_defaults(func=function)`.
    let mut name = None;
    for call in syntax::expressions(&function.module.body)
        .into_iter()
        .filter_map(Expr::as_call_expr)
    {
        let is_own = |value: &Expr| syntax::last_name(value) == Some(function.name());
        match syntax::last_name(&call.func) {
            Some("add_parser") => name = call.arguments.args.first().and_then(syntax::string),
            Some("set_defaults")
                if call.arguments.keywords.iter().any(|own| is_own(&own.value)) =>
            {
                return name.map(str::to_owned);
            }
            _ => {}
        }
    }
    None
}

/// How many arguments its decorators ask for.
pub fn argument_count(function: &Function) -> usize {
    let decorators = function.def.decorator_list.iter();
    decorators
        .filter(|own| syntax::last_name(&own.expression) == Some("argument"))
        .count()
}

/// The act's list of words.
pub fn line<'a>(variant: &Variant, sites: &'a Sites) -> Option<&'a (Site, Vec<String>)> {
    let is_run = ["invoke(", "main(", "run(", "cli("]
        .iter()
        .any(|call| variant.act.contains(call));
    let mut lists = sites.lists.iter().filter(|_| is_run);
    lists.find(|(site, _)| site.index == variant.steps.len())
}

/// The command line with the option that fills `subject`.
pub fn with_option(
    variant: &Variant,
    sites: &Sites,
    known: &Knowledge<'_>,
    subject: &Subject,
    code: &str,
) -> Option<Variant> {
    let (site, words) = line(variant, sites)?;
    let (module, name) = (&known.target.module, subject.name());
    let declarations = syntax::expressions(&module.body)
        .into_iter()
        .filter_map(Expr::as_call_expr);
    let names = |call: &ExprCall| {
        Vec::from_iter(
            call.arguments
                .args
                .iter()
                .filter_map(syntax::string)
                .map(str::to_owned),
        )
    };
    let option = declarations
        .filter(|call| {
            matches!(
                syntax::last_name(&call.func),
                Some("option" | "add_argument")
            )
        })
        .find(|call| {
            names(call)
                .iter()
                .any(|own| own.trim_start_matches('-').replace('-', "_") == name)
        })?;
    let flag = Value::Str(
        names(option)
            .into_iter()
            .rfind(|own| own.starts_with('-'))?,
    )
    .to_string();
    let mut words = words.clone();
    if let Some(known) = words.iter().position(|word| *word == flag) {
        words.truncate(known);
    }
    let is_flag = ["is_flag", "store_true"]
        .iter()
        .any(|word| module.source(option).contains(word));
    words.push(flag);
    match Value::parse(code)? {
        Value::None | Value::Bool(false) => return None,
        _ if is_flag => {}
        Value::Str(_) => words.push(code.to_owned()),
        Value::Int(_) | Value::Float(_) => words.push(Value::text(code).to_string()),
        _ => return None,
    }
    Some(variant.with_site(site, &format!("[{}]", words.join(", "))))
}
