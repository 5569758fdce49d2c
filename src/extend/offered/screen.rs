//! Runs each offered test before the loop does, to learn whether it passes, holds steady and enters
//! a target. Those that do not get their verdict here.

use anyhow::Result;

use super::offer::Offers;
use crate::extend::draft::{Body, Draft};
use crate::extend::executor::{Executor, Job};
use crate::extend::prepared_target::{PreparedTarget, spans};
use crate::extend::quality::{self, Verdict};
use crate::extend::rejection::Rejection;
use crate::extend::sandbox_executor::SandboxExecutor;
use crate::extend::tuning::TUNING;
use crate::project::Part;
use crate::propose::test_case::TestCase;
use crate::sandbox::cases::{CaseRun, Phase};
use crate::sandbox::protocol::Role;
use crate::sandbox::{RunnerError, Sandbox};

/// Of the tests that lie in the part's folder.
pub fn screen(
    sandbox: &mut Sandbox,
    part: &Part,
    subjects: &[PreparedTarget],
    offers: &mut Offers,
) -> Result<()> {
    let (async_style, spans) = (part.project.async_style(), spans(subjects));
    // A worker needs some target, and one whose module cannot be imported will not do.
    let mut usable = 0;
    let own = Vec::from_iter(
        offers
            .all
            .iter_mut()
            .filter(|offer| offer.package == part.folder),
    );
    if !own.is_empty() {
        tracing::info!("Running the offered tests ({})", own.len());
    }
    for offer in own {
        let Some(case) = &offer.case else {
            continue;
        };
        let verdict = loop {
            let executor =
                &mut SandboxExecutor::new(sandbox, &subjects[usable], async_style, &spans);
            match targets_of(executor, subjects, case) {
                Err(error) if error.is::<RunnerError>() => {
                    let Some(next) = subjects[usable..]
                        .iter()
                        .find(|other| other.focus.path != subjects[usable].focus.path)
                    else {
                        usable = 0;
                        break Err(Rejection::CannotRun(format!("{error:#}")));
                    };
                    usable = next.id();
                }
                verdict => break verdict?,
            }
        };
        offer.rejection = verdict
            .as_ref()
            .err()
            .cloned()
            .unwrap_or(Rejection::AddsNothing);
        offer.reached = verdict.unwrap_or_default();
    }
    Ok(())
}

fn targets_of(
    executor: &mut dyn Executor,
    subjects: &[PreparedTarget],
    case: &TestCase,
) -> Result<Verdict<Vec<(usize, u32)>>> {
    let body = Body::Written(case.clone());
    let main = executor.run_one(
        Draft::Finished(&body),
        &Job {
            explain: true,
            ..Job::repeated(Role::Main)
        },
    )?;
    match quality::of_run(&main) {
        Ok(()) => {}
        Err(Rejection::Fails(failure))
            if failure.phase == Phase::Collect || failure.kind == "Skipped" =>
        {
            return Ok(Err(Rejection::Fails(failure)));
        }
        Err(Rejection::Fails(_) | Rejection::Flaky) => {
            return Ok(diagnose(executor, &body, &main)?.map(|()| Vec::new()));
        }
        Err(rejection) => return Ok(Err(rejection)),
    }
    let reached = match honest_targets(subjects, case, &main) {
        Ok(reached) => reached,
        rejected => return Ok(rejected),
    };
    let twin = executor.run_one(Draft::Finished(&body), &Job::repeated(Role::Twin))?;
    Ok(quality::of_twin(&main, &twin).map(|_| reached))
}

fn diagnose(executor: &mut dyn Executor, body: &Body, first: &CaseRun) -> Result<Verdict> {
    let copies = vec![Draft::Finished(body); TUNING.limits.flaky_runs];
    let mut fresh = executor.run(&copies, &Job::isolated())?;
    fresh.extend(executor.run(
        &copies[..1],
        &Job {
            role: Role::Twin,
            ..Job::isolated()
        },
    )?);
    Ok(quality::of_failure(first, &fresh))
}

/// A test may mock one target and still count for another.
fn honest_targets(
    subjects: &[PreparedTarget],
    case: &TestCase,
    run: &CaseRun,
) -> Verdict<Vec<(usize, u32)>> {
    let (mut reached, mut mocked) = (Vec::new(), Ok(()));
    for subject in subjects {
        let way = run.reached.iter().find(|(id, _)| *id == subject.id());
        match quality::of_doubles(case, subject.function(), way.is_some()) {
            Ok(()) => reached.extend(way.copied()),
            rejected => mocked = rejected,
        }
    }
    let first = reached
        .first()
        .map(|(id, _): &(usize, u32)| subjects[*id].function().name());
    quality::of_source(case, first.unwrap_or_default())?;
    match first {
        Some(_) => Ok(reached),
        None => mocked.and(Err(Rejection::ReachesNoTarget)),
    }
}
