//! What a reviewer should see before trusting assertions that were taken from the code itself.

use std::collections::{BTreeMap, HashSet};
use std::time::Instant;

use anyhow::Result;
use fixedbitset::FixedBitSet;

use super::pool::{Candidates, Entry};
use crate::propose::Scenario;
use crate::python::Value;
use crate::report::{Finding, FindingKind};
use crate::sandbox::RunnerError;
use crate::sandbox::protocol::{Focus, Observation, Outcome, Relation, Trial};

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

fn finding(pool: &Candidates<'_>, kind: FindingKind, message: String) -> Finding {
    let target = &pool.executor.subject.target;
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
pub fn in_docstring(pool: &mut Candidates<'_>) -> Result<Vec<Finding>> {
    let subject = pool.executor.subject;
    let Some(docstring) = subject
        .function()
        .docstring()
        .filter(|text| text.contains(">>>"))
    else {
        return Ok(Vec::new());
    };
    let mut findings = Vec::new();
    for mismatch in pool
        .executor
        .sandbox
        .check_examples(&subject.focus, docstring)?
    {
        let example = Value::parse(&mismatch.source)
            .map(|example| example.to_string())
            .unwrap_or_default();
        if let Some(id) = pool
            .entries
            .iter()
            .rposition(|entry| example.contains(&entry.scenario.call.to_string()))
        {
            pool.exclude_path(id);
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
        findings.push(finding(pool, FindingKind::DocstringMismatch, message));
    }
    findings.truncate(MAX_FINDINGS);
    Ok(findings)
}

pub fn crashes(pool: &mut Candidates<'_>) -> Result<Vec<Finding>> {
    let function = pool.executor.subject.function();
    let changed = pool.executor.subject.changed_statements();
    let place = |entry: &Entry| {
        let error = entry.error.as_ref().filter(|_| {
            entry.outcome == Outcome::Crashed && !entry.checked.lines.is_disjoint(&changed)
        })?;
        let is_expected = EXPECTED_ERRORS.contains(&&*error.kind)
            || error.kind.ends_with("Warning")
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
    let is_codes_fault = |pool: &Candidates<'_>, id: usize| {
        let entry = &pool.entries[id];
        entry
            .error
            .as_ref()
            .is_some_and(|error| error.kind == "NameError")
            || pool.search.is_vouched_for(&entry.scenario)
    };
    let mut plainest = BTreeMap::new();
    for id in by_cost(pool, |entry| place(entry).is_some()) {
        let entry = &pool.entries[id];
        if !plainest.contains_key(&place(entry)) && is_codes_fault(pool, id) {
            plainest.insert(place(entry), id);
        }
    }
    let mut findings = Vec::new();
    for (wanted, id) in plainest.into_iter().take(MAX_FINDINGS) {
        let id = shrink(pool, id, |pool, variants| {
            let is_alike =
                |id: &usize| place(&pool.entries[*id]) == wanted && is_codes_fault(pool, *id);
            Ok(variants.iter().copied().find(is_alike))
        })?;
        // In a batch, it may have met what another candidate left behind.
        let alone = pool
            .executor
            .isolate(&pool.probes(&[id]), &FixedBitSet::new())?
            .remove(0);
        if let (Some((line, _)), Outcome::Crashed) = (wanted, alone.outcome) {
            let message = format!(
                "{} {} at line {line}",
                quote(&pool.entries[id].scenario),
                raising(&alone, "raises")
            );
            findings.push(finding(pool, FindingKind::Crash, message));
        }
    }
    Ok(findings)
}

pub fn behaviour_changes(pool: &mut Candidates<'_>) -> Result<Vec<Finding>> {
    let Some(base) = pool.executor.subject.earlier_focus() else {
        return Ok(Vec::new());
    };
    match compare_with_base(pool, &base) {
        Err(error) if error.is::<RunnerError>() => {
            tracing::warn!(
                "The base commit's version cannot be run, so it is not compared: {error:#}"
            );
            Ok(Vec::new())
        }
        findings => findings,
    }
}

fn compare_with_base(pool: &mut Candidates<'_>, base: &Focus) -> Result<Vec<Finding>> {
    let changed = pool.executor.subject.changed_statements();
    let mutants = &pool.executor.subject.mutants;
    let on_changed = FixedBitSet::from_iter(
        (0..mutants.len()).filter(|mutant| changed.contains(mutants[*mutant].1)),
    );
    let reaches_change = |entry: &Entry| {
        entry.outcome != Outcome::Failed
            && entry.outcome != Outcome::Stopped
            && !entry.checked.lines.is_disjoint(&changed)
    };

    // An input that tells a changed line from its mutants is likely to tell it from its earlier self.
    let all = by_cost(pool, reaches_change);
    let (mut paths, mut kills) = (HashSet::new(), HashSet::new());
    let (mut batch, mut rest): (Vec<usize>, Vec<usize>) = all.iter().partition(|id| {
        let checked = &pool.entries[**id].checked;
        kills.insert(Vec::from_iter(checked.mutants.intersection(&on_changed)))
            || (paths.len() < SAMPLE && paths.insert(&checked.branches))
    });
    pool.search.rng().shuffle(&mut rest);
    let mut differing = Vec::new();
    for round in 0..SEARCH_ROUNDS {
        if round > 0 {
            batch = pool.run_offspring(&batch, &all, pool.deadline)?;
            batch.retain(|id| reaches_change(&pool.entries[*id]));
        }
        batch.extend(rest.drain(..rest.len().min(SAMPLE)));
        differing = differences(pool, base, &batch)?;
        if !differing.is_empty() || batch.is_empty() || Instant::now() > pool.deadline {
            break;
        }
    }

    differing.sort_by_key(|(id, kind)| (*kind, pool.entries[*id].cost));
    differing.dedup_by_key(|(_, kind)| *kind);
    let mut findings = Vec::new();
    for (id, kind) in differing.into_iter().take(MAX_FINDINGS) {
        let id = shrink(pool, id, |pool, variants| {
            Ok(differences(pool, base, variants)?
                .into_iter()
                .find(|(_, other)| *other == kind)
                .map(|(id, _)| id))
        })?;
        let mut probe = pool.staged(id).probe();
        let head = match pool.entries[id].outcome {
            Outcome::Crashed => pool
                .executor
                .isolate(std::slice::from_ref(&probe), &FixedBitSet::new())?
                .pop(),
            _ => pool.executor.confirm(probe.clone(), &FixedBitSet::new())?,
        };
        probe.unstable = head
            .iter()
            .flat_map(|trial| &trial.observation)
            .flat_map(|seen| seen.unstable.clone())
            .collect();
        let earlier = pool.executor.on_base(base, &[probe], None)?.remove(0);
        if let Some((_, change)) = head.and_then(|head| difference(&earlier, &head)) {
            let message = format!("{} {change}", quote(&pool.entries[id].scenario));
            findings.push(finding(pool, FindingKind::BehaviourChange, message));
        }
    }
    Ok(findings)
}

fn by_cost(pool: &Candidates<'_>, is_wanted: impl Fn(&Entry) -> bool) -> Vec<usize> {
    let mut ids =
        Vec::from_iter((0..pool.entries.len()).filter(|id| is_wanted(&pool.entries[*id])));
    ids.sort_by_key(|id| pool.entries[*id].cost);
    ids
}

/// `choose` takes plainer variants, the plainest first, and gives one that still shows the finding.
fn shrink(
    pool: &mut Candidates<'_>,
    mut id: usize,
    choose: impl Fn(&mut Candidates<'_>, &[usize]) -> Result<Option<usize>>,
) -> Result<usize> {
    for _ in 0..SHRINK_ROUNDS {
        let variants = pool.plainer(id, pool.deadline)?;
        match choose(pool, &variants)? {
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

fn differences(
    pool: &mut Candidates<'_>,
    base: &Focus,
    ids: &[usize],
) -> Result<Vec<(usize, Difference)>> {
    let probes = pool.probes(ids);
    let deadline = pool
        .after_share(0.4)
        .max(Instant::now() + std::time::Duration::from_millis(300));
    let head = pool
        .executor
        .judge(&probes, &FixedBitSet::new(), deadline)?;
    let earlier = pool.executor.on_base(
        base,
        &probes,
        Some(deadline + std::time::Duration::from_millis(300)),
    )?;
    let is_fair = |scenario: &Scenario| {
        !scenario.sets_attributes() && !pool.search.breaks_annotations(scenario)
    };
    let compared = ids.iter().zip(earlier.iter().zip(&head));
    let found =
        compared.filter_map(|(id, (earlier, head))| Some((*id, difference(earlier, head)?.0)));
    Ok(found
        .filter(|(id, _)| is_fair(&pool.entries[*id].scenario))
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
