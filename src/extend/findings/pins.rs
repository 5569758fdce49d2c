//! Keeps back the new tests that would make a finding of high concern the expected behaviour.

use anyhow::Result;

use crate::extend::draft::{Draft, Test};
use crate::extend::executor::{Executor, Job};
use crate::extend::growth::Growth;
use crate::extend::prepared_target::PreparedTarget;
use crate::extend::sandbox_executor::SandboxExecutor;
use crate::project::Project;
use crate::sandbox::comparison::Difference;
use crate::sandbox::protocol::Role;
use crate::sandbox::{RunnerError, Sandbox};

const OBSTACLE: &str = "its test would assert what a finding of high concern puts in doubt";

/// An offered test stays, since its author has said what is expected.
pub fn withhold(
    sandbox: &mut Sandbox,
    project: &Project,
    subjects: &[PreparedTarget],
    growths: &mut [Growth],
    difference: &Difference,
) -> Result<()> {
    let culprit = subjects.iter().find(|subject| {
        subject.target.path == difference.path
            && subject.function().qualified_name() == difference.name
    });
    let Some(culprit) = culprit else {
        return Ok(());
    };
    for (subject, growth) in subjects.iter().zip(growths) {
        let is_culprit = subject.id() == culprit.id();
        let is_on_its_way = subject.target.path == difference.path
            && (subject.focus.lines.iter()).any(|line| difference.lines.contains(line));
        let mut executor = SandboxExecutor::new(sandbox, subject, project.async_style(), &[]);
        for test in std::mem::take(&mut growth.tests) {
            let may_pin = match is_culprit {
                true => {
                    !test
                        .checked
                        .lines
                        .is_disjoint(&subject.changed_statements())
                        && !has_own_way(&test, subject, difference)
                }
                // A new caller's tests fail on the base commit whatever they assert.
                false => {
                    subject.target.has_changed()
                        && test.reached.contains(&culprit.id())
                        && !(is_on_its_way && has_own_way(&test, subject, difference))
                }
            };
            if may_pin
                && test.body.offer().is_none()
                && !passed_before(&mut executor, subject, &test)?
            {
                growth.obstacle = Some(OBSTACLE.into());
            } else {
                growth.tests.push(test);
            }
        }
    }
    Ok(())
}

/// A test that runs changed code which the difference never needs is about that code.
fn has_own_way(test: &Test, subject: &PreparedTarget, difference: &Difference) -> bool {
    let changed = subject.changed_statements();
    let mut run = test.checked.lines.intersection(&changed);
    run.any(|index| !difference.lines.contains(&subject.focus.lines[index]))
}

fn passed_before(
    executor: &mut dyn Executor,
    subject: &PreparedTarget,
    test: &Test,
) -> Result<bool> {
    if subject.earlier_focus().is_none() {
        return Ok(false);
    }
    let job = Job {
        role: Role::Base,
        ..Job::isolated()
    };
    match executor.run_one(Draft::Finished(&test.body), &job) {
        Err(error) if error.is::<RunnerError>() => Ok(false),
        run => Ok(run?.trial.outcome.is_testable()),
    }
}
