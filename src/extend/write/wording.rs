//! Values and expressions as the words of a test's name. No word is a number, which a reader would
//! take for a serial.

use ruff_python_ast::Expr;

use crate::python::{Value, syntax};

const MAX_WORDS: usize = 3;
const SMALL: [&str; 20] = [
    "zero",
    "one",
    "two",
    "three",
    "four",
    "five",
    "six",
    "seven",
    "eight",
    "nine",
    "ten",
    "eleven",
    "twelve",
    "thirteen",
    "fourteen",
    "fifteen",
    "sixteen",
    "seventeen",
    "eighteen",
    "nineteen",
];
const TENS: [&str; 8] = [
    "twenty", "thirty", "forty", "fifty", "sixty", "seventy", "eighty", "ninety",
];
const MARKS: [(&str, &str); 30] = [
    (" ", "space"),
    ("\n", "newline"),
    ("\t", "tab"),
    ("-", "dash"),
    ("_", "underscore"),
    (".", "dot"),
    (",", "comma"),
    (":", "colon"),
    (";", "semicolon"),
    ("/", "slash"),
    ("\\", "backslash"),
    ("#", "hash"),
    ("*", "star"),
    ("+", "plus"),
    ("=", "equals_sign"),
    ("%", "percent"),
    ("@", "at_sign"),
    ("$", "dollar"),
    ("?", "question_mark"),
    ("!", "exclamation_mark"),
    ("|", "pipe"),
    ("\"", "double_quote"),
    ("'", "quote"),
    ("(", "open_paren"),
    (")", "close_paren"),
    ("[", "open_bracket"),
    ("]", "close_bracket"),
    ("{", "open_brace"),
    ("}", "close_brace"),
    ("&", "ampersand"),
];

/// Only numbers that take a word or two.
pub fn number(number: f64) -> Option<String> {
    let whole = number as usize;
    match whole {
        _ if number < 0.0 => Some(format!("minus_{}", self::number(-number)?)),
        _ if number == 0.5 => Some("half".into()),
        _ if number.fract() != 0.0 => None,
        0..20 => Some(SMALL[whole].into()),
        20..100 if whole.is_multiple_of(10) => Some(TENS[whole / 10 - 2].into()),
        20..100 => Some(format!("{}_{}", TENS[whole / 10 - 2], SMALL[whole % 10])),
        100..1000 if whole.is_multiple_of(100) => Some(format!("{}_hundred", SMALL[whole / 100])),
        1000..20_000 if whole.is_multiple_of(1000) => {
            Some(format!("{}_thousand", SMALL[whole / 1000]))
        }
        _ => None,
    }
}

pub fn text(text: &str) -> Option<String> {
    if text.is_empty() {
        return Some("empty".into());
    }
    let mark = MARKS
        .iter()
        .find(|(mark, _)| *mark == text)
        .map(|(_, name)| (*name).to_owned());
    let words = syntax::words(text);
    let is_wordy = (1..=MAX_WORDS).contains(&words.len())
        && text.len() <= 24
        && text
            .chars()
            .all(|letter| letter.is_ascii_alphanumeric() || " _-:,.!".contains(letter))
        && text.starts_with(char::is_alphabetic)
        && words
            .iter()
            .all(|word| word.starts_with(char::is_alphabetic));
    mark.or(is_wordy.then(|| words.join("_")))
        .or_else(|| number(text.parse().ok()?))
}

/// The start of a text that is too long for [`text`].
pub fn opening(text: &str) -> Option<String> {
    let words = text
        .split_whitespace()
        .map(|word| word.trim_matches(|letter: char| letter.is_ascii_punctuation()));
    let words = Vec::from_iter(
        words
            .take_while(|word| {
                word.len() > 1 && word.chars().all(|letter| letter.is_ascii_alphabetic())
            })
            .take(2),
    );
    (!words.is_empty()).then(|| words.join("_").to_lowercase())
}

pub fn value(value: &Value) -> Option<String> {
    match value {
        Value::None => Some("none".into()),
        Value::Bool(flag) => Some(flag.to_string()),
        Value::Int(_) | Value::Float(_) => number(value.as_number()?),
        Value::Str(string) => text(string),
        Value::Bytes(bytes) => text(std::str::from_utf8(bytes).ok()?),
        Value::Name(name) | Value::Attribute(_, name) => identifier(name),
        _ => (value.is_literal() && value.children().is_empty()).then(|| "empty".into()),
    }
}

/// `list2` is the `second_list`.
pub fn identifier(name: &str) -> Option<String> {
    let words = syntax::words(name);
    let joined = words.join("_");
    let stem = joined
        .trim_end_matches(char::is_numeric)
        .trim_end_matches('_');
    let ordinal = match joined[stem.len()..].trim_start_matches('_') {
        // A constant such as `SHA1` is not the first of several.
        "1" | "2" | "3" if !name.contains(char::is_lowercase) && !name.contains('_') => {
            return Some(joined);
        }
        "1" if stem.len() > 1 => "first_",
        "2" if stem.len() > 1 => "second_",
        "3" if stem.len() > 1 => "third_",
        "" => "",
        _ if joined.ends_with(&format!(
            "_{}",
            &joined[stem.len()..].trim_start_matches('_')
        )) =>
        {
            return None;
        }
        _ => return (!stem.is_empty()).then(|| joined.clone()),
    };
    (!stem.is_empty() && words.len() <= MAX_WORDS + 1).then(|| format!("{ordinal}{stem}"))
}

/// What an expression is about. A short local's name means nothing outside the function.
pub fn noun(expression: &Expr, is_parameter: &dyn Fn(&str) -> bool) -> Option<String> {
    const TRANSPARENT: [&str; 10] = [
        "lower", "upper", "strip", "lstrip", "rstrip", "casefold", "keys", "int", "float", "str",
    ];
    match expression {
        Expr::Name(name) => {
            let is_word =
                |word: &str| word.len() > 2 || ["is", "in", "to", "of", "id"].contains(&word);
            let stem = name.id.trim_end_matches(char::is_numeric);
            identifier(&name.id).filter(|words| {
                is_parameter(&name.id) || (stem.len() > 3 && words.split('_').all(is_word))
            })
        }
        Expr::Attribute(attribute) => identifier(&attribute.attr),
        Expr::Subscript(subscript) => match (
            syntax::string(&subscript.slice),
            subscript.slice.as_number_literal_expr(),
        ) {
            (Some(key), _) => text(key),
            (_, Some(index)) if index.value.as_int().is_some_and(|index| *index == 0) => Some(
                format!("first_of_{}", noun(&subscript.value, is_parameter)?),
            ),
            _ => None,
        },
        Expr::Call(call) => {
            let (first, receiver) = (
                call.arguments.args.first(),
                call.func.as_attribute_expr().map(|method| &*method.value),
            );
            match syntax::last_name(expression)? {
                "get" => text(syntax::string(first?)?),
                "len" => Some(format!("{}_length", noun(first?, is_parameter)?)),
                name if TRANSPARENT.contains(&name) => noun(receiver.or(first)?, is_parameter),
                _ => None,
            }
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_wording_ends_in_a_serial() {
        assert_eq!(number(-25.0).unwrap(), "minus_twenty_five");
        assert_eq!(number(137.0), None);
        assert_eq!(identifier("list_2").unwrap(), "second_list");
        assert_eq!(identifier("x_7"), None);
        assert_eq!(text("2024-01-15"), None);
    }
}
