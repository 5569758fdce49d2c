//! Finding one test in a file by the name that pytest gives it, and cutting it out.

use ruff_python_ast::{Expr, Stmt, StmtFunctionDef};
use ruff_text_size::{Ranged, TextRange, TextSize};
use sha2::{Digest, Sha256};

use crate::python::outline::{OuterFixtures, Outline};
use crate::python::{Module, additions, syntax};

struct Found<'a> {
    def: &'a StmtFunctionDef,
    /// With the number of rows in its table.
    row: Option<(&'a Expr, usize)>,
}

/// `name` is such as `TestCart::test_total[empty]`.
fn find<'a>(module: &'a Module, name: &str) -> Option<Found<'a>> {
    let (path, id) = match name.split_once('[') {
        Some((path, id)) => (path, id.strip_suffix(']')),
        None => (name, None),
    };
    let (mut body, mut parts) = (&module.body[..], Vec::from_iter(path.split("::")));
    let function = parts.pop()?;
    for part in parts {
        let mut classes = body.iter().filter_map(Stmt::as_class_def_stmt);
        body = &classes.find(|class| class.name.as_str() == part)?.body;
    }
    let def = syntax::function_in(body, function)?;
    let (Some(id), Some((columns, rows))) = (id, table(def)) else {
        return Some(Found { def, row: None });
    };
    let ids = Vec::from_iter(rows.iter().map(|row| id_of(module, row, columns)));
    match ids.iter().position(|own| own.as_deref() == Some(id)) {
        Some(index) => Some(Found {
            def,
            row: Some((&rows[index], rows.len())),
        }),
        // pytest makes up the id of such a row, so the function as a whole stands for it.
        None => ids.contains(&None).then_some(Found { def, row: None }),
    }
}

/// The number of columns and the rows, if one plain `parametrize` gives a test all its ids.
fn table(def: &StmtFunctionDef) -> Option<(usize, &[Expr])> {
    let calls = def
        .decorator_list
        .iter()
        .map(|decorator| &decorator.expression);
    let mut tables = calls.filter(|call| syntax::last_name(call) == Some("parametrize"));
    let arguments = &tables.next()?.as_call_expr()?.arguments;
    match &*arguments.args {
        [names, rows] if arguments.keywords.is_empty() && tables.next().is_none() => {
            Some((syntax::column_names(names)?.len(), syntax::items(rows)?))
        }
        _ => None,
    }
}

fn id_of(module: &Module, row: &Expr, columns: usize) -> Option<String> {
    if let Some(id) = row
        .as_call_expr()
        .and_then(|call| call.arguments.find_keyword("id"))
    {
        return syntax::string(&id.value)
            .filter(|id| id.is_ascii())
            .map(str::to_owned);
    }
    let cell = |cell: &Expr| match cell {
        Expr::StringLiteral(_) => syntax::string(cell)
            .filter(|text| text.chars().all(|c| matches!(c, ' '..='~') && c != '\\'))
            .map(str::to_owned),
        Expr::NumberLiteral(_)
        | Expr::BooleanLiteral(_)
        | Expr::NoneLiteral(_)
        | Expr::UnaryOp(_) => Some(module.source(cell).to_owned()),
        _ => None,
    };
    let cells: Option<Vec<String>> = syntax::cells(row, columns)?.iter().map(cell).collect();
    Some(cells?.join("-"))
}

/// Stands for what the test does, whatever its name and its layout. `None` if it is not there.
pub fn digest(module: &Module, name: &str) -> Option<String> {
    let Found { def, row } = find(module, name)?;
    let body = TextRange::new(def.name.end(), def.end());
    let text = [
        row.map_or("", |(row, _)| module.source(row)),
        module.source(body),
    ]
    .concat();
    let plain = text
        .replace('\'', "\"")
        .replace(|c: char| c.is_whitespace() || c == ',', "");
    Some(hex::encode(&Sha256::digest(plain)[..6]))
}

/// `content` without these tests, and without what only they needed. All that `original` has stays.
/// `None` if a new file has no test left.
pub fn without(content: &str, names: &[&str], original: Option<&str>) -> Option<String> {
    let Ok(module) = Module::parse(content) else {
        return Some(content.to_owned());
    };
    let cut = names.iter().fold(module.text.clone(), |text, name| {
        cut(&text, name).unwrap_or(text)
    });
    if cut == module.text {
        return Some(content.to_owned());
    }
    let tidied = tidied(&module, &cut);
    let keeps_original = |text: &String| {
        original.is_none_or(|old| additions::only_adds(old.as_bytes(), text).is_ok())
    };
    let text = match (tidied, original) {
        (None, None) => return None,
        (tidied, _) => tidied.filter(keeps_original).unwrap_or(cut),
    };
    Some(if content.contains("\r\n") {
        text.replace('\n', "\r\n")
    } else {
        text
    })
}

fn cut(text: &str, name: &str) -> Option<String> {
    let module = Module::parse(text).ok()?;
    let Found { def, row } = find(&module, name)?;
    let text = &module.text;
    let (range, filler) = match row.filter(|(_, count)| *count > 1) {
        Some((row, _)) => {
            let has_comma = text[row.end().to_usize()..].starts_with(',');
            (
                row.range().add_end(TextSize::from(u32::from(has_comma))),
                "",
            )
        }
        // A class needs a body.
        None => (
            module.with_comments(def),
            if is_alone_in_class(&module, def) {
                "pass"
            } else {
                ""
            },
        ),
    };
    let (before, after) = (
        &text[..range.start().to_usize()],
        &text[range.end().to_usize()..],
    );
    Some(match filler {
        "" if before.trim().is_empty() => after.trim_start().to_owned(),
        "" => format!("{}{after}", before.trim_end()),
        _ => format!("{before}{}{filler}{after}", module.lead(def.start())),
    })
}

fn is_alone_in_class(module: &Module, def: &StmtFunctionDef) -> bool {
    let mut classes = syntax::statements(&module.body)
        .into_iter()
        .filter_map(Stmt::as_class_def_stmt);
    classes.any(|class| matches!(&class.body[..], [only] if only.range() == def.range()))
}

/// `None` if `cut` has no test. Whole tests are cut from `module` itself, since only that shows
/// which fixtures they alone used.
fn tidied(module: &Module, cut: &str) -> Option<String> {
    let (outer, after) = (OuterFixtures::new(), Module::parse(cut).ok()?);
    let left = Outline::of(&after, &outer);
    let names = Vec::from_iter(left.tests());
    if names.is_empty() {
        return None;
    }
    let kept = Outline::of(module, &outer).keeping(&names);
    // `keeping` knows nothing of rows, so each function's text is taken from `cut`.
    let with_rows = names.iter().fold(kept, |text, name| {
        let [old, new] =
            [module, &after].map(|module| Some(module.source(find(module, name)?.def)));
        old.zip(new)
            .map_or(text.clone(), |(old, new)| text.replacen(old, new, 1))
    });
    Some(with_rows)
}

#[cfg(test)]
mod tests {
    use super::*;

    const FILE: &str = r#"import math

import pytest

from shop import fee, total


@pytest.mark.parametrize(
    ("price", "expected"),
    [
        pytest.param(0, 1, id="free"),
        (-2, "none"),
    ],
)
def test_fee(price, expected):
    assert fee(price) == expected


class TestTotal:
    def test_nan(self):
        assert math.isnan(total(math.nan))
"#;

    #[test]
    fn a_test_goes_with_what_only_it_needed() {
        let left = without(FILE, &["TestTotal::test_nan", "test_fee[-2-none]"], None).unwrap();
        insta::assert_snapshot!(left, @r#"
        import pytest

        from shop import fee


        @pytest.mark.parametrize(
            ("price", "expected"),
            [
                pytest.param(0, 1, id="free"),
            ],
        )
        def test_fee(price, expected):
            assert fee(price) == expected
        "#);
        assert_eq!(without(&left, &["test_fee[free]"], None), None);
        assert_eq!(without(FILE, &["test_fee[other]"], None).unwrap(), FILE);
    }

    #[test]
    fn a_file_that_was_there_loses_none_of_its_lines() {
        let old = "import os\n\n\ndef test_a():\n    assert 1\n";
        let new = format!("{old}\n\ndef test_b():\n    assert os.sep\n");
        assert_eq!(without(&new, &["test_b"], Some(old)).unwrap(), old);
    }

    #[test]
    fn only_a_change_of_what_a_test_does_is_an_edit() {
        let of = |text: &str, name| digest(&Module::parse(text).unwrap(), name);
        let first = of(FILE, "test_fee[free]").unwrap();
        let same = FILE
            .replace("test_fee", "test_cost")
            .replace('"', "'")
            .replace("-2", "-3");
        assert_eq!(of(&same, "test_cost[free]").unwrap(), first);
        assert_ne!(
            of(&FILE.replace("0, 1", "0, 2"), "test_fee[free]").unwrap(),
            first
        );
        assert_eq!(of(&FILE.replace("free", "gift"), "test_fee[free]"), None);
    }
}
