//! The paper's loop and its baselines: the model's tests as it wrote them, one sample a step.

use std::collections::VecDeque;

use anyhow::Result;

use super::draft::{Body, Draft, Test};
use super::executor::{Executor, Job};
use super::growth::{Growth, GrowthContext};
use super::model_client::Question;
use super::prepared_target::PreparedTarget;
use super::quality;
use crate::greedy::{self, Candidate, Checked, Pool, Suite, Utility};
use crate::propose::prompt::{Feedback, Prompt};
use crate::propose::test_case::TestCase;
use crate::python::Module;
use crate::report::{CandidateCounts, Origin, Strategy};
use crate::sandbox::protocol::Outcome;

struct Samples<'a, 'context, 'model> {
    executor: &'a mut dyn Executor,
    subject: &'a PreparedTarget,
    context: GrowthContext<'context, 'model>,
    counts: CandidateCounts,
    /// Tests of the last reply that have not had their step.
    waiting: VecDeque<TestCase>,
    tried: Vec<(TestCase, Option<Checked>)>,
}

pub fn grow(
    executor: &mut dyn Executor,
    subject: &PreparedTarget,
    context: GrowthContext<'_, '_>,
) -> Result<Growth> {
    let (mut suite, steps) = (Suite::new(context.start.clone()), context.options.steps);
    let mut samples = Samples {
        executor,
        subject,
        context,
        counts: CandidateCounts::default(),
        waiting: VecDeque::new(),
        tried: Vec::new(),
    };
    suite.grow(&mut samples, steps)?;
    let mut tests = Vec::new();
    for choice in suite.choices {
        let body = Body::Written(samples.tried[choice.test.id].0.clone());
        let job = Job {
            repeats: 1,
            ..Job::isolated()
        };
        tests.push(Test {
            needs_coverage: false,
            subject: subject.id(),
            step: choice.step,
            origin: Origin::Model,
            checked: choice.test.checked,
            reached: samples
                .executor
                .run_one(Draft::Finished(&body), &job)?
                .entered(),
            body,
        });
    }
    let CandidateCounts {
        proposed, passed, ..
    } = samples.counts;
    Ok(Growth {
        tests,
        counts: samples.counts,
        obstacle: (proposed > 0 && passed == 0).then(|| {
            format!("none of the model's {proposed} tests passes; `--strategy best` repairs them")
        }),
        ..Growth::default()
    })
}

impl Samples<'_, '_, '_> {
    fn ask(&mut self, state: &Checked) -> Result<()> {
        let GrowthContext {
            project,
            options,
            model,
            examples,
            budget,
            ..
        } = &mut self.context;
        let uncovered = self.subject.uncovered_lines(state);
        let function_of = |(case, _): &(TestCase, _)| {
            let module = Module::parse(&case.source).ok()?;
            Some(module.dedented(case.function_in(&module)?))
        };
        let history = Vec::from_iter(self.tried.iter().filter_map(function_of));
        let feedback = match options.strategy {
            _ if uncovered.is_empty() => return Ok(()),
            Strategy::Direct if self.counts.proposed > 0 => return Ok(()),
            Strategy::Direct => Feedback::Suite(options.steps),
            Strategy::Blind => Feedback::History(&history, None),
            Strategy::Guided => Feedback::History(&history, Some(&uncovered)),
            Strategy::Paper | Strategy::Best => Feedback::Marked(&uncovered),
        };
        let wanted = if let Feedback::Suite(count) = feedback {
            count
        } else {
            1
        };
        let prompt = Prompt {
            function: self.subject.function(),
            example: examples.nearest_test.as_deref(),
            sources: Some(*project),
        };
        let question = Question {
            prompt: &prompt,
            feedback: &feedback,
            addition: "",
            samples: 1,
            budget: *budget,
        };
        for reply in model.ask(project, &question)? {
            self.counts.proposed += reply.attempts.min(wanted);
            self.counts.parsed += wanted.min(reply.cases.len() as u32);
            self.waiting
                .extend(reply.cases.into_iter().take(wanted as usize));
        }
        Ok(())
    }
}

impl Pool for Samples<'_, '_, '_> {
    const UTILITY: Utility = Utility::Lines;
    const IS_EXHAUSTIVE: bool = false;

    fn propose(&mut self, state: &Checked) -> Result<Vec<Candidate>> {
        if self.waiting.is_empty() {
            self.ask(state)?;
        }
        let Some(case) = self.waiting.pop_front() else {
            return Ok(Vec::new());
        };
        let run = self.executor.run_one(
            Draft::Finished(&Body::Written(case.clone())),
            &Job::isolated(),
        )?;
        self.counts.passed += u32::from(run.trial.outcome == Outcome::Returned);
        let verdict = quality::of_written(&case, self.subject.function(), &run);
        let checked = verdict.ok().map(|_| self.subject.checked(&run.trial));
        tracing::debug!(
            "Reward {:.2}",
            greedy::reward(state, checked.as_ref(), self.subject.focus.lines.len())
        );
        let id = self.tried.len();
        self.tried.push((case, checked.clone()));
        Ok(Vec::from_iter(checked.map(|checked| Candidate {
            id,
            checked,
            cost: 0,
        })))
    }

    fn confirm(&mut self, id: usize) -> Result<Option<Checked>> {
        Ok(self.tried[id].1.clone())
    }
}
