//! A finding's message.

use crate::sandbox::comparison::{Difference, DifferenceKind};

const MAX_QUOTE: usize = 200;

pub fn quote(code: impl ToString) -> String {
    let code = code
        .to_string()
        .replace(['\n', '\r'], " ")
        .replace('`', r"\x60");
    let end = code.floor_char_boundary(MAX_QUOTE);
    format!(
        "`{}{}`",
        &code[..end],
        if end < code.len() { "…" } else { "" }
    )
}

pub fn shown(expected: &str) -> String {
    let exact = expected
        .strip_prefix("pytest.approx(")
        .and_then(|rest| rest.strip_suffix(')'));
    quote(exact.unwrap_or(expected))
}

/// Two long values without the start and the end that they share, which would hide the difference.
pub fn contrasted(first: &str, second: &str) -> (String, String) {
    const CONTEXT: usize = 20;
    if first.len().min(second.len()) <= 3 * CONTEXT {
        return (shown(first), shown(second));
    }
    let [first, second] = [first, second].map(|text| Vec::from_iter(text.chars()));
    let start = first
        .iter()
        .zip(&second)
        .take_while(|(a, b)| a == b)
        .count();
    let end = first[start..]
        .iter()
        .rev()
        .zip(second[start..].iter().rev())
        .take_while(|(a, b)| a == b)
        .count();
    let (start, end) = (start.saturating_sub(CONTEXT), end.saturating_sub(CONTEXT));
    let mark = |cut: usize| if cut > 0 { "…" } else { "" };
    let middle = |text: &[char]| {
        quote(format!(
            "{}{}{}",
            mark(start),
            String::from_iter(&text[start..text.len() - end]),
            mark(end)
        ))
    };
    (middle(&first), middle(&second))
}

/// What was run, what the base did, and what the head does.
pub fn describe(difference: &Difference) -> String {
    let Difference {
        before,
        after,
        error,
        ..
    } = difference;
    let with_message = |kind: &str| match error.as_str() {
        "" => quote(kind),
        message => quote(format!("{kind}: {message}")),
    };
    let giving = |verb: &str, value: &str, otherwise: &str| match value {
        "" => otherwise.to_owned(),
        value => format!("{verb} {}", quote(value)),
    };
    let (was, now) = contrasted(before, after);
    let change = match difference.kind {
        DifferenceKind::NowRaises => {
            let was = giving("gave", before, "worked");
            format!("{was}, now raises {}", with_message(after))
        }
        DifferenceKind::NoLongerRaises => {
            let now = giving("gives", after, "works");
            format!("raised {}, now {now}", with_message(before))
        }
        DifferenceKind::OtherError => format!("raised {was}, now raises {}", with_message(after)),
        DifferenceKind::Output => format!("printed {was}, now prints {now}"),
        DifferenceKind::Warning => format!("gave the warnings {was}, now gives {now}"),
        DifferenceKind::Value | DifferenceKind::State | DifferenceKind::Order => {
            format!("gave {was}, now gives {now}")
        }
    };
    format!("{} {change}", subject(difference))
}

/// All of the code if it fits on a line. The reproducer has the rest.
fn subject(difference: &Difference) -> String {
    let expression = &difference.expression;
    let mut steps = difference.set_up.clone();
    steps.extend((!expression.is_empty()).then(|| expression.clone()));
    match steps.join("; ") {
        code if code.len() <= MAX_QUOTE && !code.contains('\n') => quote(code),
        _ if expression.is_empty() => "the reproducer".to_owned(),
        _ => format!("in the reproducer, {}", quote(expression)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn long_values_are_cut_down_to_where_they_differ() {
        let around = |middle: &str, count: usize| format!("{0}{middle}{0}", "é".repeat(count));
        let cut = |middle: &str| format!("`…{}…`", around(middle, 20));
        assert_eq!(
            contrasted(&around("old", 300), &around("new", 300)),
            (cut("old"), cut("new"))
        );
        assert_eq!(contrasted("1", "2"), ("`1`".into(), "`2`".into()));
    }

    #[test]
    fn a_short_program_is_quoted_whole_and_a_long_one_by_its_last_expression() {
        let mut difference = Difference {
            kind: DifferenceKind::NowRaises,
            set_up: vec!["cart = Cart()".into()],
            expression: "cart.total()".into(),
            before: "0".into(),
            after: "ValueError".into(),
            error: "`empty`".into(),
            ..Difference::default()
        };
        assert_eq!(
            describe(&difference),
            r"`cart = Cart(); cart.total()` gave `0`, now raises `ValueError: \x60empty\x60`"
        );
        difference.set_up.push("def f():\n    pass".into());
        assert!(describe(&difference).starts_with("in the reproducer, `cart.total()` gave"));
    }
}
