//! Sends requests to the model, counts what they cost, and outlives its failures.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::Sender;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};

use super::budget::Budget;
use super::tuning::TUNING;
use crate::cancel::Cancel;
use crate::model::{Meter, Model, OutOfTokens, PromptTooLong, Request};
use crate::project::Project;
use crate::propose::brief::{self, Part};
use crate::propose::prompt::{Feedback, Prompt, SYSTEM};
use crate::propose::reply::{self, Tests};
use crate::python::depth::STACK_BYTES;
use crate::python::{Function, Sources};
use crate::report::tokens::Tokens;

/// A request with the paper's prompt.
pub struct Question<'a> {
    pub prompt: &'a Prompt<'a>,
    pub feedback: &'a Feedback<'a>,
    /// Follows the prompt where the context has room for it.
    pub addition: &'a str,
    pub samples: usize,
    pub budget: Budget,
}

/// A request that can go to another thread.
pub struct Query {
    /// The function that it is about.
    pub topic: String,
    pub system: &'static str,
    /// The longest first. The first that fits the context is used.
    pub prompts: Vec<String>,
    pub reply_start: String,
    pub is_complete: fn(&str) -> bool,
    pub max_tokens: usize,
    pub samples: usize,
    pub temperature: f64,
    pub deadline: Instant,
}

pub struct Answer {
    topic: String,
    texts: Result<Vec<String>>,
    started: Instant,
    ended: Instant,
    is_in_time: bool,
}

pub struct ModelClient<'a> {
    pub model: Option<&'a mut dyn Model>,
    seed: u64,
    pub cancel: &'a Cancel,
    /// How long the last request took.
    pub pace: Duration,
    meter: Option<Meter>,
    failures: Option<Failures>,
    oversized: Vec<String>,
    replies: usize,
    empty_replies: usize,
}

struct Failures {
    count: usize,
    in_a_row: usize,
    last: String,
    /// Requests that were under way by then have failed of the same cause.
    counted_at: Instant,
}

impl<'a> ModelClient<'a> {
    pub fn new<'model: 'a>(
        model: Option<&'a mut (dyn Model + 'model)>,
        seed: u64,
        cancel: &'a Cancel,
    ) -> Self {
        Self {
            meter: model.as_ref().and_then(|model| model.meter().cloned()),
            model: model.map(|model| model as &mut dyn Model),
            seed,
            cancel,
            pace: Duration::ZERO,
            failures: None,
            oversized: Vec::new(),
            replies: 0,
            empty_replies: 0,
        }
    }

    /// Begins a run's count of tokens.
    pub fn with_limit(self, max_tokens: Option<u64>) -> Self {
        self.meter.iter().for_each(|own| own.restart(max_tokens));
        self
    }

    pub fn is_present(&self) -> bool {
        self.model.is_some()
    }

    pub fn takes_long_prompt(&self) -> bool {
        (self.model.as_ref()).is_some_and(|model| model.takes_long_prompt())
    }

    /// On a server or a GPU.
    pub fn works_elsewhere(&self) -> bool {
        (self.model.as_ref()).is_some_and(|model| model.leaves_the_processor_free())
    }

    /// How many requests may be under way at once.
    pub fn width(&self) -> usize {
        self.shared().map_or(1, |_| TUNING.model.requests_at_once)
    }

    /// On the CPU, one request keeps the cores busy, and more would only delay its reply.
    fn shared(&self) -> Option<Box<dyn Model>> {
        (self.model.as_ref()?.share()).filter(|_| self.works_elsewhere())
    }

    /// No reply means that the model cannot help with this prompt.
    pub fn ask(&mut self, project: &Project, question: &Question<'_>) -> Result<Vec<Tests>> {
        self.tests(Query::of(question), project, question.prompt.function)
    }

    pub fn tests(
        &mut self,
        query: Query,
        project: &Project,
        target: &Function,
    ) -> Result<Vec<Tests>> {
        let answer = self.answer(query);
        let read = |text: &String| {
            reply::tests_in(text, target, |module| project.module(module).is_some())
        };
        Ok(self.read(answer)?.iter().map(read).collect())
    }

    /// The replies to a request for something other than tests.
    pub fn hear(&mut self, query: Query) -> Result<Vec<String>> {
        let answer = self.answer(query);
        self.texts_of(answer)
    }

    fn answer(&mut self, query: Query) -> Answer {
        self.seed = self.seed.wrapping_add(1 << 32);
        query.put(self.model.as_deref_mut(), self.seed, self.cancel)
    }

    /// For a caller to whom a failure is an error.
    pub fn put(&mut self, query: Query) -> Result<Vec<String>> {
        (query.put(self.model.as_deref_mut(), self.seed, self.cancel)).texts
    }

    /// Has the answer sent to `inbox` with its `key`, which also varies the seed. It waits for the
    /// answer only if the model takes one request at a time.
    pub fn send(
        &mut self,
        query: Query,
        key: (usize, u32),
        inbox: &Sender<(usize, Answer)>,
        cancel: &Cancel,
    ) -> Result<()> {
        let (id, turn) = key;
        let seed = (self.seed).wrapping_add(((u64::from(turn) + 1) << 32) | ((id as u64) << 48));
        let Some(mut model) = self.shared() else {
            inbox
                .send((id, query.put(self.model.as_deref_mut(), seed, cancel)))
                .ok();
            return Ok(());
        };
        let (inbox, cancel, span) = (inbox.clone(), cancel.clone(), tracing::Span::current());
        let ask = move || {
            let answer = span.in_scope(|| query.put(Some(&mut *model), seed, &cancel));
            inbox.send((id, answer)).ok();
        };
        (std::thread::Builder::new().stack_size(STACK_BYTES)).spawn(ask)?;
        Ok(())
    }

    /// As [`Self::texts_of`], for a request for tests.
    pub fn read(&mut self, answer: Answer) -> Result<Vec<String>> {
        let is_in_time = answer.is_in_time;
        let texts = self.texts_of(answer)?;
        // A reply that the budget has cut short says nothing about the model.
        if is_in_time {
            self.replies += texts.len();
            self.empty_replies += texts.iter().filter(|text| !reply::is_apt(text)).count();
        }
        Ok(texts)
    }

    /// The replies, of which a request that has failed has none.
    pub fn texts_of(&mut self, answer: Answer) -> Result<Vec<String>> {
        self.cancel.check()?;
        self.pace = answer.ended - answer.started;
        let texts = match answer.texts {
            Ok(texts) => texts,
            Err(error) => {
                if error.is::<PromptTooLong>() {
                    self.oversized.push(answer.topic);
                } else if !error.is::<OutOfTokens>() {
                    tracing::warn!("The request for {} failed: {error:#}", answer.topic);
                    self.count_failure(&error, answer.started, answer.ended);
                }
                return Ok(Vec::new());
            }
        };
        for text in &texts {
            tracing::debug!("For {}, the model wrote:\n{text}", answer.topic);
        }
        if let Some(failures) = self.failures.as_mut().filter(|_| !texts.is_empty()) {
            failures.in_a_row = 0;
        }
        Ok(texts)
    }

    fn count_failure(&mut self, error: &anyhow::Error, started: Instant, ended: Instant) {
        let failures = self.failures.get_or_insert(Failures {
            count: 0,
            in_a_row: 0,
            last: String::new(),
            counted_at: started,
        });
        (failures.count, failures.last) = (failures.count + 1, format!("{error:#}"));
        if started >= failures.counted_at {
            (failures.in_a_row, failures.counted_at) = (failures.in_a_row + 1, ended);
        }
        if failures.in_a_row >= TUNING.model.failures_in_a_row && self.model.take().is_some() {
            tracing::warn!("The model keeps failing, and the run goes on without it");
        }
    }

    /// For a caller that cannot do without the model.
    pub fn check(&self) -> Result<()> {
        self.failures
            .iter()
            .try_for_each(|failures| anyhow::bail!("the model failed: {}", failures.last))
    }

    pub fn tokens(&self) -> Option<Tokens> {
        self.meter.as_ref().map(Meter::used)
    }

    pub fn notes(&self) -> Vec<String> {
        let used = self.tokens().filter(|tokens| tokens.requests > 0);
        let mut notes = Vec::from_iter(used.map(|tokens| format!("The model used {tokens}.")));
        if let Some(limit) = self.meter.as_ref().and_then(Meter::limit_reached) {
            notes.push(format!("The model was asked no further, because `max_tokens` allows a run {limit} tokens. Raise it to get more of its tests."));
        }
        if let Some(Failures { count, last, .. }) = &self.failures {
            notes.push(match self.model {
                None => format!("The model failed during the run, which went on without it ({last}). Check it and run again."),
                Some(_) => format!("The model failed during the run, on {count} of its requests ({last}). Run again to have them repeated."),
            });
        }
        if !self.oversized.is_empty() {
            let names = self.oversized.join("`, `");
            notes.push(format!("The model's context is too small for `{names}`. A model with a longer one would see it."));
        }
        if 2 * self.empty_replies > self.replies {
            let (empty, all) = (self.empty_replies, self.replies);
            notes.push(format!("{empty} of the model's {all} replies held no test. Try a model that is tuned for code and for instructions."));
        }
        notes
    }
}

fn has_whole_block(reply: &str) -> bool {
    reply.matches("```").count() > 1
}

impl Query {
    pub fn of(question: &Question<'_>) -> Self {
        let Question {
            prompt,
            feedback,
            addition,
            samples,
            budget,
        } = *question;
        let forms = std::iter::successors(Some(*prompt), |prompt| prompt.shorter());
        let whole = (!addition.is_empty()).then(|| prompt.render(feedback) + addition);
        let tests = match feedback {
            Feedback::Suite(count) => *count as usize,
            _ => 1,
        };
        Self {
            topic: prompt.function.qualified_name(),
            system: SYSTEM,
            prompts: whole
                .into_iter()
                .chain(forms.map(|prompt| prompt.render(feedback)))
                .collect(),
            reply_start: prompt.reply_start(),
            is_complete: match tests {
                1 => reply::is_complete,
                _ => has_whole_block,
            },
            max_tokens: TUNING.model.tokens_for_a_test * tests,
            samples,
            temperature: TUNING.model.temperature,
            deadline: budget.deadline(),
        }
    }

    pub fn of_brief(function: &Function, parts: &[Part], budget: Budget) -> Self {
        let within = |bytes: &usize| brief::render(&brief::fitting(parts, *bytes));
        let mut prompts = Vec::from_iter(TUNING.model.prompt_bytes.iter().map(within));
        prompts.dedup();
        Self {
            topic: function.qualified_name(),
            system: brief::SYSTEM,
            prompts,
            reply_start: String::new(),
            is_complete: has_whole_block,
            max_tokens: TUNING.model.tokens_for_a_reply,
            samples: 1,
            temperature: TUNING.model.temperature,
            deadline: budget.deadline(),
        }
    }

    fn put(self, model: Option<&mut (dyn Model + '_)>, seed: u64, cancel: &Cancel) -> Answer {
        let started = Instant::now();
        let texts = match model.filter(|_| started < self.deadline) {
            // Whoever waits for the answer must get one.
            Some(model) => catch_unwind(AssertUnwindSafe(|| self.generate(model, seed, cancel)))
                .unwrap_or_else(|_| Err(anyhow!("TestDecision hit a bug of its own"))),
            None => Ok(Vec::new()),
        };
        let ended = Instant::now();
        Answer {
            topic: self.topic,
            texts,
            started,
            ended,
            is_in_time: ended < self.deadline,
        }
    }

    fn generate(&self, model: &mut dyn Model, seed: u64, cancel: &Cancel) -> Result<Vec<String>> {
        for prompt in &self.prompts {
            let texts = model.generate(&Request {
                system: self.system,
                prompt,
                reply_start: &self.reply_start,
                samples: self.samples,
                max_tokens: self.max_tokens,
                temperature: self.temperature,
                seed,
                is_complete: &self.is_complete,
                deadline: Some(self.deadline),
                cancel,
            });
            if !matches!(&texts, Err(error) if error.is::<PromptTooLong>()) {
                return texts;
            }
        }
        Err(PromptTooLong.into())
    }
}
