//! Reads the task files of ULT, TestEval and HumanEvalFix.

use std::collections::HashMap;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::de::IgnoredAny;
use serde_json::{Deserializer, Value};

use super::livecodebench;
use super::prelude::with_prelude;
use super::task::Task;
use crate::error::Problem;

pub fn read_tasks(path: &Path) -> Result<Vec<Task>> {
    if livecodebench::is_at(path) {
        return livecodebench::read(path);
    }
    let name = path.display();
    let bytes = std::fs::read(path).context(Problem::misuse(
        format!("cannot read {name}"),
        "give the path of a task file",
    ))?;
    parse(&bytes).context(Problem::misuse(
        format!("{name} is not a valid task file"),
        "give JSON Lines or a JSON array of objects, each with `task_id`, `func_name` and `code` \
         (ULT), or `task_num`, `func_name` and `python_solution` (TestEval), or HumanEvalFix as it \
         is published",
    ))
}

fn parse(bytes: &[u8]) -> Result<Vec<Task>> {
    // `decode` follows a byte order mark, which covers what Windows editors save.
    let (text, _, malformed) = encoding_rs::UTF_8.decode(bytes);
    if malformed {
        let line = text.lines().take_while(|line| !line.contains('\u{fffd}'));
        bail!("line {}: the text is not UTF-8", line.count() + 1);
    }
    let mut first_lines = HashMap::new();
    let mut tasks = Vec::new();
    for (line, record) in records(&text)? {
        let task = task(&record).with_context(|| format!("line {line}"))?;
        if let Some(first) = first_lines.insert(task.id.clone(), line) {
            bail!("line {line}: the id {:?} is taken by line {first}", task.id);
        }
        tasks.push(task);
    }
    ensure!(!tasks.is_empty(), "it holds no task");
    Ok(tasks)
}

/// The values of a JSON array or of JSON Lines, each with the line on which it starts. The content
/// decides which it is, because ULT-Lite is published as an array in a `.jsonl` file.
fn records(text: &str) -> Result<Vec<(usize, Value)>> {
    let (mut rest, separators): (_, &[char]) = match text.trim_start().strip_prefix('[') {
        Some(elements) => {
            serde_json::from_str::<IgnoredAny>(text)?;
            (elements, &[',', ']'])
        }
        None => (text, &[]),
    };
    let (mut line, mut counted) = (1, 0);
    let mut records = Vec::new();
    loop {
        rest = rest.trim_start_matches(|c: char| c.is_whitespace() || separators.contains(&c));
        let start = text.len() - rest.len();
        line += text[counted..start].matches('\n').count();
        counted = start;
        let mut values = Deserializer::from_str(rest).into_iter();
        let Some(value) = values.next() else {
            return Ok(records);
        };
        let value = value.map_err(|error| {
            // Its own position counts from the start of the record, which would mislead.
            let position = format!(" at line {} column {}", error.line(), error.column());
            anyhow!("line {line}: {}", error.to_string().replace(&position, ""))
        })?;
        records.push((line, value));
        rest = &rest[values.byte_offset()..];
    }
}

fn task(record: &Value) -> Result<Task> {
    ensure!(record.is_object(), "expected an object");
    if record["buggy_solution"].is_string() {
        let start = text_field(record, "prompt")?;
        let module = |key| text_field(record, key).map(|body| format!("{start}{body}"));
        return Ok(Task {
            id: id_field(record, "task_id")?,
            target: text_field(record, "entry_point")?.to_owned(),
            module: module("canonical_solution")?,
            buggy_modules: vec![module("buggy_solution")?],
        });
    }
    let function = text_field(record, "func_name")?;
    let buggy = buggy_variants(record)?.into_iter();
    Ok(
        if record["code"].is_null() && record["module"].is_string() {
            // As `testdecision dataset` writes them: whole, so that their lines keep their numbers.
            Task {
                id: id_field(record, "task_id")?,
                target: function.to_owned(),
                module: text_field(record, "module")?.to_owned(),
                buggy_modules: buggy.map(str::to_owned).collect(),
            }
        } else if record["python_solution"].is_null() {
            Task {
                id: id_field(record, "task_id")?,
                target: function.to_owned(),
                module: with_prelude(text_field(record, "code")?),
                buggy_modules: buggy.map(with_prelude).collect(),
            }
        } else {
            Task {
                id: id_field(record, "task_num")?,
                target: format!("Solution.{function}"),
                module: text_field(record, "python_solution")?.to_owned(),
                buggy_modules: buggy.map(str::to_owned).collect(),
            }
        },
    )
}

fn text_field<'a>(record: &'a Value, key: &str) -> Result<&'a str> {
    match &record[key] {
        Value::String(text) if text.trim().is_empty() => bail!("`{key}` is empty"),
        Value::String(text) => Ok(text),
        Value::Null => bail!("`{key}` is missing"),
        _ => bail!("`{key}` is not a string"),
    }
}

fn id_field(record: &Value, key: &str) -> Result<String> {
    match &record[key] {
        // A data frame writes 4 as 4.0, which `f64` prints as 4 again.
        Value::Number(number) => Ok(match number.as_f64() {
            Some(float) if number.is_f64() => float.to_string(),
            _ => number.to_string(),
        }),
        _ => text_field(record, key).map(str::to_owned),
    }
}

fn buggy_variants(record: &Value) -> Result<Vec<&str>> {
    let variants = match &record["buggy_code"] {
        Value::Null => &[],
        Value::Array(variants) => variants.as_slice(),
        one => std::slice::from_ref(one),
    };
    let mut texts: Vec<&str> = variants
        .iter()
        .map(Value::as_str)
        .collect::<Option<_>>()
        .context("`buggy_code` is neither a string nor a list of strings")?;
    // An empty module would fail every test, and so count as a detected bug.
    texts.retain(|text| !text.trim().is_empty());
    Ok(texts)
}

#[cfg(test)]
mod tests {
    use super::*;

    const ULT: &str = r#"{"task_id": "a", "func_name": "f", "code": "def f(): return os.sep"}"#;
    const TEST_EVAL: &str =
        r#"{"task_num": 4, "func_name": "g", "python_solution": "S", "buggy_code": ["T", ""]}"#;

    fn error(text: &str) -> String {
        format!("{:#}", parse(text.as_bytes()).unwrap_err())
    }

    #[test]
    fn both_formats_read_alike_in_every_container() {
        let expected = [
            Task {
                id: "a".into(),
                target: "f".into(),
                module: "import os\n\n\ndef f(): return os.sep\n".into(),
                buggy_modules: vec![],
            },
            Task {
                id: "4".into(),
                target: "Solution.g".into(),
                module: "S".into(),
                buggy_modules: vec!["T".into()],
            },
        ];
        for text in [
            format!("{ULT}\n{TEST_EVAL}"),
            format!("{ULT}\n{}", TEST_EVAL.replace('4', "4.0")),
            format!("\u{feff}{ULT}\r\n\r\n{TEST_EVAL}\r\n"),
            format!("\u{feff} [\r\n  {ULT},\r\n  {TEST_EVAL}\r\n]\r\n"),
        ] {
            assert_eq!(parse(text.as_bytes()).unwrap(), expected, "{text}");
        }
    }

    #[test]
    fn both_solutions_of_humanevalfix_follow_its_prompt() {
        let record = r#"{"task_id": "Python/0", "entry_point": "f", "prompt": "def f():\n",
            "canonical_solution": "  return 1\n", "buggy_solution": "  return 2\n"}"#;
        let task = parse(record.as_bytes()).unwrap().remove(0);
        assert_eq!(task.module, "def f():\n  return 1\n");
        assert_eq!(task.buggy_modules, ["def f():\n  return 2\n"]);
    }

    #[test]
    fn errors_name_the_line() {
        let no_code = r#"{"task_id": 2, "func_name": "f"}"#;
        assert_eq!(
            error(&format!("{ULT}\n\n{no_code}")),
            "line 3: `code` is missing"
        );
        assert_eq!(
            error(&format!("[\n{ULT},\n{no_code}\n]")),
            "line 3: `code` is missing"
        );
        assert_eq!(
            error(&format!("{ULT}\n{{\"task_id\": ")),
            "line 2: EOF while parsing a value"
        );
        assert_eq!(
            error(&format!("[{ULT}\n{ULT}]")),
            "expected `,` or `]` at line 2 column 1"
        );
        assert_eq!(
            error(&format!("{ULT}\n{ULT}")),
            "line 2: the id \"a\" is taken by line 1"
        );
        assert_eq!(
            parse(b"\n\"caf\xe9\"").unwrap_err().to_string(),
            "line 2: the text is not UTF-8"
        );
    }

    #[test]
    fn a_file_without_tasks_is_refused() {
        assert_eq!(error("\n"), "it holds no task");
        assert_eq!(error("[]"), "it holds no task");
    }
}
