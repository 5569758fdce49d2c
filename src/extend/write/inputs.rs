//! What stands out about a test's arguments, in words: `[2, 2]` gives `repeated_values`.

use ruff_python_ast::Expr;

use super::case::Case;
use super::wording;
use crate::propose::{Step, vocabulary};
use crate::python::{Function, Value, syntax};

/// Each with how much it tells a reader, from 0 to 9.
pub fn traits(case: &Case<'_>, function: &Function) -> Vec<(u32, String)> {
    let source = function.module.source(&*function.def);
    let mut found = Vec::new();
    let named = Vec::from_iter(case.arguments.iter().filter_map(|(name, value)| {
        Some((name.and_then(wording::identifier), value, *name))
            .filter(|(name, ..)| name.is_some() || case.arguments.len() == 1)
    }));
    for (position, (name, value, parameter)) in named.iter().enumerate() {
        // A lone argument called `s` is better named by what it is.
        let name = name
            .clone()
            .filter(|name| name.len() > 2 || named.len() > 1)
            .unwrap_or_else(|| kind(value).into());
        found.extend(of_value(&name, value));
        // A text that the code itself mentions is what the case is about.
        if let Some(text) = value.as_str().filter(|text| {
            source.contains(&format!("'{text}'")) || source.contains(&format!("\"{text}\""))
        }) {
            found.extend(wording::text(text).or(wording::opening(text)).map(|words| {
                (
                    6,
                    if words.starts_with(&name) {
                        words
                    } else {
                        format!("{name}_{words}")
                    },
                )
            }));
        }
        // So is a number that the code compares the parameter with.
        if let Some(number) = value.as_number().filter(|number| *number != 0.0)
            && parameter.is_some_and(|parameter| is_compared(function, parameter, number))
        {
            found.push((
                6,
                wording::number(number).map_or(format!("{name}_at_its_limit"), |words| {
                    format!("{name}_of_{words}")
                }),
            ));
        }
        for (other, other_value) in named[position + 1..]
            .iter()
            .filter_map(|(other, value, _)| Some((other.as_ref()?, value)))
        {
            let length =
                |value: &Value| value.items().map(Vec::len).or(value.as_str().map(str::len));
            match (
                value.as_number().zip(other_value.as_number()),
                length(value).zip(length(other_value)),
            ) {
                _ if value == other_value && !matches!(value, Value::None | Value::Bool(_)) => {
                    found.push((
                        if named.len() == 2 || (named.len() == 3 && value.as_number().is_none()) {
                            5
                        } else {
                            2
                        },
                        format!("{name}_equal_to_{other}"),
                    ))
                }
                (Some((first, second)), _) => found.push((
                    2,
                    format!(
                        "{name}_{}_{other}",
                        if first < second { "below" } else { "above" }
                    ),
                )),
                (_, Some((first, second)))
                    if first != second && kind(value) == kind(other_value) =>
                {
                    found.push((
                        2,
                        format!(
                            "{name}_{}_than_{other}",
                            if first < second { "shorter" } else { "longer" }
                        ),
                    ));
                }
                _ => {}
            }
        }
    }
    for step in &case.scenario.setup {
        if let Step::Do(Value::Call(callee, _)) = step {
            found.extend(
                callee
                    .last_name()
                    .and_then(wording::identifier)
                    .map(|method| (3, format!("prior_{method}"))),
            );
        }
    }
    found
}

fn is_compared(function: &Function, parameter: &str, number: f64) -> bool {
    let comparisons = syntax::expressions(&function.def.body)
        .into_iter()
        .filter_map(Expr::as_compare_expr);
    comparisons.into_iter().any(|compare| {
        let operands = Vec::from_iter(
            [&*compare.left]
                .into_iter()
                .chain(&compare.comparators)
                .map(|operand| Value::from_syntax(operand, &function.module.text)),
        );
        operands.contains(&Value::name(parameter))
            && operands
                .iter()
                .any(|operand| operand.as_number() == Some(number))
    })
}

fn kind(value: &Value) -> &'static str {
    match value {
        Value::Int(_) | Value::Float(_) => "number",
        Value::Str(_) => "string",
        Value::Bytes(_) => "bytes",
        Value::List(_) => "list",
        Value::Tuple(_) => "tuple",
        Value::Set(_) => "set",
        Value::Dict(_) => "dict",
        _ => "argument",
    }
}

fn of_value(name: &str, value: &Value) -> Vec<(u32, String)> {
    let mut found = Vec::new();
    let mut note =
        |holds: bool, weight: u32, words: String| found.extend(holds.then_some((weight, words)));
    let spelt = wording::value(value);
    match value {
        Value::None => note(true, 7, format!("no_{name}")),
        Value::Bool(true) => note(true, 6, name.to_owned()),
        Value::Bool(false) => note(true, 4, format!("{name}_off")),
        Value::Int(_) | Value::Float(_) => {
            let number = value.as_number().unwrap_or_default();
            note(number == 0.0, 6, format!("zero_{name}"));
            note(number < 0.0, 6, format!("negative_{name}"));
            note(number.fract() != 0.0, 3, format!("fractional_{name}"));
            note(number >= 100.0, 3, format!("large_{name}"));
            note(number > 0.0, 0, format!("positive_{name}"));
            note(
                spelt.is_some() && number != 0.0,
                2,
                format!("{name}_of_{}", spelt.unwrap_or_default()),
            );
        }
        _ if spelt.as_deref() == Some("empty") => note(true, 8, format!("empty_{name}")),
        Value::Str(text) => {
            let all = |is: fn(char) -> bool| text.chars().all(is);
            note(
                spelt.is_some() && all(char::is_lowercase),
                0,
                format!("{name}_{}", spelt.unwrap_or_default()),
            );
            note(
                text.chars().count() == 1,
                4,
                format!("single_character_{name}"),
            );
            let letters = Vec::from_iter(text.chars());
            let is_uniform =
                letters.len() > 1 && letters.iter().all(|letter| *letter == letters[0]);
            note(is_uniform, 5, format!("identical_characters_in_{name}"));
            note(
                !is_uniform
                    && letters.len() > 3
                    && all(char::is_alphabetic)
                    && letters.iter().eq(letters.iter().rev()),
                3,
                format!("palindromic_{name}"),
            );
            note(all(char::is_numeric), 4, format!("numeric_{name}"));
            note(all(char::is_uppercase), 3, format!("upper_case_{name}"));
            note(text.trim() != text, 4, format!("padded_{name}"));
            note(text.trim().contains('\n'), 5, format!("multiline_{name}"));
            note(
                text.split_whitespace().count() > 1,
                3,
                format!("several_words_in_{name}"),
            );
            let marks = text
                .chars()
                .filter(char::is_ascii_punctuation)
                .filter_map(|mark| wording::text(&mark.to_string()));
            marks.for_each(|mark| note(true, 3, format!("{mark}_in_{name}")));
            wording::number(text.chars().count() as f64)
                .into_iter()
                .for_each(|count| note(true, 1, format!("{count}_character_{name}")));
        }
        Value::List(items) | Value::Tuple(items) | Value::Set(items) => {
            found.extend(of_items(name, items))
        }
        Value::Dict(pairs) => {
            found.extend(wording::number(pairs.len() as f64).map(|count| {
                (
                    1,
                    format!(
                        "{count}_{}_in_{name}",
                        if pairs.len() == 1 { "entry" } else { "entries" }
                    ),
                )
            }));
            for (key, entry) in pairs
                .iter()
                .filter_map(|(key, entry)| Some((wording::text(key.as_str()?)?, entry)))
            {
                found.extend(
                    of_value(&key, entry)
                        .into_iter()
                        .filter(|(weight, _)| *weight > 2)
                        .map(|(weight, words)| (weight - 1, words)),
                );
            }
        }
        Value::Attribute(..) => note(
            spelt.is_some(),
            6,
            format!("{}_{name}", spelt.unwrap_or_default()),
        ),
        Value::Call(_, arguments)
            if value.called() == Some("Decimal")
                && let Some(number) = arguments
                    .first()
                    .and_then(|own| Value::parse(own.value.as_str()?)) =>
        {
            found.extend(of_value(name, &number))
        }
        Value::Call(callee, arguments) => {
            note(
                true,
                1,
                syntax::snake_case(callee.last_name().unwrap_or(name)),
            );
            for argument in arguments {
                let keyword = argument.keyword.as_deref().and_then(wording::identifier);
                // A lone argument, as that of `Decimal`, is the value itself.
                let Some(name) = keyword.or((arguments.len() == 1).then(|| name.into())) else {
                    continue;
                };
                let inner = of_value(&name, &argument.value);
                found.extend(
                    inner
                        .into_iter()
                        .map(|(weight, words)| (weight.saturating_sub(1), words)),
                );
            }
        }
        _ => {}
    }
    found
}

fn of_items(name: &str, items: &[Value]) -> Vec<(u32, String)> {
    let mut found = Vec::new();
    let mut note =
        |holds: bool, weight: u32, words: String| found.extend(holds.then_some((weight, words)));
    let is_plural = name.len() > 3 && name.ends_with('s') && !name.ends_with("ss");
    let rows = Vec::from_iter(items.iter().filter_map(Value::items));
    let width_of = |row: &Value| {
        row.items().map(Vec::len).or(row
            .as_str()
            .map(str::len)
            .filter(|_| vocabulary::is_grid(name)))
    };
    let width = items.first().and_then(width_of);
    let is_grid = !is_plural && items.iter().all(|row| width_of(row) == width);
    let (count, width) = (
        wording::number(items.len() as f64),
        width.and_then(|width| wording::number(width as f64)),
    );
    let cells = rows.iter().flat_map(|row| row.iter()).chain(items);
    let numbers = Vec::from_iter(cells.filter_map(Value::as_number));
    let within = |adjective: &str| {
        if is_plural {
            format!("{adjective}_{name}")
        } else {
            format!("{adjective}_values_in_{name}")
        }
    };
    match (count, width.filter(|_| is_grid)) {
        (Some(count), Some(width)) => note(true, 4, format!("{count}_by_{width}_{name}")),
        _ if items.len() == 1 => note(true, 5, format!("single_item_in_{name}")),
        (Some(count), _) => note(
            true,
            2,
            if is_plural {
                format!("{count}_{name}")
            } else {
                format!("{count}_items_in_{name}")
            },
        ),
        _ => {}
    }
    let is_uniform = items.len() > 1 && items.iter().all(|item| *item == items[0]);
    note(is_uniform, 5, within("identical"));
    note(
        !is_uniform
            && items
                .iter()
                .enumerate()
                .any(|(index, item)| items[..index].contains(item)),
        3,
        within("repeated"),
    );
    note(
        numbers.iter().any(|number| *number < 0.0),
        4,
        within("negative"),
    );
    note(numbers.contains(&0.0), 2, format!("zero_in_{name}"));
    note(items.contains(&Value::None), 5, format!("none_in_{name}"));
    if numbers.len() == items.len() && rows.is_empty() && items.len() > 2 {
        note(
            numbers.is_sorted_by(|a, b| a < b),
            3,
            format!("ascending_{name}"),
        );
        note(
            numbers.is_sorted_by(|a, b| a > b),
            3,
            format!("descending_{name}"),
        );
        note(
            !numbers.is_sorted() && !numbers.iter().rev().is_sorted(),
            2,
            format!("unsorted_{name}"),
        );
    }
    found
}
