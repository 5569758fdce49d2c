//! Asks the model for what no other proposer has reached, and mends its tests.

use anyhow::Result;

use super::{Proposer, Proposers};
use crate::extend::budget::Budget;
use crate::extend::draft::{Body, Draft};
use crate::extend::evaluator::Evaluator;
use crate::extend::executor::Job;
use crate::extend::model_client::{ModelClient, Question};
use crate::extend::quality;
use crate::extend::rejection::Rejection;
use crate::extend::tuning::TUNING;
use crate::greedy::Checked;
use crate::project::Project;
use crate::propose::fill::Blanks;
use crate::propose::prompt::{Feedback, Prompt};
use crate::propose::reply::Tests;
use crate::propose::test_case::TestCase;
use crate::report::{CandidateCounts, Origin};
use crate::sandbox::cases::CaseRun;
use crate::sandbox::protocol::Outcome;

pub struct ModelProposer<'a, 'model> {
    client: &'a mut ModelClient<'model>,
    project: &'a Project,
    prompt: Prompt<'a>,
    counts: &'a mut CandidateCounts,
    /// They go first, since a candidate costs them a millisecond, and again after each reply.
    search: Proposers<'a>,
    rounds_left: u32,
    fruitless: u32,
    /// From its first question on.
    budget: Option<Budget>,
    /// The last test that failed, with its error, for the next prompt.
    last_failure: String,
}

impl<'a, 'model> ModelProposer<'a, 'model> {
    pub fn new(
        client: &'a mut ModelClient<'model>,
        project: &'a Project,
        prompt: Prompt<'a>,
        counts: &'a mut CandidateCounts,
        search: Proposers<'a>,
        rounds: u32,
    ) -> Self {
        Self {
            client,
            project,
            prompt,
            counts,
            search,
            rounds_left: rounds,
            fruitless: 0,
            budget: None,
            last_failure: String::new(),
        }
    }

    /// One question about the lines that `reached` lacks. Search runs `meanwhile` if that is asked for.
    fn round(
        &mut self,
        evaluator: &mut Evaluator<'_>,
        state: &Checked,
        reached: &Checked,
        meanwhile: bool,
    ) -> Result<()> {
        let uncovered = evaluator.subject.uncovered_lines(reached);
        let question = Question {
            prompt: &self.prompt,
            feedback: &Feedback::Marked(&uncovered),
            addition: &std::mem::take(&mut self.last_failure),
            samples: TUNING.model.samples,
            budget: *self
                .budget
                .get_or_insert(evaluator.budget.part(TUNING.shares.model)),
        };
        let replies = match meanwhile {
            true => self.client.ask_during(self.project, &question, || {
                self.search.propose(evaluator, state)
            })?,
            false => self.client.ask(self.project, &question)?,
        };
        self.rounds_left = if replies.is_empty() {
            0
        } else {
            self.rounds_left - 1
        };
        self.take_in(evaluator, replies)?;
        self.search.propose(evaluator, state)
    }

    fn take_in(&mut self, evaluator: &mut Evaluator<'_>, replies: Vec<Tests>) -> Result<()> {
        let (mut cases, mut scenarios) = (Vec::new(), Vec::new());
        for reply in replies {
            self.counts.proposed += reply.attempts;
            self.counts.parsed += reply.cases.len() as u32;
            cases.extend(reply.cases);
            scenarios.extend(reply.scenarios);
        }
        // A call that is wrong as a whole can still hold a realistic value.
        scenarios
            .iter()
            .for_each(|scenario| evaluator.search.learn(scenario));
        scenarios.retain(|scenario| !evaluator.search.breaks_annotations(scenario));
        evaluator.admit_calls(scenarios, Origin::Model)?;
        for case in cases {
            let run = run(evaluator, &case)?;
            self.counts.passed += u32::from(run.trial.outcome == Outcome::Returned);
            let (case, run) = mended(evaluator, &case, &run)?.unwrap_or((case, run));
            let source = case.source.clone();
            if let Err(rejection @ Rejection::Fails(_)) = evaluator.admit_written(case, run) {
                self.last_failure = format!(
                    "\n\nAn earlier test was:\n```python\n{source}```\nIt {rejection}. Avoid that mistake."
                );
            }
        }
        Ok(())
    }
}

impl Proposer for ModelProposer<'_, '_> {
    fn propose(&mut self, evaluator: &mut Evaluator<'_>, state: &Checked) -> Result<()> {
        // A model on a GPU or a server takes no cores from search.
        if self.budget.is_none() && self.client.works_elsewhere() {
            self.round(evaluator, state, state, true)?;
        }
        self.search.propose(evaluator, state)?;
        loop {
            let reached = evaluator.archive.within_reach();
            // With every line in reach, a first round can still bring more natural tests.
            let is_needed = !evaluator.subject.uncovered_lines(&reached).is_empty()
                || (self.budget.is_none() && !reached.is_within(state));
            let has_time = self.budget.unwrap_or(evaluator.budget).left() > self.client.pace / 2;
            if !is_needed
                || !has_time
                || self.rounds_left == 0
                || self.fruitless == TUNING.model.fruitless_rounds
            {
                return Ok(());
            }
            self.round(evaluator, state, &reached, false)?;
            if evaluator.archive.within_reach().gain_over(&reached).lines > 0 {
                self.fruitless = 0;
                return Ok(());
            }
            self.fruitless += 1;
        }
    }
}

fn run(evaluator: &mut Evaluator<'_>, case: &TestCase) -> Result<CaseRun> {
    let job = Job {
        compare: true,
        explain: true,
        ..Job::isolated()
    };
    evaluator
        .executor
        .run_one(Draft::Finished(&Body::Written(case.clone())), &job)
}

/// The test with the values that the code gives, where it expected others or none.
fn mended(
    evaluator: &mut Evaluator<'_>,
    case: &TestCase,
    first: &CaseRun,
) -> Result<Option<(TestCase, CaseRun)>> {
    let target = evaluator.subject.function();
    let is_mendable = match quality::of_written(case, target, first) {
        Err(Rejection::Fails(failure)) => failure.kind == "AssertionError",
        verdict => verdict == Err(Rejection::AssertsNothing),
    };
    let Some(blanks) = Blanks::of(case, target.name()).filter(|_| is_mendable) else {
        return Ok(None);
    };
    let recorded = run(evaluator, &blanks.recording())?.recorded;
    let Some(filled) = blanks.filled(&recorded) else {
        return Ok(None);
    };
    let run = run(evaluator, &filled)?;
    Ok(Some((filled, run)))
}
