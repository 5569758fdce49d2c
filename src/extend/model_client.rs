//! Asks the model for tests, and outlives its failures.

use std::panic::resume_unwind;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::budget::Budget;
use super::tuning::TUNING;
use crate::cancel::Cancel;
use crate::model::{Model, PromptTooLong, Request};
use crate::project::Project;
use crate::propose::prompt::{Feedback, Prompt, SYSTEM};
use crate::propose::reply::{self, Tests};
use crate::python::Sources;
use crate::python::depth::STACK_BYTES;

pub struct Question<'a> {
    pub prompt: &'a Prompt<'a>,
    pub feedback: &'a Feedback<'a>,
    /// Follows the prompt where the context has room for it.
    pub addition: &'a str,
    pub samples: usize,
    pub budget: Budget,
}

pub struct ModelClient<'a> {
    pub model: Option<&'a mut dyn Model>,
    seed: u64,
    pub cancel: &'a Cancel,
    /// How long the last request took.
    pub pace: Duration,
    failure: Option<String>,
    oversized: Vec<String>,
    replies: usize,
    empty_replies: usize,
}

impl<'a> ModelClient<'a> {
    pub fn new<'model: 'a>(
        model: Option<&'a mut (dyn Model + 'model)>,
        seed: u64,
        cancel: &'a Cancel,
    ) -> Self {
        Self {
            model: model.map(|model| model as &mut dyn Model),
            seed,
            cancel,
            pace: Duration::ZERO,
            failure: None,
            oversized: Vec::new(),
            replies: 0,
            empty_replies: 0,
        }
    }

    pub fn is_present(&self) -> bool {
        self.model.is_some()
    }

    /// Whether [`Self::ask_during`] saves any time.
    pub fn works_elsewhere(&self) -> bool {
        (self.model.as_ref()).is_some_and(|model| model.leaves_the_processor_free())
    }

    /// No reply means that the model cannot help with this prompt.
    pub fn ask(&mut self, project: &Project, question: &Question<'_>) -> Result<Vec<Tests>> {
        let query = self.query(question);
        let answer = query.put(self.model.as_deref_mut(), self.cancel);
        self.read(answer, project, question.prompt)
    }

    /// As [`Self::ask`], while this thread does `work`.
    pub fn ask_during(
        &mut self,
        project: &Project,
        question: &Question<'_>,
        work: impl FnOnce() -> Result<()>,
    ) -> Result<Vec<Tests>> {
        let query = self.query(question);
        let (model, cancel) = (self.model.as_deref_mut(), &self.cancel.child());
        let span = tracing::Span::current();
        let answer = std::thread::scope(|threads| {
            let asking = std::thread::Builder::new()
                .stack_size(STACK_BYTES)
                .spawn_scoped(threads, move || span.in_scope(|| query.put(model, cancel)))?;
            work().inspect_err(|_| cancel.cancel())?;
            anyhow::Ok(asking.join().unwrap_or_else(|panic| resume_unwind(panic)))
        })?;
        self.read(answer, project, question.prompt)
    }

    fn query(&mut self, question: &Question<'_>) -> Query {
        let Question {
            prompt,
            feedback,
            addition,
            samples,
            budget,
        } = *question;
        self.seed = self.seed.wrapping_add(1 << 32);
        let forms = std::iter::successors(Some(*prompt), |prompt| prompt.shorter());
        let whole = (!addition.is_empty()).then(|| prompt.render(feedback) + addition);
        Query {
            prompts: whole
                .into_iter()
                .chain(forms.map(|prompt| prompt.render(feedback)))
                .collect(),
            reply_start: prompt.reply_start(),
            tests: if let Feedback::Suite(count) = feedback {
                *count as usize
            } else {
                1
            },
            samples,
            seed: self.seed,
            deadline: budget.deadline(),
        }
    }

    fn read(
        &mut self,
        answer: Answer,
        project: &Project,
        prompt: &Prompt<'_>,
    ) -> Result<Vec<Tests>> {
        self.cancel.check()?;
        self.pace = answer.time;
        let texts = answer.texts.unwrap_or_else(|error| {
            if error.is::<PromptTooLong>() {
                self.oversized.push(prompt.function.qualified_name());
            } else {
                tracing::warn!("The model failed, and the run goes on without it: {error:#}");
                (self.model, self.failure) = (None, Some(format!("{error:#}")));
            }
            Vec::new()
        });
        texts
            .iter()
            .for_each(|text| tracing::debug!("The model wrote:\n{text}"));
        let read = |text: &String| {
            reply::tests_in(text, prompt.function, |module| {
                project.module(module).is_some()
            })
        };
        let replies: Vec<Tests> = texts.iter().map(read).collect();
        // A reply that the budget has cut short says nothing about the model.
        if answer.is_in_time {
            self.replies += replies.len();
            self.empty_replies += replies
                .iter()
                .filter(|reply| reply.cases.is_empty())
                .count();
        }
        Ok(replies)
    }

    /// For a caller that cannot do without the model.
    pub fn check(&self) -> Result<()> {
        self.failure
            .iter()
            .try_for_each(|failure| anyhow::bail!("the model failed: {failure}"))
    }

    pub fn notes(&self) -> Vec<String> {
        let mut notes = Vec::from_iter(self.failure.iter().map(|failure| {
            format!("The model failed during the run, which went on without it ({failure}). Check it and run again.")
        }));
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

/// Unlike a [`Prompt`], it can go to another thread.
struct Query {
    /// The longest first.
    prompts: Vec<String>,
    reply_start: String,
    tests: usize,
    samples: usize,
    seed: u64,
    deadline: Instant,
}

struct Answer {
    texts: Result<Vec<String>>,
    time: Duration,
    is_in_time: bool,
}

impl Query {
    fn put(&self, model: Option<&mut (dyn Model + '_)>, cancel: &Cancel) -> Answer {
        let started = Instant::now();
        let mut texts = Ok(Vec::new());
        if let Some(model) = model.filter(|_| started < self.deadline) {
            for prompt in &self.prompts {
                texts = model.generate(&Request {
                    system: SYSTEM,
                    prompt,
                    reply_start: &self.reply_start,
                    samples: self.samples,
                    max_tokens: TUNING.model.tokens_for_a_test * self.tests,
                    temperature: TUNING.model.temperature,
                    seed: self.seed,
                    is_complete: &|text| match self.tests {
                        1 => reply::is_complete(text),
                        _ => text.matches("```").count() > 1,
                    },
                    deadline: Some(self.deadline),
                    cancel,
                });
                if !texts
                    .as_ref()
                    .is_err_and(|error| error.is::<PromptTooLong>())
                {
                    break;
                }
            }
        }
        Answer {
            texts,
            time: started.elapsed(),
            is_in_time: Instant::now() < self.deadline,
        }
    }
}
