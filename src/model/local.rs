//! Sampling replies from a model that runs in this process.

use std::path::Path;
use std::time::Instant;

use anyhow::Result;
use candle_core::{Device, Tensor};
use candle_transformers::generation::LogitsProcessor;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use rayon::prelude::*;

use super::chat::{Chat, Prompt};
use super::checkpoint::Checkpoint;
use super::decoder::{Backend, Decoder};
use super::{Model, ModelOptions, PromptTooLong, Request};
use crate::cancel::Cancel;

/// Prompt tokens a pass: enough to spread the cost of reading the weights, few enough to stop soon.
const PREFILL_CHUNK: usize = 128;
/// A context with less room than this holds no useful reply.
const SHORTEST_REPLY: usize = 32;

pub struct LocalModel {
    name: String,
    chat: Chat,
    decoder: Decoder,
}

struct Sample {
    index: usize,
    sampler: LogitsProcessor,
    tokens: Vec<u32>,
    reply: String,
    is_finished: bool,
}

impl LocalModel {
    pub fn load(
        name: &str,
        path: &Path,
        device: Device,
        options: &ModelOptions,
        cancel: &Cancel,
    ) -> Result<Self> {
        let started = Instant::now();
        let checkpoint = Checkpoint::open(path)?;
        let chat = checkpoint.chat()?;
        let backend = Backend::fastest(device);
        let decoder = checkpoint.decoder(&backend, options, cancel)?;
        tracing::debug!("loaded {name} for {backend} in {:.1?}", started.elapsed());
        Ok(Self {
            name: name.to_owned(),
            chat,
            decoder,
        })
    }

    fn sample_replies(&mut self, request: &Request<'_>) -> Result<Vec<String>> {
        let prompt = self
            .chat
            .prompt(request.system, request.prompt, request.reply_start)?;
        let room = self
            .decoder
            .context_length()
            .saturating_sub(prompt.tokens.len());
        anyhow::ensure!(
            room >= request.max_tokens.min(SHORTEST_REPLY),
            PromptTooLong
        );
        let max_tokens = request.max_tokens.min(room);
        if request.samples == 0 || max_tokens == 0 {
            return Ok(Vec::new());
        }

        let started = Instant::now();
        let cached = self
            .decoder
            .begin(&prompt.tokens, request.samples, max_tokens)?;
        let Some(logits) = self.prefill(&prompt.tokens[cached..], request)? else {
            return Ok(Vec::new());
        };
        let prefill_time = started.elapsed();
        let logits = restrict(logits, &prompt.first_token_choices)?;
        let samples = self.decode(&prompt, logits, max_tokens, request)?;
        tracing::debug!(
            "read {} prompt tokens ({cached} cached) in {prefill_time:.1?}, wrote {:?} in {:.1?}",
            prompt.tokens.len(),
            samples
                .iter()
                .map(|sample| sample.tokens.len())
                .collect::<Vec<_>>(),
            started.elapsed() - prefill_time,
        );
        Ok(samples.into_iter().map(|sample| sample.reply).collect())
    }

    /// The logits after the last token, or `None` at the deadline.
    fn prefill(&mut self, tokens: &[u32], request: &Request<'_>) -> Result<Option<Tensor>> {
        let mut logits = None;
        for chunk in tokens.chunks(PREFILL_CHUNK) {
            if !may_continue(request)? {
                return Ok(None);
            }
            logits = Some(self.decoder.prefill(chunk)?);
        }
        Ok(logits)
    }

    fn decode(
        &mut self,
        prompt: &Prompt,
        logits: Tensor,
        max_tokens: usize,
        request: &Request<'_>,
    ) -> Result<Vec<Sample>> {
        // Each sample has a generator of its own, so it does not depend on its neighbours.
        let mut seeds = StdRng::seed_from_u64(request.seed);
        let mut samples: Vec<_> = (0..request.samples)
            .map(|index| Sample {
                index,
                sampler: LogitsProcessor::new(seeds.next_u64(), Some(request.temperature), None),
                tokens: Vec::new(),
                reply: request.reply_start.to_owned(),
                is_finished: false,
            })
            .collect();
        let mut logits = logits.broadcast_left(request.samples)?;
        let mut active: Vec<_> = samples.iter_mut().collect();
        loop {
            active
                .par_iter_mut()
                .enumerate()
                .try_for_each(|(row, sample)| -> Result<()> {
                    let token = sample.sampler.sample(&logits.get(row)?)?;
                    if self.chat.is_stop(token) {
                        sample.is_finished = true;
                        return Ok(());
                    }
                    sample.tokens.push(token);
                    sample.reply =
                        prompt.reply_start.clone() + &self.chat.decode(&sample.tokens)?;
                    sample.is_finished =
                        sample.tokens.len() == max_tokens || (request.is_complete)(&sample.reply);
                    Ok(())
                })?;
            active.retain(|sample| !sample.is_finished);
            if active.is_empty() || !may_continue(request)? {
                return Ok(samples);
            }
            let newest: Vec<_> = active
                .iter()
                .map(|sample| (sample.index, sample.tokens[sample.tokens.len() - 1]))
                .collect();
            logits = self.decoder.step(&newest)?;
        }
    }
}

impl Model for LocalModel {
    fn name(&self) -> &str {
        &self.name
    }

    fn generate(&mut self, request: &Request<'_>) -> Result<Vec<String>> {
        // From inside the pool, each of a token's many parallel loops starts without a hand-over.
        rayon::scope(|_| self.sample_replies(request))
    }
}

fn may_continue(request: &Request<'_>) -> Result<bool> {
    request.cancel.check()?;
    Ok(request
        .deadline
        .is_none_or(|deadline| Instant::now() < deadline))
}

/// Rules out every token but the `choices`, if there are any.
fn restrict(logits: Tensor, choices: &[u32]) -> Result<Tensor> {
    if choices.is_empty() {
        return Ok(logits);
    }
    let all = logits.to_vec1::<f32>()?;
    let mut allowed = vec![f32::NEG_INFINITY; all.len()];
    for token in choices
        .iter()
        .map(|&token| token as usize)
        .filter(|&token| token < all.len())
    {
        allowed[token] = all[token];
    }
    Ok(Tensor::new(allowed, &Device::Cpu)?)
}
