//! Chooses what a variant asserts, and names it after its case and its outcome.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::sync::LazyLock;

use regex::Regex;

use super::case::LOGGED;
use super::conditions;
use crate::extend::prepared_target::PreparedTarget;
use crate::greedy::Checked;
use crate::propose::amplify::Variant;
use crate::python::{Value, syntax};
use crate::sandbox::protocol::{Check, Observation, Relation};

const MAX_CHECKS: usize = 3;
const MAX_RESULT: usize = 160;
const MAX_WORDS: usize = 5;
const MAX_NAME: usize = 76;
/// What is asserted whenever the result has it.
const ESSENTIALS: [&str; 5] = [
    "result",
    "result.status_code",
    "result.exit_code",
    "result.output",
    "result.returncode",
];
/// How the target reads a double's response is no part of its behaviour.
const RESPONSE_CALLS: [&str; 2] = [".json.call_args", ".raise_for_status.call_args"];
const EMPTY: [&str; 5] = ["[]", "{}", "()", "set()", "''"];

static VERSION: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"[^\d.](\d+\.\d+\.\d+)[^\d.]").expect("a valid pattern"));

pub struct Claims {
    /// With only the checks that the test makes.
    pub(super) seen: Observation,
    pub(super) name: String,
}

impl Claims {
    /// `original` is what the unchanged test shows. There are none if nothing is worth asserting.
    pub fn of(
        variant: &Variant,
        mut seen: Observation,
        original: Option<&Observation>,
        subject: &PreparedTarget,
        path: &Checked,
    ) -> Option<Self> {
        let new_code = new_code(subject, path);
        let new_words = BTreeSet::from_iter(syntax::words(&new_code));
        let is_changed =
            |check: &Check| original.is_some_and(|original| !original.checks.contains(check));
        let is_told = |text: &str| {
            let words = syntax::words(text);
            let shared = words
                .iter()
                .filter(|word| new_words.contains(*word))
                .count();
            words.len() > 1 && 2 * shared > words.len()
        };
        let target = subject.function();
        let may_give_none = target.returns_value() && !variant.calls_own_helper();
        let known_text = variant.statements() + target.module.source(&*target.def);
        let weight = |check: &Check| {
            let last = check.subject.trim_end_matches(".call_args");
            let last = last
                .rsplit(['.', '['])
                .next()
                .unwrap_or_default()
                .trim_matches([']', '\'', '"']);
            let is_stored = [" =", " +=", " -=", "\"] =", "("]
                .iter()
                .any(|after| new_code.contains(&format!("{last}{after}")));
            match &*check.subject {
                _ if check.relation == Relation::Instance => 0,
                "result" if check.expected.len() > MAX_RESULT => 0,
                "result" if check.expected == "None" && !may_give_none => 0,
                _ if has_foreign_version(&check.expected, &known_text) => 0,
                own if RESPONSE_CALLS.iter().any(|call| own.ends_with(call))
                    || check.expected.contains(":///") =>
                {
                    0
                }
                own if ESSENTIALS.contains(&own) => 20,
                own if own.starts_with("len(")
                    || own.contains("[:40]")
                    || own.contains("[-40:]") =>
                {
                    0
                }
                own if let Some(message) = own.strip_suffix(LOGGED) => {
                    6 * usize::from(is_told(message))
                }
                _ if check.expected.len() > MAX_RESULT / 2
                    && !check.expected.starts_with("call(") =>
                {
                    1
                }
                // It is the same as without the edit, and so says nothing about that.
                _ if original.is_some() && !is_changed(check) => 0,
                own => {
                    1 + 5 * usize::from(is_stored || is_told(&check.expected))
                        + usize::from(syntax::has_word(&new_code, last))
                        + 2 * usize::from(
                            variant
                                .views
                                .iter()
                                .any(|view| own.starts_with(view.as_str())),
                        )
                        + 3 * usize::from(own.ends_with(".call_args") || own.starts_with("mail."))
                        + 2 * usize::from(own.contains("json") || own.contains("Location"))
                        + usize::from(own.starts_with("result") && check.expected != "None")
                }
            }
        };
        let mut ranked = Vec::from_iter(
            seen.checks
                .iter()
                .enumerate()
                .map(|(at, own)| (weight(own), at)),
        );
        ranked.sort_by_key(|(weight, at)| (Reverse(*weight), seen.checks[*at].subject.len(), *at));
        let best = ranked
            .iter()
            .map(|(weight, _)| *weight)
            .find(|weight| *weight < 20)
            .unwrap_or(0);
        let mut chosen: Vec<usize> = Vec::new();
        for (weight, at) in ranked {
            let check = &seen.checks[at];
            let is_repeat = chosen
                .iter()
                .any(|other| repeats(&seen.checks[*other], check));
            let has_room = chosen.len() < MAX_CHECKS + usize::from(weight > 4);
            if weight > 0 && 2 * weight >= best && has_room && !is_repeat {
                chosen.push(at);
            }
        }
        chosen.sort_unstable();
        seen.checks = chosen
            .into_iter()
            .map(|at| seen.checks[at].clone())
            .collect();
        if variant.frame.is_unittest || !is_told(&seen.printed) && !seen.checks.is_empty() {
            seen.printed.clear();
        }
        // A malformed value belongs only in a test of its refusal.
        let is_invalid = variant
            .changes
            .iter()
            .any(|words| words.contains("invalid"));
        if is_invalid
            && outcome(&seen).is_empty()
            && !new_words.iter().any(|word| word.ends_with("valid"))
        {
            return None;
        }
        let shows = !seen.checks.is_empty() || seen.raises.is_some() || seen.warns.is_some();
        (shows || !seen.printed.is_empty()).then(|| Self {
            name: name(variant, &seen, subject, path),
            seen,
        })
    }

    pub fn is_error(&self) -> bool {
        self.seen.raises.is_some()
    }

    pub fn is_empty_result(&self) -> bool {
        let checks = &self.seen.checks;
        checks
            .iter()
            .any(|check| check.subject.starts_with("result") && EMPTY.contains(&&*check.expected))
    }
}

/// A version that neither the test nor the target spells out changes with the next release.
fn has_foreign_version(expected: &str, known_text: &str) -> bool {
    let mut versions = VERSION.captures_iter(expected);
    versions.any(|found| !known_text.contains(&found[1]))
}

/// `result.status` and `order.status` are one fact where the act returns that order.
fn repeats(first: &Check, second: &Check) -> bool {
    let last = |check: &Check| syntax::words(&check.subject).pop();
    first.expected == second.expected && last(first) == last(second) && first.expected != "True"
}

/// The statements on `path` that the project's tests do not run.
fn new_code(subject: &PreparedTarget, path: &Checked) -> String {
    let starts = &subject.focus.lines;
    let is_new = |line: u32| {
        let index = starts
            .partition_point(|start| *start <= line)
            .checked_sub(1);
        index.is_some_and(|index| {
            path.lines.contains(index) && !subject.before.lines.contains(index)
        })
    };
    let lines = subject
        .function()
        .numbered_lines()
        .filter(|(line, _)| is_new(*line));
    Vec::from_iter(lines.map(|(_, text)| text)).join("\n")
}

/// A short text as words for a name.
fn spoken(literal: &str) -> Option<String> {
    let words = syntax::words(Value::parse(literal)?.as_str()?);
    let is_plain = words
        .iter()
        .all(|word| word.chars().all(char::is_alphabetic));
    (is_plain && (1..=MAX_WORDS).contains(&words.len())).then(|| words.join("_"))
}

fn outcome(seen: &Observation) -> String {
    let value = |subject: &str| {
        seen.checks
            .iter()
            .find(|check| check.subject == subject)
            .map(|own| &*own.expected)
    };
    match () {
        () if let Some(error) = &seen.raises => format!("raises_{}", syntax::snake_case(error)),
        () if seen.warns.is_some() => "warns".into(),
        () if let Some(status) =
            value("result.status_code").filter(|own| !own.starts_with('2')) =>
        {
            format!("returns_{status}")
        }
        () if value("result.exit_code").is_some_and(|code| code != "0") => "fails".into(),
        () if let Some(word @ ("True" | "False" | "None")) = value("result") => {
            format!("returns_{}", word.to_lowercase())
        }
        () if let Some(word) = value("result")
            .and_then(spoken)
            .filter(|own| !own.contains('_')) =>
        {
            format!("returns_{word}")
        }
        () => String::new(),
    }
}

fn name(variant: &Variant, seen: &Observation, subject: &PreparedTarget, path: &Checked) -> String {
    let target = subject.function();
    let called = Value::parse(variant.act.trim_start_matches("await "));
    let called = called.as_ref().and_then(Value::called).filter(|name| {
        !["get", "post", "put", "patch", "delete", "invoke"].contains(name)
            && !syntax::is_builtin(name)
    });
    let topic = match &variant.topic {
        Some(topic) => topic.as_str(),
        None if syntax::has_word(&variant.act, target.name()) => target.name(),
        None if let Some(called) = called => called,
        None if target.name().starts_with('_') => variant.frame.test.trim_start_matches("test_"),
        None => target.name(),
    };
    // A result that only echoes the test's own data is no outcome.
    let mut outcome = outcome(seen);
    if outcome
        .strip_prefix("returns_")
        .is_some_and(|word| variant.statements().contains(&format!("\"{word}\"")))
    {
        outcome.clear();
    }
    let mut case = Vec::from_iter(variant.changes.iter().rev().take(2).rev().cloned());
    if case.is_empty() {
        let is_new = |branch: usize| {
            path.branches.contains(branch) && !subject.before.branches.contains(branch)
        };
        let mut met = conditions::all_in(subject);
        met.retain(|own| {
            is_new(own.branch)
                && own.is_met
                && (own.weight >= conditions::DECISIVE_WEIGHT || variant.topic.is_none())
        });
        let fixtures = variant.parameter_names().filter(|name| name.contains('_'));
        let mut given = fixtures.filter(|name| variant.act.contains(&format!("({name}.id")));
        let given = given.next().map(|name| format!("with_{name}"));
        let output = seen
            .checks
            .iter()
            .find(|check| check.subject == "result.output");
        let printed = output
            .and_then(|own| spoken(&own.expected))
            .map(|own| format!("prints_{own}"));
        let message = spoken(&Value::text(&seen.message).to_string());
        case.extend(
            printed
                .or(met.pop().map(|own| format!("when_{}", own.words)))
                .or(given)
                .or(message),
        );
    }
    if let [_, second] = &mut case[..]
        && let Some(rest) = second.strip_prefix("with_")
    {
        *second = format!("and_{rest}");
    }
    let topic = syntax::snake_case(topic);
    let joined = |parts: &[&str]| {
        Vec::from_iter(parts.iter().copied().filter(|part| !part.is_empty())).join("_")
    };
    let (all, short) = (
        case.join("_"),
        if seen.raises.is_some() {
            "raises"
        } else {
            &outcome
        },
    );
    let last = case
        .last()
        .map(|last| last.replacen("and_", "with_", usize::from(last.starts_with("and_"))))
        .unwrap_or_default();
    let last = last
        .split_once("_raises_")
        .map_or(last.clone(), |(call, _)| format!("{call}_fails"));
    let names = [
        joined(&["test", &topic, &outcome, &all]),
        joined(&["test", &topic, short, &all]),
        joined(&["test", &topic, short, &last]),
    ];
    names
        .iter()
        .find(|name| name.len() <= MAX_NAME)
        .unwrap_or(&names[2])
        .clone()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_version_is_foreign_unless_the_test_gives_it() {
        assert!(has_foreign_version(
            "call('started %s', '9.0.0')",
            "start()"
        ));
        assert!(!has_foreign_version("'9.0.0'", "parse('v9.0.0')"));
        assert!(!has_foreign_version("'192.0.2.1'", "start()"));
    }
}
