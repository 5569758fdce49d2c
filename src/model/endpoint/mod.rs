//! A model behind an OpenAI-compatible server.

mod dialect;
mod server;
mod wire;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use futures_util::{StreamExt, stream};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use reqwest::StatusCode;

use self::dialect::{Continuation, Dialect, LEAST_LIMIT};
use self::server::{Refusal, Server};
use self::wire::{Completion, ListedModel, Listing};
use super::meter::Reservation;
use super::{Meter, Model, ModelOptions, PromptTooLong, Request, network};
use crate::cancel::Cancel;
use crate::error::Problem;

const LISTING_TIMEOUT: Duration = Duration::from_secs(15);
/// Long, because a server on a CPU answers queued requests one by one.
const COMPLETION_TIMEOUT: Duration = Duration::from_secs(600);
const CONCURRENT_SAMPLES: usize = 8;
/// More than a dialect has things to learn.
const MAX_FORMS: usize = 16;
const WAIT_FOR_TOKENS: Duration = Duration::from_millis(50);

/// Its clones share what they learn of the server, and their count of tokens.
#[derive(Clone)]
pub struct Endpoint {
    server: Server,
    model: String,
    dialect: Arc<Mutex<Dialect>>,
    meter: Meter,
}

impl Endpoint {
    /// Makes a wrong address, key or name show before any work.
    pub fn connect(options: &ModelOptions, cancel: &Cancel) -> Result<Self> {
        let server = Server::new(&options.model, options.model_api_key.clone())?;
        let name = options.model_name.clone().or_else(|| server.deployment());
        let listing = network::block_on(
            cancel,
            server.call::<Listing>("models", None, LISTING_TIMEOUT),
        );
        let models = match listing {
            Ok(listing) => listing.models(),
            // Not every server lists its models, and not every key may read the list.
            Err(error) if name.is_some() && !error.is::<reqwest::Error>() => Vec::new(),
            Err(error) => return Err(error),
        };
        let endpoint = Self {
            model: name.map_or_else(|| only_model(&models, &server), Ok)?,
            server,
            dialect: Arc::default(),
            meter: Meter::default(),
        };
        let owner = models.first().and_then(|model| model.owned_by.as_deref());
        endpoint.dialect().continuation = Continuation::of_owner(owner.unwrap_or_default());
        if models.iter().all(|model| model.id != endpoint.model) {
            endpoint.greet(cancel)?;
        }
        Ok(endpoint)
    }

    /// A small completion, which shows whether the server has the model.
    fn greet(&self, cancel: &Cancel) -> Result<()> {
        let request = Request {
            system: "",
            prompt: "Reply with OK.",
            reply_start: "",
            samples: 1,
            max_tokens: LEAST_LIMIT,
            temperature: 0.0,
            seed: 0,
            is_complete: &|_| true,
            deadline: None,
            cancel,
        };
        network::block_on(cancel, self.complete(&request, 1, 0)).map(drop)
    }

    fn dialect(&self) -> MutexGuard<'_, Dialect> {
        self.dialect.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Fills `replies` as they arrive, so that a deadline loses only the unfinished ones.
    async fn collect(&self, request: &Request<'_>, replies: &mut [Option<String>]) -> Result<()> {
        // Servers differ in the range of seeds that they take, and all take 31 bits.
        let mut generator = StdRng::seed_from_u64(request.seed);
        let seeds: Vec<_> = replies.iter().map(|_| generator.next_u32() >> 1).collect();

        let mut refused_n = false;
        if !self.dialect().gives_one_sample && replies.len() > 1 {
            match self.complete(request, replies.len(), seeds[0]).await {
                Ok(texts) => {
                    self.dialect().gives_one_sample = texts.len() < replies.len();
                    for (reply, text) in replies.iter_mut().zip(texts) {
                        *reply = Some(text);
                    }
                }
                Err(error) if may_be_about_n(&error) => refused_n = true,
                Err(error) => return Err(error),
            }
        }

        let missing: Vec<_> = replies
            .iter_mut()
            .zip(seeds)
            .filter(|(reply, _)| reply.is_none())
            .collect();
        let mut answers = stream::iter(missing)
            .map(|(reply, seed)| async move {
                *reply = self.complete(request, 1, seed).await?.into_iter().next();
                Ok(())
            })
            .buffer_unordered(CONCURRENT_SAMPLES);
        let mut outcome = Ok(());
        while let Some(answer) = answers.next().await {
            outcome = outcome.and(answer);
        }
        drop(answers);
        // If single samples fail too, the fault lay elsewhere.
        if refused_n && outcome.is_ok() {
            self.dialect().gives_one_sample = true;
        }
        outcome
    }

    /// Sends the request in one form after another, until the server takes it.
    async fn complete(&self, request: &Request<'_>, n: usize, seed: u32) -> Result<Vec<String>> {
        let prompt_bytes = request.system.len() + request.prompt.len();
        // What the context leaves for a reply to this prompt.
        let mut room = usize::MAX;
        for _ in 0..MAX_FORMS {
            let dialect = self.dialect().clone();
            let reservation = self
                .reserve(prompt_bytes, n, dialect.limit_for(request).min(room))
                .await?;
            let limit = reservation.max_tokens;
            let body = dialect.body(&self.model, request, (n, seed), limit);
            let answer =
                self.server
                    .call::<Completion>("chat/completions", Some(&body), COMPLETION_TIMEOUT);
            let completion = match answer.await {
                Ok(completion) => completion,
                Err(error) => {
                    match error.downcast_ref::<Refusal>() {
                        Some(refusal) if refusal.is_context_overflow() => {
                            ensure!(limit / 2 >= 2 * LEAST_LIMIT, PromptTooLong);
                            room = limit / 2;
                        }
                        Some(refusal)
                            if refusal.complaint().is_some_and(|complaint| {
                                self.dialect().learn_from_refusal(complaint, &body)
                            }) => {}
                        _ => return Err(error),
                    }
                    continue;
                }
            };
            self.meter.add(completion.tokens(prompt_bytes));
            if !completion.is_lost_to_thinking(request.is_complete) {
                let start = dialect.reply_start(request);
                let choices = completion.choices.iter();
                return Ok(Vec::from_iter(
                    choices.map(|choice| continued(start, choice.text())),
                ));
            }
            ensure!(
                self.dialect()
                    .learn_from_thinking(&dialect, completion.shows_thinking()),
                Problem::new(
                    format!("the model spent all {limit} tokens of its reply on thinking"),
                    "switch its thinking off in the server, or choose a model that thinks less",
                )
            );
        }
        bail!("{} takes no form of the request", self.server)
    }

    async fn reserve(&self, prompt_bytes: usize, n: usize, limit: usize) -> Result<Reservation> {
        loop {
            if let Some(reservation) = self.meter.reserve(prompt_bytes, n, limit)? {
                return Ok(reservation);
            }
            tokio::time::sleep(WAIT_FOR_TOKENS).await;
        }
    }
}

impl Model for Endpoint {
    fn name(&self) -> &str {
        // A server that was started on a file names the model by its whole path.
        match self.model.strip_prefix('/') {
            Some(path) => path
                .rsplit('/')
                .find(|part| !part.is_empty())
                .unwrap_or(path),
            None => &self.model,
        }
    }

    fn leaves_the_processor_free(&self) -> bool {
        true
    }

    fn meter(&self) -> Option<&Meter> {
        Some(&self.meter)
    }

    fn share(&self) -> Option<Box<dyn Model>> {
        Some(Box::new(self.clone()))
    }

    fn share_for_another_run(&self) -> Option<Box<dyn Model>> {
        Some(Box::new(Self {
            meter: Meter::default(),
            ..self.clone()
        }))
    }

    fn generate(&mut self, request: &Request<'_>) -> Result<Vec<String>> {
        let mut replies = vec![None; request.samples];
        let outcome = network::block_on(request.cancel, async {
            let work = self.collect(request, &mut replies);
            match request.deadline {
                Some(deadline) => tokio::time::timeout_at(deadline.into(), work)
                    .await
                    .unwrap_or(Ok(())),
                None => work.await,
            }
        });
        request.cancel.check()?;
        let replies: Vec<_> = replies.into_iter().flatten().collect();
        match outcome {
            Err(error) if replies.is_empty() => return Err(error),
            Err(error) => tracing::warn!("some samples were lost: {error:#}"),
            Ok(()) => {}
        }
        Ok(replies)
    }
}

/// Some servers repeat the start that they were given, or begin anew.
fn continued(start: &str, text: &str) -> String {
    match start.lines().next() {
        Some(first) if !text.starts_with(first) => format!("{start}{text}"),
        _ => text.to_owned(),
    }
}

fn only_model(models: &[ListedModel], server: &Server) -> Result<String> {
    let mut names: Vec<_> = models.iter().map(|model| model.id.clone()).collect();
    if names.len() > 1 {
        let shown = names[..names.len().min(10)].join(", ");
        bail!(Problem::misuse(
            format!("{server} has {} models", names.len()),
            format!("choose one with `--model-name`, such as: {shown}"),
        ));
    }
    names.pop().context(Problem::new(
        format!("{server} lists no models"),
        "load one there, or name one with `--model-name`",
    ))
}

fn status(error: &anyhow::Error) -> Option<StatusCode> {
    error
        .downcast_ref::<Refusal>()
        .map(|refusal| refusal.status)
}

/// Servers word this in many ways. Asking again without `n` settles it.
fn may_be_about_n(error: &anyhow::Error) -> bool {
    status(error).is_some_and(|status| matches!(status.as_u16(), 400 | 422 | 500 | 501))
}
