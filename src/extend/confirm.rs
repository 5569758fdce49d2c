//! The careful runs that a candidate must pass before a step takes it.

use anyhow::Result;

use super::draft::{Body, Draft, Staged};
use super::executor::{Executor, Job};
use super::quality::{self, Verdict};
use super::rejection::Rejection;
use super::tuning::TUNING;
use crate::sandbox::cases::CaseRun;
use crate::sandbox::protocol::Role;

/// A run whose observation has only what also holds under another hash seed, time zone and date.
pub fn observe_stably(
    executor: &mut dyn Executor,
    staged: &mut Staged,
) -> Result<Verdict<CaseRun>> {
    for _ in 0..TUNING.limits.refinements {
        let main = executor.run_one(Draft::Staged(staged), &Job::repeated(Role::Main))?;
        if let Err(rejection) = quality::of_run(&main) {
            return Ok(Err(rejection));
        }
        staged.needs = main.needs;
        let twin = executor.run_one(Draft::Staged(staged), &Job::repeated(Role::Twin))?;
        let differing = match quality::of_twin(&main, &twin) {
            Ok(differing) if !differing.is_empty() => differing,
            verdict => return Ok(verdict.map(|_| main)),
        };
        let known = [main, twin]
            .into_iter()
            .flat_map(|run| run.trial.observation);
        staged.unstable.extend(
            differing
                .into_iter()
                .chain(known.flat_map(|seen| seen.unstable)),
        );
    }
    Ok(Err(Rejection::Unstable))
}

/// Runs the text that would ship, against the job's mutants. An observed test has been on the twin.
pub fn run_finished(
    executor: &mut dyn Executor,
    body: &Body,
    job: &Job,
) -> Result<Verdict<CaseRun>> {
    let main = executor.run_one(Draft::Finished(body), job)?;
    let mut verdict = quality::of_run(&main);
    if verdict.is_ok() && body.written().is_some() {
        let twin = executor.run_one(Draft::Finished(body), &Job::repeated(Role::Twin))?;
        verdict = quality::of_twin(&main, &twin).map(drop);
    }
    Ok(verdict.map(|()| main))
}
