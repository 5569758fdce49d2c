//! One observed test as source: arrange, act, assert.

use std::collections::BTreeSet;

use crate::extend::draft::{self, Staged};
use crate::greedy::Checked;
use crate::project::AsyncStyle;
use crate::propose::{OPERATORS, Scenario};
use crate::python::{Import, Value, string_literal, syntax};
use crate::sandbox::protocol::{Check, Consumption, Observation, Relation};

/// A longer argument is easier to read under its own name.
const MAX_INLINE: usize = 44;
/// Up to here, the call and its expected value share a line.
pub const MAX_ONE_LINE: usize = 73;
/// How the runner ends the subject that stands for a logged record.
pub const LOGGED: &str = " in caplog.messages";

pub struct Case<'a> {
    /// With only the variables that help the reader.
    pub scenario: Scenario,
    /// Each argument of the call, by its parameter's name.
    pub arguments: Vec<(Option<&'a str>, Value)>,
    pub seen: &'a Observation,
    pub checked: &'a Checked,
    pub local_imports: Vec<Import>,
    /// The test is skipped where one of these is not installed.
    pub optional_modules: BTreeSet<String>,
    async_style: AsyncStyle,
    needs_database: bool,
}

impl<'a> Case<'a> {
    pub fn new(
        staged: &'a Staged,
        seen: &'a Observation,
        checked: &'a Checked,
        async_style: AsyncStyle,
    ) -> Self {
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
            optional_modules: BTreeSet::new(),
            async_style,
            needs_database: staged.needs.database,
        }
    }

    /// The check on the result, if that is all that the test asserts.
    pub fn sole_check(&self) -> Option<&'a Check> {
        let seen = self.seen;
        match &seen.checks[..] {
            [check]
                if check.subject == "result"
                    && seen.warns.is_none()
                    && seen.printed.is_empty()
                    && seen.consumption != Consumption::Enter =>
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
            || !self.optional_modules.is_empty()
            || (self.is_in_loop() && matches!(self.async_style, AsyncStyle::Marked(_)))
            || seen
                .checks
                .iter()
                .any(|check| check.expected.contains("pytest."))
        {
            imports.insert(Import::module("pytest"));
        }
        if self.async_style == AsyncStyle::Plain
            && (self.is_in_loop() || seen.consumption == Consumption::Await)
        {
            imports.insert(Import::module("asyncio"));
        }
        if seen.consumption == Consumption::First {
            imports.insert(Import::from("itertools", "islice"));
        }
        imports
    }

    /// Whether its statements stand in a coroutine.
    pub fn is_in_loop(&self) -> bool {
        match self.seen.consumption {
            Consumption::AsyncList => true,
            Consumption::Await if self.async_style != AsyncStyle::Plain => true,
            _ => self.seen.needs_loop,
        }
    }

    pub fn fixtures(&self) -> BTreeSet<String> {
        let mut fixtures = BTreeSet::from_iter(self.scenario.fixtures());
        fixtures.extend(
            ["monkeypatch", "tmp_path"]
                .iter()
                .filter(|_| self.seen.needs_scratch)
                .map(ToString::to_string),
        );
        fixtures.extend(has_logged(self.seen).then(|| "caplog".to_owned()));
        fixtures.extend(self.needs_database.then(|| "db".to_owned()));
        fixtures.extend((!self.seen.printed.is_empty()).then(|| "capsys".to_owned()));
        fixtures
    }

    /// The expression for the result of `call`.
    pub fn consumed(&self, call: &Value) -> String {
        match self.seen.consumption {
            Consumption::Plain | Consumption::Enter => call.to_string(),
            Consumption::Await if self.is_in_loop() => format!("await {call}"),
            Consumption::Await => format!("asyncio.run({call})"),
            Consumption::List => format!("list({call})"),
            Consumption::First => format!("list(islice({call}, 5))"),
            Consumption::AsyncList => format!("[item async for item in {call}]"),
        }
    }

    pub fn source(&self, name: &str) -> String {
        let imports = Vec::from_iter(self.local_imports.iter().map(ToString::to_string));
        let (act, assert) = self.act_and_assert();
        let paragraphs = [imports, self.arrange(), act, assert].map(|lines| lines.join("\n"));
        self.function(
            name,
            &Vec::from_iter(self.fixtures()).join(", "),
            &paragraphs,
        )
    }

    /// A test function around paragraphs of statements, async in the project's way if it must be.
    pub fn function(&self, name: &str, parameters: &str, paragraphs: &[String]) -> String {
        let filled = paragraphs.iter().filter(|text| !text.is_empty());
        let body = Vec::from_iter(filled.map(|text| indented(text))).join("\n\n");
        let head = format!("def {name}({parameters}):");
        match self.async_style {
            _ if !self.is_in_loop() => format!("{head}\n{body}"),
            AsyncStyle::Automatic => format!("async {head}\n{body}"),
            AsyncStyle::Marked(mark) => format!("@pytest.mark.{mark}\nasync {head}\n{body}"),
            AsyncStyle::Plain => format!(
                "{head}\n    async def scenario():\n{}\n\n    asyncio.run(scenario())",
                indented(&body)
            ),
        }
    }

    pub fn arrange(&self) -> Vec<String> {
        let skips = self
            .optional_modules
            .iter()
            .map(|module| format!("pytest.importorskip({})", string_literal(module)));
        let scratch = self
            .seen
            .needs_scratch
            .then(|| "monkeypatch.chdir(tmp_path)".to_owned());
        let mut lines = Vec::from_iter(skips.chain(scratch));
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
        lines
    }

    fn act_and_assert(&self) -> (Vec<String>, Vec<String>) {
        let (seen, call) = (self.seen, self.consumed(&self.scenario.call));
        if let Some((name, statement)) = self.in_place().filter(|_| seen.raises.is_none()) {
            let own = seen
                .checks
                .iter()
                .filter(|check| syntax::has_word(&check.subject, "result"));
            let assert = own.map(|check| {
                assertion(
                    &syntax::renamed(&check.subject, "result", name),
                    check.relation,
                    &check.expected,
                )
            });
            return (vec![expecting(seen, statement)], assert.collect());
        }
        if let Some(claim) = self.equality() {
            return (Vec::new(), vec![claim]);
        }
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
        let mut assert = Vec::from_iter(
            seen.checks
                .iter()
                .map(|check| assertion(&check.subject, check.relation, &check.expected)),
        );
        if !seen.printed.is_empty() {
            assert.push(output_assertion(&seen.printed));
        }
        let act = match &self.scenario.call {
            _ if seen.consumption == Consumption::Enter => {
                let inside = if assert.is_empty() {
                    "pass".into()
                } else {
                    std::mem::take(&mut assert).join("\n")
                };
                format!(
                    "with {call}{}:\n{}",
                    if uses_result { " as result" } else { "" },
                    indented(&inside)
                )
            }
            _ if uses_result => format!("result = {call}"),
            Value::Call(..) => self.scenario.call.statement().unwrap_or(call),
            _ => format!("_ = {call}"),
        };
        (vec![expecting(seen, act)], assert)
    }

    /// `assert a != b`, where the call is `a == b` and gives `False`.
    fn equality(&self) -> Option<String> {
        let Value::Code { text, operands, .. } = &self.scenario.call else {
            return None;
        };
        let ([left, right], "==") = (&operands[..], text.get(1)?.trim()) else {
            return None;
        };
        let sign = match &*self.sole_check()?.expected {
            "True" => "==",
            "False" => "!=",
            _ => return None,
        };
        Some(format!("assert {left} {sign} {right}"))
    }

    /// `total *= 2` for `operator.imul(total, 2)`, with the variable that then holds the result.
    fn in_place(&self) -> Option<(&str, String)> {
        let Value::Call(callee, arguments) = &self.scenario.call else {
            return None;
        };
        let method = callee.to_string().strip_prefix("operator.i")?.to_owned();
        let (_, form) = OPERATORS.iter().find(|(name, _)| *name == method)?;
        match &arguments[..] {
            [first, second] if let Value::Name(name) = &first.value => Some((
                name,
                format!(
                    "{name} {}= {}",
                    form.trim_matches(['{', '}', ' ']),
                    second.value
                ),
            )),
            _ => None,
        }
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

/// `act` inside the blocks that catch what it raises, warns of and logs.
pub fn expecting(seen: &Observation, mut act: String) -> String {
    let within = |head: String, act: &str| {
        format!("with {head}:\n    {}", syntax::with_margin(act, "", "    "))
    };
    let mut message = match &*seen.message {
        "" => String::new(),
        message => format!(", match={}", pattern(message)),
    };
    if let Some(error) = &seen.raises {
        let message = std::mem::take(&mut message);
        act = within(format!("pytest.raises({error}{message})"), &act);
    }
    if let Some(warning) = &seen.warns {
        act = within(format!("pytest.warns({warning}{message})"), &act);
    }
    if has_logged(seen) {
        act = within("caplog.at_level(\"INFO\")".into(), &act);
    }
    act
}

/// Whether `check` gives the class of a value that also equals a plain literal, as a subclass of `int` does.
pub fn is_hidden_by_literal(check: &Check, all: &[Check]) -> bool {
    let is_equality =
        |own: &Check| own.subject == check.subject && own.relation == Relation::Equals;
    check.relation == Relation::Instance && all.iter().any(is_equality)
}

fn has_logged(seen: &Observation) -> bool {
    seen.checks
        .iter()
        .any(|check| check.subject.ends_with(LOGGED))
}

pub fn assertion(subject: &str, relation: Relation, expected: &str) -> String {
    let call = subject
        .strip_suffix(".call_args")
        .zip(expected.strip_prefix("call("));
    match relation {
        _ if let Some((mock, arguments)) = call => {
            format!("{mock}.assert_called_once_with({arguments}")
        }
        _ if subject.ends_with(LOGGED) => format!("assert {subject}"),
        Relation::Equals => format!("assert {subject} == {expected}"),
        Relation::Is => format!("assert {subject} is {expected}"),
        Relation::Instance => format!("assert isinstance({subject}, {expected})"),
    }
}

pub fn output_assertion(printed: &str) -> String {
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

fn indented(text: &str) -> String {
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
