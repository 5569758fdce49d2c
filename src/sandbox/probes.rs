//! Writes a [`Probe`] as a test whose call the runner observes, and finds out what that test needs.

use std::collections::BTreeSet;

use anyhow::Result;

use super::cases::{CaseRun, CaseSpec, Needs, ObserveSpec, Permission, Refusal};
use super::protocol::Probe;

const PYTESTS_OWN_FIXTURES: [&str; 3] = ["capsys", "monkeypatch", "tmp_path"];
const LACKS_LOOP: [&str; 5] = [
    "no running event loop",
    "no current event loop",
    "attached to a different loop",
    "bound to a different event loop",
    "requested an async fixture",
];
const LACKS_DATABASE: &str = "Database access not allowed";

/// How a test that awaits something is written.
#[derive(Clone, Debug, Default)]
pub enum AsyncForm {
    /// It calls `asyncio.run`.
    #[default]
    OwnLoop,
    /// As `async def`, below these lines.
    Plugin(String),
}

pub fn indented(text: &str) -> String {
    format!("    {}", text.trim_end().replace('\n', "\n    "))
}

/// A module with one test: the probe's set-up, and then `act`.
pub fn test_around(probe: &Probe, act: &str, needs: Needs, form: &AsyncForm) -> CaseSpec {
    let mut fixtures = BTreeSet::from_iter(probe.fixtures.iter().map(String::as_str));
    fixtures.extend(needs.database.then_some("db"));
    let mut body = format!("{}\n{act}", probe.setup);
    if needs.scratch {
        fixtures.extend(["monkeypatch", "tmp_path"]);
        body.insert_str(0, "monkeypatch.chdir(tmp_path)\n");
    }
    let is_contained = fixtures
        .iter()
        .all(|name| PYTESTS_OWN_FIXTURES.contains(name));
    let head = format!(
        "def test_candidate({}):",
        Vec::from_iter(fixtures).join(", ")
    );
    let body = indented(&body);
    let test = match form {
        _ if !needs.event_loop => format!("{head}\n{body}"),
        AsyncForm::Plugin(lines) => format!("{lines}async {head}\n{body}"),
        AsyncForm::OwnLoop => format!(
            "{head}\n    async def scenario():\n{}\n    __import__('asyncio').run(scenario())",
            indented(&body)
        ),
    };
    CaseSpec {
        source: format!("{}\n{test}\n", probe.imports),
        // The project's own code may have a use for the tracer, and we wrote the rest.
        allowed: &[Permission::Tracer],
        is_contained,
        ..CaseSpec::default()
    }
}

fn observed(probe: &Probe, needs: Needs, form: &AsyncForm) -> CaseSpec {
    let gives = match needs.event_loop {
        true => "await __testdecision__.gives_in_loop",
        false => "__testdecision__.gives",
    };
    let act = format!(
        "with __testdecision__.calling(locals()):\n    {gives}({})",
        probe.call
    );
    CaseSpec {
        observe: Some(ObserveSpec {
            watch: probe.watch.clone(),
            unstable: probe.unstable.clone(),
            returns_value: probe.returns_value,
            is_variant: false,
        }),
        ..test_around(probe, &act, needs, form)
    }
}

/// With what the run has shown to be missing.
fn needs_after(run: &CaseRun) -> Needs {
    let message = run.failure.as_ref().map_or("", |failure| &failure.message);
    Needs {
        scratch: run.needs.scratch || run.refusal == Some(Refusal::WritesWorkingFolder),
        event_loop: run.needs.event_loop || LACKS_LOOP.iter().any(|words| message.contains(words)),
        database: run.needs.database || message.contains(LACKS_DATABASE),
    }
}

/// Runs each probe with its needs, and again with more wherever one proves to lack something.
pub fn run_probes(
    probes: &[(Probe, Needs)],
    form: &AsyncForm,
    mut run: impl FnMut(&[CaseSpec]) -> Result<Vec<CaseRun>>,
) -> Result<Vec<CaseRun>> {
    let mut runs = vec![CaseRun::default(); probes.len()];
    let mut waiting = Vec::from_iter(probes.iter().enumerate().map(|(index, (probe, needs))| {
        let event_loop = needs.event_loop || probe.setup.contains("await ");
        (
            index,
            Needs {
                event_loop,
                ..*needs
            },
        )
    }));
    while !waiting.is_empty() {
        let cases = waiting
            .iter()
            .map(|(index, needs)| observed(&probes[*index].0, *needs, form));
        let results = run(&Vec::from_iter(cases))?;
        for ((index, needs), mut result) in std::mem::take(&mut waiting).into_iter().zip(results) {
            result.needs = needs;
            if let Some(seen) = &mut result.trial.observation {
                (seen.needs_scratch, seen.needs_loop) = (needs.scratch, needs.event_loop);
            }
            waiting.extend(Some((index, needs_after(&result))).filter(|(_, more)| *more != needs));
            runs[index] = result;
        }
    }
    Ok(runs)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sandbox::cases::{Failure, Phase};

    #[test]
    fn a_probe_runs_again_with_each_thing_that_it_lacks() {
        let probe = Probe {
            call: "total()".into(),
            ..Probe::default()
        };
        let mut sources = Vec::new();
        let runs = run_probes(
            &[(probe, Needs::default())],
            &AsyncForm::Plugin("@mark\n".into()),
            |cases| {
                sources.push(cases[0].source.clone());
                let message = [LACKS_DATABASE, LACKS_LOOP[0], LACKS_DATABASE][sources.len() - 1];
                let failure = Failure {
                    phase: Phase::Call,
                    kind: "RuntimeError".into(),
                    message: message.into(),
                    frames: Vec::new(),
                    output: String::new(),
                };
                Ok(vec![CaseRun {
                    failure: Some(failure),
                    ..CaseRun::default()
                }])
            },
        );
        assert_eq!(
            runs.unwrap()[0].needs,
            Needs {
                scratch: false,
                event_loop: true,
                database: true
            }
        );
        assert_eq!(sources.len(), 3);
        assert!(
            sources[2].contains("@mark\nasync def test_candidate(db):"),
            "{}",
            sources[2]
        );
    }
}
