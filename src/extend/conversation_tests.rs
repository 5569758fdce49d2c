//! The turns with a model on a server, with Rust functions in the place of both it and the sandbox.

use std::sync::{Arc, Condvar, Mutex};
use std::time::Duration;

use anyhow::{Result, bail};

use super::best_tests::{FakeExecutor, LUCKY, SOURCE, grow_with, subject};
use super::briefing::Briefing;
use super::budget::Budget;
use super::consult;
use super::conversation::{Contribution, Conversation, Manner};
use super::model_client::ModelClient;
use super::prepared_target::PreparedTarget;
use crate::cancel::Cancel;
use crate::model::{Model, Request};
use crate::project::Project;
use crate::report::Origin;

const OLD_TESTS: &str = "\
from shop import grade


class TestGrade:
    def test_old(self, pupil):
        assert grade(pupil.score)
";
const CONFTEST: &str = "import pytest\n@pytest.fixture\ndef pupil():\n    return Pupil(score=71)\n";

/// Gives the reply from the prompt and the number of prompts before it.
type Behaviour = dyn Fn(&str, usize) -> Result<String> + Send + Sync;

#[derive(Clone)]
struct Server {
    behaviour: Arc<Behaviour>,
    prompts: Arc<Mutex<Vec<String>>>,
    is_shared: bool,
}

impl Server {
    fn new(behaviour: impl Fn(&str, usize) -> Result<String> + Send + Sync + 'static) -> Self {
        Self {
            behaviour: Arc::new(behaviour),
            prompts: Arc::default(),
            is_shared: true,
        }
    }

    fn replying(replies: &[String]) -> Self {
        let replies = replies.to_vec();
        Self::new(move |_, earlier| Ok(replies[earlier].clone()))
    }

    /// Answers only once it holds so many requests.
    fn gathering(count: usize, reply: fn() -> Result<String>) -> Self {
        let (held, arrival) = (Mutex::new(0), Condvar::new());
        Self::new(move |_, _| {
            let mut held = held.lock().unwrap();
            *held += 1;
            arrival.notify_all();
            let waited =
                arrival.wait_timeout_while(held, Duration::from_secs(10), |held| *held < count);
            if waited.unwrap().1.timed_out() {
                bail!("the other requests did not come");
            }
            reply()
        })
    }
}

impl Model for Server {
    fn name(&self) -> &str {
        "server"
    }

    fn leaves_the_processor_free(&self) -> bool {
        true
    }

    fn share(&self) -> Option<Box<dyn Model>> {
        self.is_shared.then(|| Box::new(self.clone()) as _)
    }

    fn generate(&mut self, request: &Request<'_>) -> Result<Vec<String>> {
        let earlier = {
            let mut prompts = self.prompts.lock().unwrap();
            prompts.push(request.prompt.into());
            prompts.len() - 1
        };
        Ok(vec![(self.behaviour)(request.prompt, earlier)?])
    }
}

struct Outcome {
    contributions: Vec<Contribution>,
    prompts: Vec<String>,
    notes: String,
}

fn consult(mut server: Server, subject: &PreparedTarget, count: usize) -> Outcome {
    let (_folder, project) = Project::of(&[
        ("shop.py", SOURCE),
        (
            "luck.py",
            "def is_lucky(score):\n    return score == -777_123\n",
        ),
        ("test_shop.py", OLD_TESTS),
        ("conftest.py", CONFTEST),
    ]);
    let mut conversations = Vec::from_iter((0..count).map(|_| {
        let manner = Manner::Thorough(Briefing::of(subject, &project));
        Conversation::new(
            subject,
            &project,
            manner,
            (subject.start(), subject.start()),
            5,
        )
    }));
    let (cancel, prompts) = (Cancel::default(), server.prompts.clone());
    let client = &mut ModelClient::new(Some(&mut server), 0, &cancel);
    consult::hold(
        &mut conversations,
        client,
        Budget::of(Duration::from_secs(600)),
        |own, replies| own.take_in(replies, &mut FakeExecutor::default()),
    )
    .unwrap();
    Outcome {
        contributions: conversations
            .into_iter()
            .map(Conversation::finish)
            .collect(),
        prompts: prompts.lock().unwrap().clone(),
        notes: client.notes().join("\n"),
    }
}

fn methods(tests: &[(&str, &dyn std::fmt::Display)]) -> String {
    let method = |(name, score): &(&str, &dyn std::fmt::Display)| {
        format!("    def test_{name}(self):\n        assert grade({score})\n")
    };
    format!(
        "```python\n# test_shop.py\nclass TestGrade:\n{}```",
        String::from_iter(tests.iter().map(method))
    )
}

fn names(contribution: &Contribution) -> Vec<&str> {
    Vec::from_iter(contribution.tests.iter().map(|test| &*test.case.name))
}

#[track_caller]
fn assert_holds(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "no {part:?} in:\n{text}");
    }
}

#[test]
fn the_model_hears_of_a_failure_and_of_no_gain_and_is_shown_what_it_asks_for() {
    let server = Server::replying(&[
        methods(&[
            ("top", &95),
            ("pass", &60),
            ("again", &61),
            ("lucky", &"luck"),
        ]),
        "SHOW is_lucky".into(),
        methods(&[("lucky", &LUCKY)]),
    ]);
    let outcome = consult(server, &subject(), 1);

    let [first, second, third] = &outcome.prompts[..] else {
        panic!("{:?}", outcome.prompts)
    };
    assert_holds(
        first,
        &[
            "def test_old(self, pupil)",
            "Pupil(score=71)",
            "go into test_shop.py",
        ],
    );
    assert_eq!(
        [first, second].map(|own| own.matches("  #uncovered").count()),
        [5, 1]
    );
    assert_holds(
        second,
        &[
            "name 'luck' is not defined",
            "grade(luck)",
            "runs only lines 2, 4, 6",
            "grade(95)",
        ],
    );
    assert_holds(third, &["score == -777_123", "grade(luck)"]);
    let contribution = &outcome.contributions[0];
    assert_eq!(
        names(contribution),
        [
            "TestGrade::test_top",
            "TestGrade::test_pass",
            "TestGrade::test_lucky"
        ]
    );
    assert_eq!(
        (contribution.counts.proposed, contribution.counts.passed),
        (5, 4)
    );
    assert_eq!(
        contribution.tests[0].case.home.as_ref().unwrap().path,
        "test_shop.py"
    );
}

#[test]
fn a_survivor_is_shown_once_its_line_is_covered_and_a_refusal_ends_the_turns() {
    let mut subject = subject();
    let mutants = crate::python::mutation::mutants(subject.function()).into_iter();
    subject
        .mutants
        .extend(mutants.filter(|own| own.line == 2).map(|own| (own, 0)));
    let server = Server::replying(&[methods(&[("top", &95)]), "NONE".into()]);
    let outcome = consult(server, &subject, 1);

    let shown = outcome
        .prompts
        .iter()
        .map(|own| own.contains("- line 2: `score >= 90` → `score > 90`"));
    assert_eq!(Vec::from_iter(shown), [false, true]);
    assert_eq!(outcome.notes, "");
}

#[test]
fn ten_functions_are_asked_about_at_once() {
    let server = Server::gathering(10, || Ok(methods(&[("top", &95)])));
    let outcome = consult(server, &subject(), 10);
    assert_eq!(
        Vec::from_iter(outcome.contributions.iter().flat_map(names)),
        ["TestGrade::test_top"; 10]
    );
}

#[test]
fn only_failures_in_a_row_lose_the_model() {
    let answered = |fails: fn(usize) -> bool| {
        let server = Server::new(move |_, earlier| match fails(earlier) {
            true => bail!("no luck"),
            false => Ok(methods(&[("top", &95)])),
        });
        let outcome = consult(
            Server {
                is_shared: false,
                ..server
            },
            &subject(),
            6,
        );
        let tests = outcome.contributions.iter().flat_map(names).count();
        (
            tests,
            outcome.prompts.len(),
            outcome.notes.contains("went on without it"),
        )
    };
    assert_eq!(answered(|earlier| earlier % 3 != 2), (2, 6, false));
    assert_eq!(answered(|earlier| earlier > 0), (1, 4, true));
}

#[test]
fn requests_that_fail_together_count_as_one_failure() {
    let server = Server::gathering(5, || bail!("no luck"));
    assert_holds(
        &consult(server, &subject(), 5).notes,
        &["on 5 of its requests (no luck)"],
    );
}

#[test]
fn its_tests_ship_as_written_and_search_covers_what_they_leave() {
    let server = Server::replying(&[methods(&[("top", &95), ("lucky", &LUCKY)])]);
    let contribution = consult(server, &subject(), 1).contributions.remove(0);
    let growth = grow_with(FakeExecutor::default(), contribution, None, &[], 5);

    let written = growth.tests.iter().filter_map(|test| test.body.written());
    assert_eq!(
        Vec::from_iter(written.map(|case| &*case.name)),
        ["TestGrade::test_lucky", "TestGrade::test_top"]
    );
    assert_eq!(
        growth
            .tests
            .iter()
            .filter(|test| test.origin == Origin::Search)
            .count(),
        1
    );
}

#[test]
fn on_the_cpu_the_long_prompt_has_one_turn_and_a_reply_that_is_begun_beside_the_nearest_test() {
    let (_folder, project) = Project::of(&[("shop.py", SOURCE), ("test_shop.py", OLD_TESTS)]);
    let subject = subject();
    let manner = Manner::Begun(Briefing::of(&subject, &project));
    let states = (subject.start(), subject.start());
    let mut conversation = Conversation::new(&subject, &project, manner, states, 5);

    let query = conversation.query(Budget::until(None));
    let start = "```python\n# test_shop.py\nclass TestGrade:\n    def test";
    assert_eq!((&*query.reply_start, query.samples), (start, 4));
    assert!(query.prompts[0].contains("def test_old"));

    let replies = [("top", "95"), ("lucky", "luck")]
        .map(|(name, score)| format!("{start}_{name}(self):\n        assert grade({score})\n"));
    (conversation.take_in(&replies, &mut FakeExecutor::default())).unwrap();
    assert!(!conversation.is_open);
    assert_eq!(names(&conversation.finish()), ["TestGrade::test_top"]);
}
