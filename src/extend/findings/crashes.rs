//! Errors that the code does not raise on purpose, on input that a caller may give.

use std::collections::BTreeMap;

use anyhow::Result;

use super::calls::{MAX_FINDINGS, by_cost, call_of, detail, is_fit, raising, shrink, suspicion};
use crate::extend::draft::{Draft, Staged};
use crate::extend::entry::Entry;
use crate::extend::evaluator::Evaluator;
use crate::extend::executor::Job;
use crate::extend::suspicion::Suspicion;
use crate::report::FindingKind;
use crate::report::concern::Concern;
use crate::sandbox::RunnerError;
use crate::sandbox::protocol::{Outcome, Role, Trial};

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

/// What frameworks and clients say to a call that lacks their set-up, and the names of
/// doubles, which lack most of what the real object has.
const MISSING_SET_UP: [&str; 11] = [
    "Working outside of",
    "Database access not allowed",
    "missing an 'http://'",
    "No scheme supplied",
    "settings are not configured",
    "Apps aren't loaded",
    "no such table",
    "no running event loop",
    "no active click context",
    "Mock",
    "SimpleNamespace",
];

pub fn crashes(evaluator: &mut Evaluator<'_>) -> Result<Vec<Suspicion>> {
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
            let mut detail = detail(evaluator, &staged.scenario, line);
            // Any other crash rests on a guess at what callers give.
            if alone.error.is_some_and(|error| error.kind == "NameError") {
                detail.concern = Concern::High;
            }
            findings.push(suspicion(evaluator, FindingKind::Crash, message, detail));
        }
    }
    Ok(findings)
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
