//! Asks the model for tests, and outlives its failures.

use std::time::{Duration, Instant};

use anyhow::Result;

use crate::cancel::Cancel;
use crate::model::{Model, PromptTooLong, Request};
use crate::project::Project;
use crate::propose::prompt::{Feedback, Prompt, SYSTEM};
use crate::propose::reply::{self, Reply};
use crate::python::Sources;

const TEMPERATURE: f64 = 0.7;
const TOKENS_FOR_A_TEST: usize = 256;

pub struct Author<'a> {
    model: Option<&'a mut dyn Model>,
    seed: u64,
    cancel: &'a Cancel,
    /// How long the last request took.
    pub pace: Duration,
    failure: Option<String>,
    oversized: Vec<String>,
    replies: usize,
    empty_replies: usize,
}

impl<'a> Author<'a> {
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

    /// No reply means that the model cannot help with this prompt.
    pub fn ask(
        &mut self,
        project: &Project,
        prompt: &Prompt<'_>,
        feedback: &Feedback<'_>,
        samples: usize,
        deadline: Instant,
    ) -> Result<Vec<Reply>> {
        let started = Instant::now();
        let Some(model) = self.model.as_mut().filter(|_| started < deadline) else {
            return Ok(Vec::new());
        };
        let tests = if let Feedback::Suite(count) = feedback {
            *count as usize
        } else {
            1
        };
        self.seed = self.seed.wrapping_add(1 << 32);
        let generated = model.generate(&Request {
            system: SYSTEM,
            prompt: &prompt.render(feedback),
            reply_start: &prompt.reply_start(),
            samples,
            max_tokens: TOKENS_FOR_A_TEST * tests,
            temperature: TEMPERATURE,
            seed: self.seed,
            is_complete: &|text| {
                if tests == 1 {
                    reply::is_complete(text)
                } else {
                    text.matches("```").count() > 1
                }
            },
            deadline: Some(deadline),
            cancel: self.cancel,
        });
        self.cancel.check()?;
        if generated
            .as_ref()
            .is_err_and(|error| error.is::<PromptTooLong>())
            && let Some(shorter) = prompt.shorter()
        {
            return self.ask(project, &shorter, feedback, samples, deadline);
        }
        self.pace = started.elapsed();
        let texts = generated.unwrap_or_else(|error| {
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
            reply::read(text, prompt.function, |module| {
                project.module(module).is_some()
            })
        };
        let replies: Vec<Reply> = texts.iter().map(read).collect();
        // A reply that the budget has cut short says nothing about the model.
        if Instant::now() < deadline {
            self.replies += replies.len();
            self.empty_replies += replies.iter().filter(|reply| reply.parsed == 0).count();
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
