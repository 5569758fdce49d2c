//! The paper's loop and its baselines: the model's tests as it wrote them, one sample a step.

use std::collections::VecDeque;

use anyhow::Result;

use super::draft::{Body, Draft, Test};
use super::executor::{Executor, Job};
use super::growth::{Growth, GrowthContext};
use super::model_client::{Query, Question};
use super::prepared_target::PreparedTarget;
use super::{Method, baselines, quality};
use crate::greedy::{self, Candidate, Checked, Pool, Suite, Utility};
use crate::propose::prompt::{self, Feedback, Prompt};
use crate::propose::reply::Tests;
use crate::propose::test_case::TestCase;
use crate::python::Module;
use crate::report::{CandidateCounts, Origin};
use crate::sandbox::cases::CaseRun;
use crate::sandbox::protocol::Outcome;

const REPAIRS: usize = 2;

struct Samples<'a, 'context, 'model> {
    executor: &'a mut dyn Executor,
    subject: &'a PreparedTarget,
    context: GrowthContext<'context, 'model>,
    method: Method,
    counts: CandidateCounts,
    /// What the prompt gains at each step. After the last, the model is not asked.
    additions: VecDeque<String>,
    /// Tests of the last reply that have not had their step.
    waiting: VecDeque<TestCase>,
    tried: Vec<(TestCase, Option<Checked>)>,
}

pub fn grow(
    executor: &mut dyn Executor,
    subject: &PreparedTarget,
    method: Method,
    context: GrowthContext<'_, '_>,
) -> Result<Growth> {
    let (mut suite, steps) = (Suite::new(context.start.clone()), context.options.steps);
    let each_step = |text: String| vec![text; steps as usize];
    let additions = match method {
        Method::Symprompt => baselines::paths(subject.function()),
        Method::Reasoning => each_step(prompt::REASONING.into()),
        Method::Chattester => each_step(baselines::intent(
            context.model,
            subject.function(),
            context.budget,
        )?),
        _ => each_step(String::new()),
    };
    let mut samples = Samples {
        executor,
        subject,
        context,
        method,
        additions: additions.into(),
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
    fn ask(&mut self, state: &Checked, addition: &str) -> Result<Vec<Tests>> {
        let GrowthContext {
            project,
            options,
            model,
            examples,
            budget,
            ..
        } = &mut self.context;
        let uncovered = self.subject.uncovered_lines(state);
        let history = Vec::from_iter(self.tried.iter().filter_map(|(case, _)| function_of(case)));
        let feedback = match self.method {
            _ if uncovered.is_empty() => return Ok(Vec::new()),
            Method::Direct => Feedback::Suite(options.steps),
            Method::Blind | Method::Chattester | Method::Symprompt => {
                Feedback::History(&history, None)
            }
            Method::Guided => Feedback::History(&history, Some(&uncovered)),
            Method::Unmarked | Method::Reasoning => Feedback::History(&[], None),
            _ => Feedback::Marked(&uncovered),
        };
        let prompt = Prompt {
            function: self.subject.function(),
            example: examples.nearest_test.as_deref(),
            sources: Some(*project),
        };
        let question = Question {
            prompt: &prompt,
            feedback: &feedback,
            addition,
            samples: 1,
            budget: *budget,
        };
        let mut query = Query::of(&question);
        if self.method == Method::Reasoning {
            query.reply_start = prompt.plan_start();
        }
        model.tests(query, project, prompt.function)
    }

    fn take_in(&mut self, replies: Vec<Tests>) {
        let wanted = match self.method {
            Method::Direct => self.context.options.steps,
            _ => 1,
        };
        for reply in replies {
            self.counts.proposed += reply.attempts.min(wanted);
            self.counts.parsed += wanted.min(reply.cases.len() as u32);
            self.waiting
                .extend(reply.cases.into_iter().take(wanted as usize));
        }
    }

    fn run(&mut self, case: &TestCase) -> Result<CaseRun> {
        let job = Job {
            explain: self.method == Method::Chattester,
            ..Job::isolated()
        };
        (self.executor).run_one(Draft::Finished(&Body::Written(case.clone())), &job)
    }

    /// Only its last version counts.
    fn repaired(&mut self, mut case: TestCase, state: &Checked) -> Result<(TestCase, CaseRun)> {
        let mut run = self.run(&case)?;
        for _ in 0..REPAIRS * usize::from(self.method == Method::Chattester) {
            let Err(rejection) = quality::of_run(&run) else {
                break;
            };
            let request = baselines::repair(&function_of(&case).unwrap_or_default(), &rejection);
            let replies = self.ask(state, &request)?.into_iter();
            let Some(next) = replies.flat_map(|reply| reply.cases).next() else {
                break;
            };
            (run, case) = (self.run(&next)?, next);
        }
        Ok((case, run))
    }
}

fn function_of(case: &TestCase) -> Option<String> {
    let module = Module::parse(&case.source).ok()?;
    Some(module.dedented(case.function_in(&module)?))
}

impl Pool for Samples<'_, '_, '_> {
    const UTILITY: Utility = Utility::Lines;
    const IS_EXHAUSTIVE: bool = false;

    fn propose(&mut self, state: &Checked) -> Result<Vec<Candidate>> {
        if self.waiting.is_empty()
            && let Some(addition) = self.additions.pop_front()
        {
            let replies = self.ask(state, &addition)?;
            // It gets one reply, but a request that has failed is sent again.
            if self.method == Method::Direct && !replies.is_empty() {
                self.additions.clear();
            }
            self.take_in(replies);
        }
        let Some(case) = self.waiting.pop_front() else {
            return Ok(Vec::new());
        };
        let (case, run) = self.repaired(case, state)?;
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
