//! The loop of `best`, with a Rust function in the place of the sandbox.

use std::time::Duration;

use anyhow::Result;

use super::budget::Budget;
use super::conversation::{Contribution, Conversation, Manner};
use super::draft::{Body, Draft};
use super::examples::Examples;
use super::executor::{Executor, Job};
use super::floor::Floor;
use super::growth::{Growth, GrowthContext};
use super::model_client::ModelClient;
use super::prepared_target::PreparedTarget;
use super::rejection::Rejection;
use super::{Options, best, consult};
use crate::cancel::Cancel;
use crate::model::{Model, Request};
use crate::project::Project;
use crate::project::targets::Target;
use crate::propose::test_case::{Author, TestCase};
use crate::python::testing::function;
use crate::report::Origin;
use crate::sandbox::cases::{CaseRun, Failure, Phase};
use crate::sandbox::protocol::{
    Check, ExampleMismatch, Observation, Outcome, Relation, Role, SpanCoverage,
};

pub const SOURCE: &str = "\
def grade(score: int):
    if score >= 90:
        return 'top'
    if is_lucky(score):
        return 'lucky'
    return 'pass'
";
/// Nothing in the source leads search to it.
pub const LUCKY: i64 = -777_123;

/// Knows what `grade` does with a number. It has no mutants.
#[derive(Default)]
pub struct FakeExecutor {
    /// Results that the twin sees otherwise.
    unstable: Vec<&'static str>,
}

fn argument(source: &str) -> Option<i64> {
    let call = source.rsplit_once("grade(")?.1.split_once(')')?.0;
    call.trim_start_matches("score=").parse().ok()
}

impl FakeExecutor {
    fn run_draft(&self, draft: Draft<'_>, job: &Job) -> CaseRun {
        let source = match draft {
            Draft::Scenario(scenario) => scenario.to_string(),
            Draft::Staged(staged) => staged.scenario.to_string(),
            Draft::Finished(Body::Observed(staged, _)) => staged.scenario.to_string(),
            Draft::Variant(variant, _) => variant.act.clone(),
            Draft::Finished(Body::Written(case)) => case.source.clone(),
        };
        let (result, lines) = match argument(&source) {
            Some(90..) => ("top", vec![0, 1]),
            Some(LUCKY) => ("lucky", vec![0, 2, 3]),
            Some(_) => ("pass", vec![0, 2, 4]),
            None => {
                let failure = Failure {
                    phase: Phase::Call,
                    kind: "NameError".into(),
                    message: "name 'luck' is not defined".into(),
                    frames: Vec::new(),
                    output: String::new(),
                };
                return CaseRun {
                    failure: Some(failure),
                    ..CaseRun::with_outcome(Outcome::Failed)
                };
            }
        };
        if job.role == Role::Twin && self.unstable.contains(&result) {
            return CaseRun::with_outcome(Outcome::Failed);
        }
        let mut run = CaseRun::with_outcome(Outcome::Returned);
        run.trial.lines = lines;
        run.trial.observation = (draft.body().is_none() && job.repeats > 0).then(|| Observation {
            checks: vec![Check {
                subject: "result".into(),
                relation: Relation::Equals,
                expected: format!("'{result}'"),
            }],
            ..Observation::default()
        });
        run
    }
}

impl Executor for FakeExecutor {
    fn run(&mut self, drafts: &[Draft<'_>], job: &Job) -> Result<Vec<CaseRun>> {
        Ok(drafts
            .iter()
            .map(|draft| self.run_draft(*draft, job))
            .collect())
    }

    fn check_examples(&mut self, _: &str) -> Result<Vec<ExampleMismatch>> {
        Ok(Vec::new())
    }
}

/// One reply to each question, and none once they have run out.
struct Script {
    replies: Vec<String>,
    prompts: Vec<String>,
}

impl Model for Script {
    fn name(&self) -> &str {
        "script"
    }

    fn generate(&mut self, request: &Request<'_>) -> Result<Vec<String>> {
        self.prompts.push(request.prompt.into());
        Ok(Vec::from_iter(
            self.replies.get(self.prompts.len() - 1).cloned(),
        ))
    }
}

fn test_of(argument: impl std::fmt::Display) -> String {
    format!("from shop import grade\ndef test_it():\n    assert grade({argument})\n")
}

pub fn subject() -> PreparedTarget {
    let coverage = SpanCoverage {
        missing_lines: (2..=6).collect(),
        ..SpanCoverage::default()
    };
    let mut subject = PreparedTarget::measured(
        0,
        Target::new("shop.py", function(SOURCE), &[]),
        Some(&coverage),
    );
    subject.mutants.clear();
    subject
}

fn grow(executor: FakeExecutor, offered: &[i64], steps: u32) -> Growth {
    grow_with(executor, Contribution::default(), None, offered, steps)
}

/// With offered tests, our own proposers are off.
pub fn grow_with(
    mut executor: FakeExecutor,
    contribution: Contribution,
    searched: Option<Growth>,
    offered: &[i64],
    steps: u32,
) -> Growth {
    let ((_folder, project), subject) = (Project::of(&[("shop.py", SOURCE)]), subject());
    let case = |(index, score)| {
        (
            TestCase {
                author: Author::Offered(index),
                ..TestCase::of_model("test_it", test_of(score))
            },
            index as u32,
        )
    };
    let cancel = Cancel::default();
    let context = GrowthContext {
        project: &project,
        options: &Options {
            steps,
            ..Options::new("")
        },
        model: &mut ModelClient::new(None, 0, &cancel),
        examples: Examples::default(),
        nearest: None,
        floor: Floor::default(),
        offered: offered.iter().enumerate().map(case).collect(),
        only_offered: !offered.is_empty(),
        contribution,
        searched,
        start: subject.start(),
        budget: Budget::of(Duration::from_secs(600)),
    };
    best::grow(&mut executor, &subject, context).unwrap()
}

fn lines_of(growth: &Growth) -> Vec<Vec<usize>> {
    growth
        .tests
        .iter()
        .map(|test| test.checked.lines.ones().collect())
        .collect()
}

#[test]
fn search_alone_takes_the_largest_gain_first_and_stops_when_nothing_is_left() {
    assert_eq!(
        lines_of(&grow(FakeExecutor::default(), &[], 5)),
        [vec![0, 2, 4], vec![0, 1]]
    );
}

#[test]
fn a_result_that_the_twin_does_not_share_gets_no_test() {
    assert_eq!(
        lines_of(&grow(
            FakeExecutor {
                unstable: vec!["top"]
            },
            &[],
            5
        )),
        [[0, 2, 4]]
    );
}

#[test]
fn the_model_is_asked_for_what_search_misses_and_is_told_of_its_failure() {
    let mut script = Script {
        replies: vec![test_of("luck"), test_of(LUCKY)],
        prompts: Vec::new(),
    };
    let searched = grow(FakeExecutor::default(), &[], 5);
    let ((_folder, project), subject) = (Project::of(&[("shop.py", SOURCE)]), subject());
    let settled = (subject.start()).with(searched.tests.iter().map(|test| &test.checked));
    let mut conversations = [Conversation::new(
        &subject,
        &project,
        Manner::Short(None),
        (subject.start(), settled),
        5,
    )];
    let (cancel, budget) = (Cancel::default(), Budget::of(Duration::from_secs(600)));
    let client = &mut ModelClient::new(Some(&mut script), 0, &cancel);
    consult::hold(&mut conversations, client, budget, |own, replies| {
        own.take_in(replies, &mut FakeExecutor::default())
    })
    .unwrap();
    let [contribution] = conversations.map(Conversation::finish);
    let growth = grow_with(
        FakeExecutor::default(),
        contribution,
        Some(searched),
        &[],
        5,
    );
    let lucky = growth
        .tests
        .iter()
        .find(|test| test.checked.lines.contains(3))
        .unwrap();
    assert_eq!((lucky.origin, growth.tests.len()), (Origin::Model, 3));
    assert_eq!((growth.counts.proposed, growth.counts.passed), (2, 1));
    let [first, second] = &script.prompts[..] else {
        panic!("{:?}", script.prompts)
    };
    assert_eq!(first.matches("  #uncovered").count(), 1);
    assert!(first.contains("return 'lucky'  #uncovered"));
    assert!(
        second.contains("grade(luck)") && second.contains("NameError: name 'luck' is not defined")
    );
}

#[test]
fn a_small_models_test_does_not_displace_searchs_by_being_shorter() {
    let mut searched = grow(FakeExecutor::default(), &[], 5);
    searched.costs.fill(10_000);
    let ((_folder, project), subject) = (Project::of(&[("shop.py", SOURCE)]), subject());
    let states = (subject.start(), subject.start());
    let mut conversation = Conversation::new(&subject, &project, Manner::Short(None), states, 5);
    (conversation.take_in(&[test_of(95)], &mut FakeExecutor::default())).unwrap();
    let contribution = Contribution {
        scenarios: Vec::new(),
        ..conversation.finish()
    };
    assert_eq!(contribution.tests.len(), 1);

    // Offered tests turn search off, which would find a cheaper input again.
    let executor = FakeExecutor::default();
    let growth = grow_with(executor, contribution, Some(searched), &[LUCKY], 5);
    let top = (growth.tests.iter()).find(|test| test.checked.lines.contains(1));
    assert_eq!(top.unwrap().origin, Origin::Search);
}

#[test]
fn of_offered_tests_it_keeps_those_that_add_something_and_says_why_it_left_a_gain() {
    let growth = grow(
        FakeExecutor {
            unstable: vec!["top"],
        },
        &[1, 2, 95, LUCKY],
        1,
    );
    assert_eq!(
        Vec::from_iter(growth.tests.iter().map(|test| test.body.offer())),
        [Some(0)]
    );
    assert_eq!(
        growth.passed_over,
        [(2, Rejection::NoStepLeft), (3, Rejection::NoStepLeft)]
    );

    let growth = grow(
        FakeExecutor {
            unstable: vec!["top"],
        },
        &[1, 2, 95, LUCKY],
        5,
    );
    assert_eq!(
        Vec::from_iter(growth.tests.iter().flat_map(|test| test.body.offer())),
        [0, 3]
    );
    assert_eq!(growth.passed_over, [(2, Rejection::Unstable)]);
}
