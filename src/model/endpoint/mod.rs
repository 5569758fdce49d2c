//! A model behind an OpenAI-compatible server.

mod server;

use std::time::Duration;

use anyhow::{Context, Result, bail};
use futures_util::{StreamExt, stream};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use reqwest::StatusCode;
use serde::Deserialize;
use serde_json::json;

use self::server::{Refusal, Server};
use super::{Model, ModelOptions, PromptTooLong, Request, network};
use crate::cancel::Cancel;
use crate::error::Problem;

const LISTING_TIMEOUT: Duration = Duration::from_secs(15);
/// Long, because a server on a CPU answers queued requests one by one.
const COMPLETION_TIMEOUT: Duration = Duration::from_secs(600);
const CONCURRENT_REQUESTS: usize = 8;

pub struct Endpoint {
    server: Server,
    model: String,
    /// Cleared once the server has ignored or refused `n`.
    takes_n: bool,
}

#[derive(Deserialize)]
struct Listing {
    data: Vec<ListedModel>,
}

#[derive(Deserialize)]
struct ListedModel {
    id: String,
}

#[derive(Deserialize)]
struct Completion {
    choices: Vec<Choice>,
}

#[derive(Deserialize)]
struct Choice {
    message: Message,
}

#[derive(Deserialize)]
struct Message {
    content: Option<String>,
}

impl Endpoint {
    /// Asks the server for its models, so that a wrong address or key shows before any work.
    pub fn connect(options: &ModelOptions, cancel: &Cancel) -> Result<Self> {
        let server = Server::new(&options.model, options.model_api_key.clone())?;
        let listing = network::block_on(
            cancel,
            server.call::<Listing>("models", None, LISTING_TIMEOUT),
        );
        let model = match (listing, &options.model_name) {
            (Ok(_), Some(name)) => name.clone(),
            (Ok(listing), None) => only_model(listing, &server)?,
            // Not every server lists its models.
            (Err(error), Some(name)) if status(&error) == Some(StatusCode::NOT_FOUND) => {
                name.clone()
            }
            (Err(error), _) => return Err(error),
        };
        Ok(Self {
            server,
            model,
            takes_n: true,
        })
    }

    /// Fills `replies` as they arrive, so that a deadline loses only the unfinished ones.
    async fn collect(
        &mut self,
        request: &Request<'_>,
        replies: &mut [Option<String>],
    ) -> Result<()> {
        // Servers differ in the range of seeds that they take, and all take 31 bits.
        let mut generator = StdRng::seed_from_u64(request.seed);
        let seeds: Vec<_> = replies.iter().map(|_| generator.next_u32() >> 1).collect();

        let mut refused_n = false;
        if self.takes_n && replies.len() > 1 {
            match self.complete(request, replies.len(), seeds[0]).await {
                Ok(texts) => {
                    self.takes_n = texts.len() >= replies.len();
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
        let endpoint = &*self;
        let mut answers = stream::iter(missing)
            .map(|(reply, seed)| async move {
                *reply = endpoint
                    .complete(request, 1, seed)
                    .await?
                    .into_iter()
                    .next();
                Ok(())
            })
            .buffer_unordered(CONCURRENT_REQUESTS);
        let mut outcome = Ok(());
        while let Some(answer) = answers.next().await {
            outcome = outcome.and(answer);
        }
        drop(answers);
        // If single samples fail too, the fault lay elsewhere.
        if refused_n && outcome.is_ok() {
            self.takes_n = false;
        }
        outcome
    }

    async fn complete(&self, request: &Request<'_>, n: usize, seed: u32) -> Result<Vec<String>> {
        let messages: Vec<_> = [("system", request.system), ("user", request.prompt)]
            .into_iter()
            .filter(|(role, content)| *role == "user" || !content.is_empty())
            .map(|(role, content)| json!({"role": role, "content": content}))
            .collect();
        let body = json!({
            "model": self.model,
            "messages": messages,
            "n": n,
            "max_tokens": request.max_tokens,
            "temperature": request.temperature,
            "seed": seed,
        });
        let completion =
            self.server
                .call::<Completion>("chat/completions", Some(&body), COMPLETION_TIMEOUT);
        match completion.await {
            Ok(Completion { choices }) => Ok(choices
                .into_iter()
                .map(|choice| choice.message.content.unwrap_or_default())
                .collect()),
            Err(error)
                if error
                    .downcast_ref()
                    .is_some_and(Refusal::is_context_overflow) =>
            {
                bail!(PromptTooLong)
            }
            Err(error) => Err(error),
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

fn only_model(listing: Listing, server: &Server) -> Result<String> {
    let mut names: Vec<_> = listing.data.into_iter().map(|model| model.id).collect();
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
