//! The paper's loop and its baselines: the model's tests as it wrote them, one sample a step.

use std::collections::VecDeque;

use anyhow::Result;
use fixedbitset::FixedBitSet;

use super::draft::{Body, Test, written_probe};
use super::executor::Executor;
use super::growth::{Growth, GrowthContext};
use crate::greedy::{self, Candidate, Checked, Pool, Suite, Utility};
use crate::propose::prompt::{Feedback, Prompt};
use crate::propose::reply::WrittenTest;
use crate::report::{CandidateCounts, Origin, Strategy};
use crate::sandbox::protocol::Outcome;

struct Samples<'a, 'model> {
    executor: Executor<'a>,
    context: GrowthContext<'a, 'model>,
    counts: CandidateCounts,
    /// Tests of the last reply that have not had their step.
    waiting: VecDeque<WrittenTest>,
    tried: Vec<(WrittenTest, Option<Checked>)>,
}

pub fn grow<'a>(executor: Executor<'a>, context: GrowthContext<'a, '_>) -> Result<Growth> {
    let (mut suite, steps) = (Suite::new(context.start.clone()), context.options.steps);
    let mut samples = Samples {
        executor,
        context,
        counts: CandidateCounts::default(),
        waiting: VecDeque::new(),
        tried: Vec::new(),
    };
    suite.grow(&mut samples, steps)?;
    let tests = suite.choices.into_iter().map(|choice| Test {
        subject: samples.executor.subject.id(),
        step: choice.step,
        origin: Origin::Model,
        checked: choice.test.checked,
        body: Body::Written(samples.tried[choice.test.id].0.clone()),
    });
    let CandidateCounts {
        proposed, passed, ..
    } = samples.counts;
    Ok(Growth {
        tests: tests.collect(),
        counts: samples.counts,
        obstacle: (proposed > 0 && passed == 0).then(|| {
            format!("none of the model's {proposed} tests passes; `--strategy best` repairs them")
        }),
        ..Growth::default()
    })
}

impl Samples<'_, '_> {
    fn ask(&mut self, state: &Checked) -> Result<()> {
        let GrowthContext {
            project,
            options,
            proposer,
            examples,
            deadline,
            ..
        } = &mut self.context;
        let uncovered = self.executor.subject.uncovered_lines(state);
        let history = Vec::from_iter(self.tried.iter().map(|(test, _)| test.source.clone()));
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
            function: self.executor.subject.function(),
            example: examples.nearest_test.as_deref(),
            sources: Some(*project),
        };
        for reply in proposer.ask(project, &prompt, &feedback, 1, *deadline)? {
            self.counts.proposed += reply.attempts.min(wanted);
            self.counts.parsed += reply.parsed.min(wanted);
            self.waiting
                .extend(reply.tests.into_iter().take(wanted as usize));
        }
        Ok(())
    }
}

impl Pool for Samples<'_, '_> {
    const UTILITY: Utility = Utility::Lines;
    const IS_EXHAUSTIVE: bool = false;

    fn propose(&mut self, state: &Checked) -> Result<Vec<Candidate>> {
        if self.waiting.is_empty() {
            self.ask(state)?;
        }
        let Some(test) = self.waiting.pop_front() else {
            return Ok(Vec::new());
        };
        let trial = self
            .executor
            .isolate(&[written_probe(&test)], &FixedBitSet::new())?
            .remove(0);
        let has_passed = trial.outcome == Outcome::Returned;
        self.counts.passed += u32::from(has_passed);
        let checked = (has_passed && test.is_honest).then(|| self.executor.checked(&trial));
        tracing::debug!(
            "Reward {:.2}",
            greedy::reward(
                state,
                checked.as_ref(),
                self.executor.subject.focus.lines.len()
            )
        );
        let id = self.tried.len();
        self.tried.push((test, checked.clone()));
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
