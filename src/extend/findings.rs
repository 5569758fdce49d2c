//! What a reviewer should see before trusting assertions that were taken from the code itself.

use std::collections::{BTreeMap, HashSet};

use anyhow::Result;
use fixedbitset::FixedBitSet;

use super::budget::Budget;
use super::confirm;
use super::draft::{Draft, Staged};
use super::entry::Entry;
use super::evaluator::Evaluator;
use super::executor::Job;
use super::tuning::TUNING;
use crate::greedy::Checked;
use crate::propose::Scenario;
use crate::python::Value;
use crate::report::{Finding, FindingKind};
use crate::sandbox::RunnerError;
use crate::sandbox::protocol::{Observation, Outcome, Relation, Role, Trial};

/// Of one kind, for one function.
const MAX_FINDINGS: usize = 2;
const MAX_QUOTE: usize = 200;
const SAMPLE: usize = 200;
const SEARCH_ROUNDS: usize = 8;
const SHRINK_ROUNDS: usize = 8;
/// Python's usual answers to content that is wrong or missing, which callers expect, and the sign of
/// an optional package that is not installed.
const EXPECTED_ERRORS: [&str; 9] = [
    "ModuleNotFoundError",
    "ValueError",
    "JSONDecodeError",
    "InvalidOperation",
    "UnicodeDecodeError",
    "FileNotFoundError",
    "IsADirectoryError",
    "NotADirectoryError",
    "EOFError",
];

/// What frameworks and clients say to a call that lacks their set-up.
const MISSING_SET_UP: [&str; 4] = [
    "Working outside of",
    "Database access not allowed",
    "missing an 'http://'",
    "No scheme supplied",
];

fn finding(evaluator: &Evaluator<'_>, kind: FindingKind, message: String) -> Finding {
    let target = &evaluator.subject.target;
    Finding {
        kind,
        path: target.path.clone(),
        name: target.function.qualified_name(),
        message,
    }
}

fn quote(code: impl ToString) -> String {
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

/// Also keeps tests from pinning the results in question.
pub fn in_docstring(evaluator: &mut Evaluator<'_>) -> Result<Vec<Finding>> {
    let subject = evaluator.subject;
    let Some(docstring) = subject
        .function()
        .docstring()
        .filter(|text| text.contains(">>>"))
    else {
        return Ok(Vec::new());
    };
    let mut findings = Vec::new();
    for mismatch in evaluator.executor.check_examples(docstring)? {
        let example = Value::parse(&mismatch.source)
            .map(|example| example.to_string())
            .unwrap_or_default();
        let is_example = |scenario: &Scenario| example.contains(&scenario.call.to_string());
        let found = evaluator
            .archive
            .all()
            .rfind(|(_, entry)| entry.scenario.as_ref().is_some_and(is_example));
        if let Some(id) = found.map(|(id, _)| id) {
            evaluator.archive.exclude_path(id);
        }
        let got = if mismatch.got.is_empty() {
            "None"
        } else {
            &mismatch.got
        };
        let message = format!(
            "the docstring says that {} gives {}, but it gives {}",
            quote(&mismatch.source),
            quote(&mismatch.expected),
            quote(got)
        );
        findings.push(finding(evaluator, FindingKind::DocstringMismatch, message));
    }
    findings.truncate(MAX_FINDINGS);
    Ok(findings)
}

pub fn crashes(evaluator: &mut Evaluator<'_>) -> Result<Vec<Finding>> {
    let function = evaluator.subject.function();
    let changed = evaluator.subject.changed_statements();
    let place = |entry: &Entry| {
        let error = entry.error.as_ref().filter(|_| {
            entry.outcome == Outcome::Crashed && !entry.checked.lines.is_disjoint(&changed)
        })?;
        let is_expected = EXPECTED_ERRORS.contains(&&*error.kind)
            || error.kind.ends_with("Warning")
            || MISSING_SET_UP
                .iter()
                .any(|words| error.message.contains(words))
            || function
                .docstring()
                .is_some_and(|text| text.contains(&error.kind));
        Some((
            error
                .line
                .filter(|line| !is_expected && function.lines().contains(line))?,
            error.kind.clone(),
        ))
    };
    // No input is to blame for an undefined name.
    let is_codes_fault = |evaluator: &Evaluator<'_>, id: usize| {
        let entry = &evaluator.archive[id];
        entry
            .error
            .as_ref()
            .is_some_and(|error| error.kind == "NameError")
            || entry.scenario.as_ref().is_some_and(|scenario| {
                evaluator.search.is_vouched_for(scenario) && is_fit(evaluator, scenario)
            })
    };
    let mut plainest = BTreeMap::new();
    for id in by_cost(evaluator, |entry| place(entry).is_some()) {
        let entry = &evaluator.archive[id];
        if !plainest.contains_key(&place(entry)) && is_codes_fault(evaluator, id) {
            plainest.insert(place(entry), id);
        }
    }
    let mut findings = Vec::new();
    for (wanted, id) in plainest.into_iter().take(MAX_FINDINGS) {
        let id = shrink(evaluator, id, |evaluator, variants| {
            let is_alike = |id: &usize| {
                place(&evaluator.archive[*id]) == wanted && is_codes_fault(evaluator, *id)
            };
            Ok(variants.iter().copied().find(is_alike))
        })?;
        // In a batch, it may have met what another candidate left behind.
        let Some(staged) = evaluator.staged(id) else {
            continue;
        };
        let alone = evaluator
            .executor
            .run_one(Draft::Staged(&staged), &Job::isolated())?
            .trial;
        if let (Some((line, _)), Outcome::Crashed) = (wanted, alone.outcome)
            && !crashed_before(evaluator, &staged, &alone)?
        {
            let message = format!(
                "{} {} at line {line}",
                call_of(evaluator, id),
                raising(&alone, "raises")
            );
            findings.push(finding(evaluator, FindingKind::Crash, message));
        }
    }
    Ok(findings)
}

/// An input that no test could have is no ground for a finding either.
fn is_fit(evaluator: &Evaluator<'_>, scenario: &Scenario) -> bool {
    let Evaluator {
        floor,
        subject,
        search,
        ..
    } = evaluator;
    // An object that was built with nothing in it lacks what the project's own would have.
    let mut is_hollow = false;
    for value in scenario.values() {
        value.walk(&mut |part| {
            let is_class = part
                .called()
                .is_some_and(|name| name.starts_with(char::is_uppercase));
            is_hollow |= is_class && part.children().len() == 1;
        });
    }
    let is_guess =
        floor.has_evidence() && (is_hollow || scenario.to_string().contains("DataFrame("));
    !is_guess
        && floor
            .of_input(
                scenario,
                (Outcome::Returned, &Checked::default()),
                subject,
                search,
            )
            .is_ok()
}

fn crashed_before(evaluator: &mut Evaluator<'_>, staged: &Staged, now: &Trial) -> Result<bool> {
    if evaluator.subject.earlier_focus().is_none() {
        return Ok(false);
    }
    let job = Job {
        role: Role::Base,
        ..Job::isolated()
    };
    let kind = |trial: &Trial| trial.error.as_ref().map(|error| error.kind.clone());
    match evaluator.executor.run_one(Draft::Staged(staged), &job) {
        Err(error) if error.is::<RunnerError>() => Ok(false),
        earlier => Ok(kind(&earlier?.trial) == kind(now)),
    }
}

pub fn behaviour_changes(evaluator: &mut Evaluator<'_>) -> Result<Vec<Finding>> {
    if evaluator.subject.earlier_focus().is_none() {
        return Ok(Vec::new());
    }
    match compare_with_base(evaluator) {
        Err(error) if error.is::<RunnerError>() => {
            tracing::warn!(
                "The base commit's version cannot be run, so it is not compared: {error:#}"
            );
            Ok(Vec::new())
        }
        findings => findings,
    }
}

fn compare_with_base(evaluator: &mut Evaluator<'_>) -> Result<Vec<Finding>> {
    let changed = evaluator.subject.changed_statements();
    let mutants = &evaluator.subject.mutants;
    let on_changed = FixedBitSet::from_iter(
        (0..mutants.len()).filter(|mutant| changed.contains(mutants[*mutant].1)),
    );
    let reaches_change = |entry: &Entry| {
        entry.outcome != Outcome::Failed
            && entry.outcome != Outcome::Stopped
            && !entry.checked.lines.is_disjoint(&changed)
    };

    // An input that tells a changed line from its mutants is likely to tell it from its earlier self.
    let all = by_cost(evaluator, reaches_change);
    let (mut paths, mut kills) = (HashSet::new(), HashSet::new());
    let (mut batch, mut rest): (Vec<usize>, Vec<usize>) = all.iter().partition(|id| {
        let checked = &evaluator.archive[**id].checked;
        kills.insert(Vec::from_iter(checked.mutants.intersection(&on_changed)))
            || (paths.len() < SAMPLE && paths.insert(&checked.branches))
    });
    evaluator.search.rng().shuffle(&mut rest);
    let mut differing = Vec::new();
    for round in 0..SEARCH_ROUNDS {
        if round > 0 {
            batch = evaluator.run_offspring(&batch, &all, evaluator.budget)?;
            batch.retain(|id| reaches_change(&evaluator.archive[*id]));
        }
        batch.extend(rest.drain(..rest.len().min(SAMPLE)));
        differing = differences(evaluator, &batch)?;
        if !differing.is_empty() || batch.is_empty() || evaluator.budget.is_spent() {
            break;
        }
    }

    differing.sort_by_key(|(id, kind)| (*kind, evaluator.archive[*id].cost));
    differing.dedup_by_key(|(_, kind)| *kind);
    let mut findings = Vec::new();
    for (id, kind) in differing.into_iter().take(MAX_FINDINGS) {
        let id = shrink(evaluator, id, |evaluator, variants| {
            Ok(differences(evaluator, variants)?
                .into_iter()
                .find(|(_, other)| *other == kind)
                .map(|(id, _)| id))
        })?;
        let Some(mut staged) = evaluator.staged(id) else {
            continue;
        };
        let head = match evaluator.archive[id].outcome {
            Outcome::Crashed => Ok(evaluator
                .executor
                .run_one(Draft::Staged(&staged), &Job::isolated())?),
            _ => confirm::observe_stably(evaluator.executor, &mut staged)?,
        };
        staged.unstable.extend(
            head.iter()
                .flat_map(|run| &run.trial.observation)
                .flat_map(|seen| seen.unstable.clone()),
        );
        let earlier = evaluator
            .executor
            .run_one(Draft::Staged(&staged), &Job::repeated(Role::Base))?;
        if let Some((_, change)) = head
            .ok()
            .and_then(|head| difference(&earlier.trial, &head.trial))
        {
            let message = format!("{} {change}", call_of(evaluator, id));
            findings.push(finding(evaluator, FindingKind::BehaviourChange, message));
        }
    }
    Ok(findings)
}

fn call_of(evaluator: &Evaluator<'_>, id: usize) -> String {
    String::from_iter(evaluator.archive[id].scenario.as_ref().map(quote))
}

/// Of the scenarios, since a written test is more than one call.
fn by_cost(evaluator: &Evaluator<'_>, is_wanted: impl Fn(&Entry) -> bool) -> Vec<usize> {
    let entries = evaluator
        .archive
        .all()
        .filter(|(_, entry)| entry.scenario.is_some() && is_wanted(entry));
    let mut ids = Vec::from_iter(entries.map(|(id, _)| id));
    ids.sort_by_key(|id| evaluator.archive[*id].cost);
    ids
}

/// `choose` takes plainer variants, the plainest first, and gives one that still shows the finding.
fn shrink(
    evaluator: &mut Evaluator<'_>,
    mut id: usize,
    choose: impl Fn(&mut Evaluator<'_>, &[usize]) -> Result<Option<usize>>,
) -> Result<usize> {
    for _ in 0..SHRINK_ROUNDS {
        let variants = evaluator.plainer(id, evaluator.budget)?;
        match choose(evaluator, &variants)? {
            Some(plainer) => id = plainer,
            None => break,
        }
    }
    Ok(id)
}

/// The kinds of difference, the most alarming first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Difference {
    NowRaises,
    Value,
    OtherError,
    NoLongerRaises,
}

fn differences(evaluator: &mut Evaluator<'_>, ids: &[usize]) -> Result<Vec<(usize, Difference)>> {
    let staged = Vec::from_iter(ids.iter().filter_map(|id| evaluator.staged(*id)));
    let drafts = Vec::from_iter(staged.iter().map(Draft::Staged));
    let time = evaluator
        .budget
        .part(TUNING.shares.comparing)
        .left()
        .max(TUNING.limits.comparing);
    let job = |role| Job {
        role,
        repeats: 2,
        ..Job::batch(evaluator.care, Budget::of(time))
    };
    let head = evaluator.executor.run(&drafts, &job(Role::Main))?;
    let earlier = evaluator.executor.run(&drafts, &job(Role::Base))?;
    let is_fair = |scenario: &Scenario| {
        !scenario.sets_attributes() && !evaluator.search.breaks_annotations(scenario)
    };
    let compared = ids.iter().zip(earlier.iter().zip(&head));
    let found = compared.filter_map(|(id, (earlier, head))| {
        Some((*id, difference(&earlier.trial, &head.trial)?.0))
    });
    Ok(found
        .filter(|(id, _)| {
            evaluator.archive[*id]
                .scenario
                .as_ref()
                .is_some_and(is_fair)
        })
        .collect())
}

/// A call that the earlier version does not accept, or that crashes both, shows no change.
fn difference(earlier: &Trial, head: &Trial) -> Option<(Difference, String)> {
    use Outcome::{Crashed, Raised, Returned};
    let error = |trial: &Trial| trial.error.as_ref().map(|error| error.kind.clone());
    match (earlier.outcome, head.outcome) {
        (Returned, Returned) => Some((
            Difference::Value,
            other_value(earlier.observation.as_ref()?, head.observation.as_ref()?)?,
        )),
        (Returned, Raised | Crashed) => Some((
            Difference::NowRaises,
            format!(
                "{}, now {}",
                returning(earlier, "returned"),
                raising(head, "raises")
            ),
        )),
        (Raised | Crashed, Returned) => Some((
            Difference::NoLongerRaises,
            format!(
                "{}, now {}",
                raising(earlier, "raised"),
                returning(head, "returns")
            ),
        )),
        (Raised, Raised | Crashed) | (Crashed, Raised) if error(earlier) != error(head) => Some((
            Difference::OtherError,
            format!(
                "{}, now {}",
                raising(earlier, "raised"),
                raising(head, "raises")
            ),
        )),
        _ => None,
    }
}

fn raising(trial: &Trial, verb: &str) -> String {
    let error = trial.error.clone().unwrap_or_default();
    let separator = if error.message.is_empty() { "" } else { ": " };
    format!(
        "{verb} {}",
        quote(format!("{}{separator}{}", error.kind, error.message))
    )
}

fn returning(trial: &Trial, verb: &str) -> String {
    let result = trial
        .observation
        .iter()
        .flat_map(|seen| &seen.checks)
        .find(|check| check.subject == "result" && check.relation != Relation::Instance);
    result.map_or(format!("{verb} normally"), |check| {
        format!("{verb} {}", shown(&check.expected))
    })
}

fn shown(expected: &str) -> String {
    let exact = expected
        .strip_prefix("pytest.approx(")
        .and_then(|rest| rest.strip_suffix(')'));
    quote(exact.unwrap_or(expected))
}

/// Two long values without the start and the end that they share, which would hide the difference.
fn contrasted(first: &str, second: &str) -> (String, String) {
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

/// An attribute that only one version has is a change of design, which the diff already shows.
fn other_value(earlier: &Observation, head: &Observation) -> Option<String> {
    let counterpart = |seen: &Observation, subject: &str| {
        seen.checks
            .iter()
            .find(|check| check.subject == subject)
            .map(|check| check.expected.clone())
    };
    let is_argument =
        |subject: &str| subject != "result" && crate::python::syntax::is_identifier(subject);
    for check in &head.checks {
        let (subject, before) = (&*check.subject, counterpart(earlier, &check.subject));
        let (was_shown, now) = contrasted(before.as_deref().unwrap_or_default(), &check.expected);
        match before {
            Some(was)
                if Value::parse(&was)
                    .is_some_and(|was| is_equal(&was, Value::parse(&check.expected).as_ref())) => {}
            Some(_) if subject == "result" => {
                return Some(format!("returned {was_shown}, now returns {now}"));
            }
            Some(_) => {
                return Some(format!(
                    "left {} as {was_shown}, now as {now}",
                    quote(subject)
                ));
            }
            None if is_argument(subject) && earlier.checks.len() < head.checks.len() => {
                return Some(format!("now changes {} to {now}", quote(subject)));
            }
            None => {}
        }
    }
    if let Some(check) = earlier.checks.iter().find(|check| {
        is_argument(&check.subject)
            && counterpart(head, &check.subject).is_none()
            && head.checks.len() < earlier.checks.len()
    }) {
        return Some(format!(
            "changed {} to {}, and no longer does",
            quote(&check.subject),
            shown(&check.expected)
        ));
    }
    let printed = |seen: &Observation| quote(Value::text(&seen.printed));
    (earlier.printed != head.printed)
        .then(|| format!("printed {}, now prints {}", printed(earlier), printed(head)))
}

/// The order of a dict's keys is no behaviour that `==` would notice.
fn is_equal(first: &Value, second: Option<&Value>) -> bool {
    let normal = |value: &Value| {
        let mut value = value.clone();
        value.rewrite(&mut |part| {
            if let Value::Dict(pairs) = part {
                pairs.sort_by_cached_key(|(key, _)| key.to_string());
            }
        });
        value
    };
    second.is_some_and(|second| normal(first) == normal(second))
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
}
