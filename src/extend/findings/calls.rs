//! What the findings about one of the loop's calls have in common.

use anyhow::Result;

use super::wording::quote;
use crate::extend::draft::plain_probe;
use crate::extend::entry::Entry;
use crate::extend::evaluator::Evaluator;
use crate::extend::suspicion::Suspicion;
use crate::greedy::Checked;
use crate::project::join;
use crate::propose::Scenario;
use crate::python::syntax;
use crate::report::concern::Detail;
use crate::report::{Finding, FindingKind};
use crate::sandbox::protocol::{Outcome, Probe, Trial};

/// Of one kind, for one function.
pub const MAX_FINDINGS: usize = 2;
const SHRINK_ROUNDS: usize = 8;

pub fn suspicion(
    evaluator: &Evaluator<'_>,
    kind: FindingKind,
    message: String,
    detail: Detail,
) -> Suspicion {
    let target = &evaluator.subject.target;
    Suspicion {
        finding: Finding {
            kind,
            path: target.path.clone(),
            name: target.function.qualified_name(),
            message,
        },
        detail,
        suspect: None,
    }
}

/// The scenario as the code of a script, in which its call is awaited if it has to be.
pub fn as_script(evaluator: &Evaluator<'_>, scenario: &Scenario) -> Probe {
    let mut probe = plain_probe(scenario);
    if evaluator.subject.function().def.is_async {
        probe.imports.insert_str(0, "import asyncio\n");
        probe.call = format!("asyncio.run({})", probe.call);
    }
    probe
}

/// Of low concern, with a reproducer that shows how the call ends.
pub fn detail(evaluator: &Evaluator<'_>, scenario: &Scenario, line: u32) -> Detail {
    let Probe {
        imports,
        fixtures,
        setup,
        call,
        ..
    } = as_script(evaluator, scenario);
    let reproducer = if fixtures.is_empty() {
        let handler = "except Exception as error:\n    print(type(error).__name__)";
        format!("{imports}\n{setup}try:\n    print(repr({call}))\n{handler}\n")
    } else {
        let body = syntax::with_margin(&format!("{setup}print(repr({call}))"), "", "    ");
        let fixtures = fixtures.join(", ");
        format!(
            "{imports}\n\ndef test_call({fixtures}):\n    {}\n",
            body.trim_start()
        )
    };
    let folder = &evaluator.subject.focus.test_folder;
    Detail {
        line: Some(line),
        reproducer: Some(reproducer),
        reproducer_path: (!fixtures.is_empty()).then(|| join(folder, "test_reproducer.py")),
        ..Detail::default()
    }
}

/// An input that no test could have is no ground for a finding either.
pub fn is_fit(evaluator: &Evaluator<'_>, scenario: &Scenario) -> bool {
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

pub fn call_of(evaluator: &Evaluator<'_>, id: usize) -> String {
    String::from_iter(evaluator.archive[id].scenario.as_ref().map(quote))
}

/// Of the scenarios, since a written test is more than one call.
pub fn by_cost(evaluator: &Evaluator<'_>, is_wanted: impl Fn(&Entry) -> bool) -> Vec<usize> {
    let entries = evaluator
        .archive
        .all()
        .filter(|(_, entry)| entry.scenario.is_some() && is_wanted(entry));
    let mut ids = Vec::from_iter(entries.map(|(id, _)| id));
    ids.sort_by_key(|id| evaluator.archive[*id].cost);
    ids
}

/// `choose` takes plainer variants, the plainest first, and gives one that still shows the finding.
pub fn shrink(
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

pub fn raising(trial: &Trial, verb: &str) -> String {
    let error = trial.error.clone().unwrap_or_default();
    let separator = if error.message.is_empty() { "" } else { ": " };
    format!(
        "{verb} {}",
        quote(format!("{}{separator}{}", error.kind, error.message))
    )
}
