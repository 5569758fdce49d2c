//! One observed test as source: arrange, act, assert.

use std::collections::BTreeSet;

use crate::extend::draft::{self, Staged};
use crate::greedy::Checked;
use crate::propose::Scenario;
use crate::python::{Import, Value, string_literal, syntax};
use crate::sandbox::protocol::{Check, Consumption, Observation, Relation};

/// A longer argument is easier to read under its own name.
const MAX_INLINE: usize = 44;
/// Up to here, the call and its expected value share a line.
pub const MAX_ONE_LINE: usize = 73;

pub struct Case<'a> {
    /// With only the variables that help the reader.
    pub scenario: Scenario,
    /// Each argument of the call, by its parameter's name.
    pub arguments: Vec<(Option<&'a str>, Value)>,
    pub seen: &'a Observation,
    pub checked: &'a Checked,
    pub local_imports: Vec<Import>,
}

impl<'a> Case<'a> {
    pub fn new(staged: &'a Staged, seen: &'a Observation, checked: &'a Checked) -> Self {
        let subjects = Vec::from_iter(
            seen.checks
                .iter()
                .filter_map(|check| Value::parse(&check.subject)),
        );
        let asserted: BTreeSet<&str> = subjects.iter().flat_map(Value::names).collect();
        let receiver = match &staged.scenario.call {
            Value::Call(callee, _) => callee.names(),
            other => other.names(),
        };
        let mut scenario = staged.scenario.clone();
        scenario.inline(|name, value| {
            !asserted.contains(name)
                && !receiver.contains(name)
                && value.to_string().len() <= MAX_INLINE
        });
        let mut flat = staged.scenario.clone();
        flat.inline(|name, _| !receiver.contains(name));
        let arguments = match flat.call {
            Value::Call(_, arguments) => staged
                .parameters
                .iter()
                .map(Option::as_deref)
                .zip(arguments.into_iter().map(|argument| argument.value))
                .collect(),
            _ => Vec::new(),
        };
        Self {
            scenario,
            arguments,
            seen,
            checked,
            local_imports: Vec::new(),
        }
    }

    /// The check on the result, if that is all that the test asserts.
    pub fn sole_check(&self) -> Option<&'a Check> {
        let seen = self.seen;
        match &seen.checks[..] {
            [check]
                if check.subject == "result" && seen.warns.is_none() && seen.printed.is_empty() =>
            {
                Some(check)
            }
            _ => None,
        }
    }

    pub fn imports(&self) -> BTreeSet<Import> {
        let seen = self.seen;
        let mut imports = BTreeSet::from_iter(
            self.scenario
                .imports()
                .into_iter()
                .cloned()
                .chain(draft::imports_of(seen)),
        );
        if seen.raises.is_some()
            || seen.warns.is_some()
            || seen
                .checks
                .iter()
                .any(|check| check.expected.contains("pytest."))
        {
            imports.insert(Import::module("pytest"));
        }
        match seen.consumption {
            Consumption::Await | Consumption::AsyncList => {
                imports.extend([Import::module("asyncio")])
            }
            Consumption::First => imports.extend([Import::from("itertools", "islice")]),
            Consumption::Plain | Consumption::List => {}
        }
        imports
    }

    pub fn fixtures(&self) -> BTreeSet<String> {
        let mut fixtures = BTreeSet::from_iter(self.scenario.fixtures());
        fixtures.extend(
            ["monkeypatch", "tmp_path"]
                .iter()
                .filter(|_| self.seen.needs_scratch)
                .map(ToString::to_string),
        );
        fixtures.extend((!self.seen.printed.is_empty()).then(|| "capsys".to_owned()));
        fixtures
    }

    /// The expression for the result of `call`.
    pub fn consumed(&self, call: &Value) -> String {
        match self.seen.consumption {
            Consumption::Plain => call.to_string(),
            Consumption::Await => format!("asyncio.run({call})"),
            Consumption::List => format!("list({call})"),
            Consumption::First => format!("list(islice({call}, 5))"),
            Consumption::AsyncList => "asyncio.run(collect())".into(),
        }
    }

    pub fn source(&self, name: &str) -> String {
        let fixtures = Vec::from_iter(self.fixtures()).join(", ");
        let imports = Vec::from_iter(self.local_imports.iter().map(ToString::to_string));
        let (act, assert) = self.act_and_assert();
        let paragraphs = [imports, self.arrange(), act, assert]
            .into_iter()
            .filter(|lines| !lines.is_empty());
        let body = Vec::from_iter(paragraphs.map(|lines| indented(&lines.join("\n"))));
        format!("def {name}({fixtures}):\n{}", body.join("\n\n"))
    }

    pub fn arrange(&self) -> Vec<String> {
        let mut lines = Vec::from_iter(
            self.seen
                .needs_scratch
                .then(|| "monkeypatch.chdir(tmp_path)".to_owned()),
        );
        lines.extend(self.scenario.setup.iter().map(ToString::to_string));
        if !self.seen.printed.is_empty()
            && self
                .scenario
                .setup
                .iter()
                .any(|step| step.value().is_none_or(|value| !value.is_literal()))
        {
            lines.push("capsys.readouterr()".into());
        }
        if self.seen.consumption == Consumption::AsyncList {
            lines.push(format!(
                "async def collect():\n    return [item async for item in {}]",
                self.scenario.call
            ));
        }
        lines
    }

    fn act_and_assert(&self) -> (Vec<String>, Vec<String>) {
        let (seen, call) = (self.seen, self.consumed(&self.scenario.call));
        if let Some(check) = self
            .sole_check()
            .filter(|check| call.len() + check.expected.len() <= MAX_ONE_LINE)
        {
            return (
                Vec::new(),
                vec![assertion(
                    &self.operand(call),
                    check.relation,
                    &check.expected,
                )],
            );
        }
        let uses_result = seen.checks.iter().any(|check| {
            Value::parse(&check.subject).is_some_and(|subject| subject.names().contains("result"))
        });
        let mut act = match &self.scenario.call {
            _ if uses_result => format!("result = {call}"),
            Value::Call(callee, arguments)
                if **callee == Value::name("setattr")
                    && arguments.len() == 3
                    && arguments[1]
                        .value
                        .as_str()
                        .is_some_and(syntax::is_identifier) =>
            {
                format!(
                    "{}.{} = {}",
                    arguments[0].value,
                    arguments[1].value.as_str().unwrap_or_default(),
                    arguments[2].value
                )
            }
            Value::Call(..) => call,
            _ => format!("_ = {call}"),
        };
        if let Some(error) = &seen.raises {
            let message = if seen.message.is_empty() {
                String::new()
            } else {
                format!(", match={}", pattern(&seen.message))
            };
            act = format!("with pytest.raises({error}{message}):\n    {act}");
        }
        if let Some(warning) = &seen.warns {
            act = format!("with pytest.warns({warning}):\n{}", indented(&act));
        }
        let mut assert = Vec::from_iter(
            seen.checks
                .iter()
                .map(|check| assertion(&check.subject, check.relation, &check.expected)),
        );
        if !seen.printed.is_empty() {
            assert.push(output_assertion(&seen.printed));
        }
        (vec![act], assert)
    }

    /// Without parentheses, `a == b` would chain with the assertion's own comparison.
    fn operand(&self, call: String) -> String {
        if matches!(self.scenario.call, Value::Code { .. }) && !call.ends_with(']') {
            format!("({call})")
        } else {
            call
        }
    }
}

pub fn assertion(subject: &str, relation: Relation, expected: &str) -> String {
    match relation {
        Relation::Equals => format!("assert {subject} == {expected}"),
        Relation::Is => format!("assert {subject} is {expected}"),
        Relation::Instance => format!("assert isinstance({subject}, {expected})"),
    }
}

fn output_assertion(printed: &str) -> String {
    let is_plain = printed.ends_with('\n')
        && printed
            .chars()
            .all(|letter| matches!(letter, ' '..='~' | '\n' | '\t'));
    match Vec::from_iter(printed.lines().map(Value::text)) {
        lines if is_plain && lines.len() > 1 && printed.len() > MAX_INLINE => format!(
            "assert capsys.readouterr().out.splitlines() == {}",
            Value::List(lines)
        ),
        _ => format!(
            "assert capsys.readouterr().out == {}",
            string_literal(printed)
        ),
    }
}

pub fn indented(text: &str) -> String {
    format!("    {}", text.replace('\n', "\n    "))
}

/// A literal for a regular expression that finds exactly this message.
fn pattern(message: &str) -> String {
    let message = message.trim_end_matches(['.', ':', ',', ';', ' ']);
    let escape = |letter: char| {
        r"\.^$*+?()[]{}|"
            .contains(letter)
            .then_some('\\')
            .into_iter()
            .chain([letter])
    };
    let escaped: String = message.chars().flat_map(escape).collect();
    if escaped.contains('\\')
        && !escaped.contains('"')
        && escaped.chars().all(|letter| matches!(letter, ' '..='~'))
    {
        format!("r\"{escaped}\"")
    } else {
        string_literal(&escaped)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_is_matched_as_text() {
        assert_eq!(pattern("must be positive."), r#""must be positive""#);
        assert_eq!(pattern(r"f(x) is 1.5\"), r#"r"f\(x\) is 1\.5\\""#);
        assert_eq!(pattern("\"a\" or 'b'?"), r#""\"a\" or 'b'\\?""#);
    }
}
