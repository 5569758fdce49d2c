//! The turns with the model about one target: what it is asked, and what it hears of its tests.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use fixedbitset::FixedBitSet;

use super::briefing::Briefing;
use super::budget::Budget;
use super::definitions::{self, cut};
use super::executor::Executor;
use super::goals;
use super::model_client::{Query, Question};
use super::prepared_target::PreparedTarget;
use super::rejection::Rejection;
use super::trial::{FitTest, Trial};
use super::tuning::{Model, TUNING};
use crate::greedy::Checked;
use crate::project::Project;
use crate::propose::Scenario;
use crate::propose::addition::{self, Addition};
use crate::propose::brief::{self, Need, Part};
use crate::propose::prompt::{Feedback, Prompt};
use crate::propose::reply;
use crate::propose::test_case::{Home, TestCase};
use crate::python::Sources;
use crate::report::{CandidateCounts, line_ranges};
use crate::sandbox::protocol::Outcome;

const MODEL: &Model = &TUNING.model;
const MAX_REMARK_BYTES: usize = 900;
const MAX_WANTED: usize = 6;

pub enum Manner<'a> {
    /// The long prompt, and one reply with several tests for the project's own files.
    Thorough(Briefing<'a>),
    /// The long prompt on the CPU, where reading it again would take too long: one turn, with a test
    /// in each sample, which is begun for the model.
    Begun(Briefing<'a>),
    /// The paper's prompt with this example, and a test in each sample.
    Short(Option<String>),
}

/// What the model has brought for one target.
#[derive(Default)]
pub struct Contribution {
    pub tests: Vec<FitTest>,
    /// The calls of all its tests, for search to work on.
    pub scenarios: Vec<Scenario>,
    pub counts: CandidateCounts,
    /// Whether its tests are taken to read better than search's.
    pub is_preferred: bool,
}

/// A test as the model wrote it, and as it runs.
struct Attempt {
    text: String,
    case: TestCase,
    /// The file that it is meant for, without it. The case has no home if it cannot join that.
    home: Option<Home>,
}

struct Kept {
    text: String,
    test: FitTest,
    /// It passes only with other expected values, on which the model has yet to be heard.
    is_provisional: bool,
}

pub struct Conversation<'a> {
    pub subject: &'a PreparedTarget,
    project: &'a Project,
    manner: Manner<'a>,
    /// What it is worth no test to check.
    start: Checked,
    /// That, and what search's tests check.
    settled: Checked,
    steps: u32,
    pub turn: u32,
    fruitless: u32,
    /// Whether the model has anything new to hear.
    pub is_open: bool,
    kept: Vec<Kept>,
    /// Each test of the last turn that was of no use, with the reason.
    remarks: Vec<(String, String)>,
    wanted: BTreeMap<String, Vec<Part>>,
    shown_mutants: FixedBitSet,
    contribution: Contribution,
}

impl<'a> Conversation<'a> {
    pub fn new(
        subject: &'a PreparedTarget,
        project: &'a Project,
        manner: Manner<'a>,
        (start, settled): (Checked, Checked),
        steps: u32,
    ) -> Self {
        let is_thorough = matches!(manner, Manner::Thorough(_));
        let mut conversation = Self {
            subject,
            project,
            manner,
            start,
            settled,
            steps,
            turn: 0,
            fruitless: 0,
            is_open: false,
            kept: Vec::new(),
            remarks: Vec::new(),
            wanted: BTreeMap::new(),
            shown_mutants: FixedBitSet::new(),
            contribution: Contribution {
                is_preferred: is_thorough,
                ..Contribution::default()
            },
        };
        conversation.is_open =
            conversation.has_gap() || is_thorough && !conversation.survivors().is_empty();
        conversation
    }

    pub fn finish(self) -> Contribution {
        Contribution {
            tests: self.kept.into_iter().map(|kept| kept.test).collect(),
            ..self.contribution
        }
    }

    fn checked(&self, test: &FitTest) -> Checked {
        self.subject.checked(&test.run.trial)
    }

    fn firm(&self) -> impl Iterator<Item = &Kept> {
        self.kept.iter().filter(|kept| !kept.is_provisional)
    }

    fn state(&self) -> Checked {
        let own = Vec::from_iter(self.firm().map(|kept| self.checked(&kept.test)));
        self.settled.with(&own)
    }

    /// The paper's prompt has no way to point at a branch.
    fn has_gap(&self) -> bool {
        let left = self.subject.everything().gain_over(&self.state());
        left.lines > 0 || left.branches > 0 && matches!(self.manner, Manner::Thorough(_))
    }

    fn survivors(&self) -> Vec<usize> {
        goals::survivors(self.subject, &self.state(), &self.shown_mutants)
    }

    pub fn query(&self, budget: Budget) -> Query {
        let uncovered = self.subject.uncovered_lines(&self.state());
        match &self.manner {
            Manner::Thorough(briefing) => self.thorough_query(briefing, &uncovered, budget),
            Manner::Begun(briefing) => Query {
                reply_start: briefing.reply_start(),
                is_complete: reply::is_complete,
                max_tokens: MODEL.tokens_for_a_test,
                samples: MODEL.samples,
                ..self.thorough_query(briefing, &uncovered, budget)
            },
            Manner::Short(example) => self.short_query(example.as_deref(), &uncovered, budget),
        }
    }

    fn short_query(
        &self,
        example: Option<&str>,
        uncovered: &BTreeSet<u32>,
        budget: Budget,
    ) -> Query {
        let function = self.subject.function();
        let remark = self.remarks.last().map(|(text, reason)| {
            format!(
                "\n\nAn earlier test was:\n```python\n{text}```\nIt {reason}. Avoid that mistake."
            )
        });
        let mut query = Query::of(&Question {
            prompt: &Prompt {
                function,
                example,
                sources: Some(self.project),
            },
            feedback: &Feedback::Marked(uncovered),
            addition: &remark.unwrap_or_default(),
            samples: MODEL.samples,
            budget,
        });
        // Its test may need a mark and `async def`.
        if function.def.is_async {
            query.reply_start = query.reply_start.trim_end_matches("def test").into();
        }
        query
    }

    /// What changes between turns comes last, so that a server can reuse the rest.
    fn thorough_query(
        &self,
        briefing: &Briefing<'_>,
        uncovered: &BTreeSet<u32>,
        budget: Budget,
    ) -> Query {
        let (function, path) = (self.subject.function(), &self.subject.target.path);
        let mut parts = briefing.parts.clone();
        parts.extend(self.wanted.values().flatten().cloned());
        parts.push(Part::function(function, path, uncovered));
        parts.extend(goals::parts(self.subject, &self.state(), &self.survivors()));
        let kept = "These tests of yours pass and are kept. Do not send them again, unless to replace one under its name:";
        parts.extend(
            self.firm()
                .filter(|own| self.remarks.iter().all(|(text, _)| *text != own.text))
                .map(|own| Part::code(Need::Feedback, kept, &own.text)),
        );
        parts.extend(self.remarks.iter().map(|(text, reason)| {
            Part::code(
                Need::Feedback,
                format!("This test of yours is not kept, because it {reason}:"),
                text,
            )
        }));
        let aim = match uncovered.is_empty() {
            true => "check what no test checks yet",
            false => "run the lines marked `#uncovered`, and check what no test checks yet",
        };
        let task = format!(
            "Write tests for `{}` that {aim}. A test that adds no line or branch and fails on no further mutant is dropped. The function gets at most {} of your tests in all, where a parametrised test counts as one.",
            function.qualified_name(),
            self.steps
        );
        parts.push(Part::prose(Need::Always, "", task));
        Query::of_brief(function, &parts, budget)
    }

    /// Runs the tests of the replies to [`Self::query`], and decides whether another turn follows.
    pub fn take_in(&mut self, replies: &[String], executor: &mut dyn Executor) -> Result<()> {
        let (before, shown) = (self.state(), self.survivors());
        let is_thorough = matches!(self.manner, Manner::Thorough(_));
        let attempts = Vec::from_iter(replies.iter().flat_map(|reply| self.read(reply)));
        let is_refusal = replies.iter().any(|reply| brief::is_refusal(reply));
        let known = self.wanted.len();
        let names = replies.iter().flat_map(|reply| brief::wanted_in(reply));
        for name in names.filter(|_| is_thorough).take(MAX_WANTED) {
            (self.wanted.entry(name.into()))
                .or_insert_with(|| definitions::asked_for(name, self.project));
        }
        let has_asked = self.wanted.len() > known;
        self.turn += 1;
        let most = match self.manner {
            Manner::Thorough(_) => MODEL.turns,
            Manner::Begun(_) => 1,
            Manner::Short(_) => self.steps,
        };
        if attempts.is_empty() && has_asked {
            self.is_open = self.turn < most;
            return Ok(());
        }

        if !attempts.is_empty() || is_refusal {
            self.kept.retain(|kept| !kept.is_provisional);
            self.remarks.clear();
        }
        let mut has_failed = false;
        for attempt in attempts {
            has_failed |= !self.try_out(attempt, executor)?;
        }
        // A test that failed may have been meant for one of them.
        self.shown_mutants
            .extend(shown.into_iter().filter(|_| !has_failed));
        let gain = self.state().gain_over(&before);
        self.fruitless = if gain == Default::default() {
            self.fruitless + 1
        } else {
            0
        };
        let has_room = self.firm().count() < self.steps as usize;
        let has_news = match is_thorough {
            // What it has passed over without trying, it has judged to be worth no test.
            true => {
                has_asked
                    || self.has_gap() && !self.remarks.is_empty()
                    || (has_failed || has_room && gain.lines > 0) && !self.survivors().is_empty()
            }
            false => self.has_gap() && !replies.is_empty(),
        };
        let may_go_on = self.turn < most && self.fruitless < MODEL.fruitless_rounds;
        self.is_open = has_news && may_go_on && !replies.is_empty();
        Ok(())
    }

    fn read(&mut self, reply: &str) -> Vec<Attempt> {
        let (function, project) = (self.subject.function(), self.project);
        let tests_in =
            |text: &str| reply::tests_in(text, function, |own| project.module(own).is_some());
        let (
            tests,
            Contribution {
                counts, scenarios, ..
            },
        ) = (tests_in(reply), &mut self.contribution);
        let attempts = match &self.manner {
            Manner::Thorough(briefing) | Manner::Begun(briefing) => {
                Vec::from_iter(Addition::all_in(reply).iter().map(|own| {
                    let case = briefing.case_of(own);
                    scenarios.extend(tests_in(&case.source).scenarios);
                    Attempt {
                        text: own.source.clone(),
                        home: briefing.home_of(own),
                        case,
                    }
                }))
            }
            Manner::Short(_) => {
                scenarios.extend(tests.scenarios);
                Vec::from_iter(tests.cases.into_iter().map(|case| Attempt {
                    text: case.source.clone(),
                    case,
                    home: None,
                }))
            }
        };
        let is_other_answer =
            attempts.is_empty() && reply::is_apt(reply) && !reply.contains("def test");
        counts.proposed += if is_other_answer { 0 } else { tests.attempts };
        counts.parsed += attempts.len() as u32;
        attempts
    }

    /// Tells whether it is fit as it was written.
    fn try_out(&mut self, attempt: Attempt, executor: &mut dyn Executor) -> Result<bool> {
        let Attempt { text, case, home } = attempt;
        let (home, refuser) = match case.home {
            Some(_) => (home, None),
            None => (None, home),
        };
        if self.firm().any(|kept| kept.text == text) {
            return Ok(true);
        }
        let (start, subject) = (self.start.clone(), self.subject);
        let mut trial = Trial {
            executor,
            subject,
            start: &start,
        };
        let first = trial.run(&case)?;
        self.contribution.counts.passed += u32::from(first.trial.outcome == Outcome::Returned);
        let rejection = match trial.judge(&case, &first)? {
            Ok(test) => {
                self.keep(text, test, home.as_ref());
                return Ok(true);
            }
            Err(rejection) => rejection,
        };
        tracing::debug!("The model's {} is not kept: it {rejection}", case.name);
        let mended = trial
            .mended(&case, &rejection)?
            .and_then(|mended| match &home {
                Some(home) => addition::place(&mended, home, self.project),
                None => Some(mended),
            });
        let mut reason = match rejection {
            Rejection::ReachesNoTarget => "passes without running the function".into(),
            other => cut(&other.to_string(), MAX_REMARK_BYTES),
        };
        reason.extend(refuser.map(|Home { path, .. }| {
            format!("; it ran in a file of its own, since it redefines a name of {path}")
        }));
        if let Some(mended) = mended {
            let run = trial.run(&mended)?;
            match (trial.judge(&mended, &run)?, &self.manner) {
                (Ok(test), Manner::Short(_) | Manner::Begun(_)) => {
                    self.keep(mended.source, test, home.as_ref());
                    return Ok(false);
                }
                // A capable model may have seen a bug, or its name may no longer fit.
                (Ok(test), Manner::Thorough(_)) => {
                    reason.extend(mended.corrections.iter().map(|own| {
                        format!(
                            "; `{}` is `{}`",
                            own.expression,
                            cut(&own.actual, MAX_REMARK_BYTES)
                        )
                    }));
                    self.kept.push(Kept {
                        text: text.clone(),
                        test,
                        is_provisional: true,
                    });
                }
                (Err(_), _) => {}
            }
        }
        self.remarks.push((text, reason));
        Ok(false)
    }

    fn keep(&mut self, text: String, mut test: FitTest, home: Option<&Home>) {
        let (checked, subject) = (self.checked(&test), self.subject);
        let name = test.case.name.clone();
        if checked.is_within(&self.state()) {
            tracing::debug!("The model's {name} adds nothing");
            let lines = Vec::from_iter(checked.lines.ones().map(|line| subject.focus.lines[line]));
            let reason = format!(
                "adds nothing: it passes, and runs only lines {}",
                line_ranges(&lines)
            );
            self.remarks.push((text.clone(), reason));
            // It may still read better than search's.
            let own = Vec::from_iter(self.firm().map(|kept| self.checked(&kept.test)));
            if checked.is_within(&self.start.with(&own)) {
                return;
            }
        }
        tracing::debug!("The model's {name} is kept");
        let covered = self.start.with([&checked]);
        let is_namesake = |kept: &Kept| kept.test.case.name == name;
        self.kept.retain(|kept| {
            !is_namesake(kept) || !subject.checked(&kept.test.run.trial).is_within(&covered)
        });
        // Two of one name could not stand in the same file.
        if let Some(home) = home.filter(|_| self.kept.iter().any(is_namesake)) {
            let function = name.rsplit("::").next().unwrap_or_default();
            let renamed = test
                .case
                .renamed(&format!("{function}_{}", self.kept.len() + 1));
            test.case = addition::place(&renamed, home, self.project).unwrap_or(test.case);
        }
        self.kept.push(Kept {
            text,
            test,
            is_provisional: false,
        });
    }
}
