//! Sampling replies from a model that runs in this process.

mod drafting;
mod limits;
mod sample;
mod scheduler;
mod work;
mod writing;

use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::Result;
use candle_core::Device;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use self::drafting::Drafter;
use self::limits::{Limits, Size};
pub use self::sample::Sample;
use self::scheduler::{Scheduler, Shrunk};
use self::writing::{Writer, may_continue};
use super::chat::{Chat, Prompt};
use super::checkpoint::Checkpoint;
use super::memory::MemoryBudget;
use super::setup::{self, Setup};
use super::{Meter, Model, ModelOptions, PromptTooLong, Request};
use crate::cancel::Cancel;
use crate::report::tokens::Tokens;
use crate::timing;

/// A context with less room than this holds no useful reply.
const SHORTEST_REPLY: usize = 32;
const WAIT_FOR_TOKENS: Duration = Duration::from_millis(50);

/// The requests of all handles that [`Model::share`] gives go into one batch.
pub struct LocalModel {
    engine: Arc<Engine>,
    is_drafting: bool,
    meter: Meter,
}

struct Engine {
    name: String,
    chat: Chat,
    scheduler: Scheduler,
    drafter: Mutex<Drafter>,
    context_length: usize,
    rows_worth_a_pass: f32,
    is_on_gpu: bool,
    trained_prompt: Option<String>,
}

impl LocalModel {
    pub fn load(
        name: &str,
        path: &Path,
        device: Device,
        options: &ModelOptions,
        cancel: &Cancel,
    ) -> Result<Self> {
        let checkpoint = Checkpoint::open(path)?;
        let backends = setup::backends(device, options);
        let setup = Setup::choose(&checkpoint, &backends, options.quantisation)?;
        setup.log(name);
        timing::measure("loading the model", || {
            Self::new(name, &checkpoint, &setup, options, cancel)
        })
    }

    pub(super) fn new(
        name: &str,
        checkpoint: &Checkpoint,
        Setup { backend, form, .. }: &Setup,
        options: &ModelOptions,
        cancel: &Cancel,
    ) -> Result<Self> {
        let chat = checkpoint.chat()?;
        let decoder = checkpoint.decoder_in(*form, backend, options.cache_folder(), cancel)?;
        let tokens = MemoryBudget::on(backend)?.tokens(checkpoint.config());
        let engine = Engine {
            name: name.to_owned(),
            chat,
            drafter: Mutex::default(),
            context_length: decoder.context_length(),
            rows_worth_a_pass: decoder.rows_worth_a_pass(),
            scheduler: Scheduler::new(decoder, Limits::on(backend.device(), tokens)),
            is_on_gpu: !backend.device().is_cpu(),
            trained_prompt: checkpoint.trained_prompt.clone(),
        };
        Ok(Self {
            engine: Arc::new(engine),
            is_drafting: true,
            meter: Meter::default(),
        })
    }

    /// For measuring what drafting gains.
    pub fn without_drafting(self) -> Self {
        Self {
            is_drafting: false,
            ..self
        }
    }

    /// The most requests that have drawn tokens from one pass.
    pub(super) fn most_at_once(&self) -> usize {
        self.engine.scheduler.most_at_once()
    }

    /// The prompt's tokens, and the samples that [`Model::generate`] gives the text of.
    pub fn sample(&mut self, request: &Request<'_>) -> Result<(Vec<u32>, Vec<Sample>)> {
        self.sample_shared(request)
    }

    /// As `sample`, for several threads at once.
    pub(super) fn sample_shared(&self, request: &Request<'_>) -> Result<(Vec<u32>, Vec<Sample>)> {
        let engine = &*self.engine;
        let prompt = (engine.chat).prompt(request.system, request.prompt, request.reply_start)?;
        let room = engine.context_length.saturating_sub(prompt.tokens.len());
        anyhow::ensure!(
            room >= request.max_tokens.min(SHORTEST_REPLY),
            PromptTooLong
        );
        let max_tokens = request.max_tokens.min(room);
        let count = if max_tokens == 0 { 0 } else { request.samples };
        let mut generator = StdRng::seed_from_u64(request.seed);
        let seeds = Vec::from_iter((0..count).map(|_| generator.next_u64()));

        let (prompt, mut drafter) = (Arc::new(prompt), engine.drafter().fork());
        let mut samples = Vec::new();
        while samples.len() < count && may_continue(request)? {
            let drafter = self.is_drafting.then_some(&mut drafter);
            match engine.write(
                &prompt,
                &seeds[samples.len()..],
                max_tokens,
                drafter,
                request,
            ) {
                Err(error) if error.is::<Shrunk>() => {}
                written => samples.extend(written?),
            }
        }
        engine.drafter().merge(drafter);
        Ok((prompt.tokens.clone(), samples))
    }
}

impl Engine {
    fn drafter(&self) -> MutexGuard<'_, Drafter> {
        self.drafter.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The samples for as many of the first `seeds` as the batch has room for, which may be none.
    fn write(
        &self,
        prompt: &Arc<Prompt>,
        seeds: &[u64],
        max_tokens: usize,
        drafter: Option<&mut Drafter>,
        request: &Request<'_>,
    ) -> Result<Vec<Sample>> {
        let (limits, length) = (self.scheduler.limits(), prompt.tokens.len());
        let samples = seeds.len().min(limits.samples_for(length, max_tokens));
        let tokens = length + samples * max_tokens;
        let Some(member) = self.scheduler.join(Size { samples, tokens }) else {
            return Ok(Vec::new());
        };
        let writer = Writer {
            chat: &self.chat,
            member,
            drafter,
            rows_worth_a_pass: self.rows_worth_a_pass,
            prompt,
            request,
            max_tokens,
        };
        writer.write(&seeds[..samples])
    }
}

impl Model for LocalModel {
    fn name(&self) -> &str {
        &self.engine.name
    }

    fn leaves_the_processor_free(&self) -> bool {
        self.engine.is_on_gpu
    }

    fn takes_long_prompt(&self) -> bool {
        (self.engine.trained_prompt.as_ref()).map_or(self.engine.is_on_gpu, |own| own == "best")
    }

    fn meter(&self) -> Option<&Meter> {
        Some(&self.meter)
    }

    fn share(&self) -> Option<Box<dyn Model>> {
        Some(Box::new(Self {
            engine: self.engine.clone(),
            meter: self.meter.clone(),
            ..*self
        }))
    }

    fn share_for_another_run(&self) -> Option<Box<dyn Model>> {
        Some(Box::new(Self {
            engine: self.engine.clone(),
            meter: Meter::default(),
            ..*self
        }))
    }

    fn generate(&mut self, request: &Request<'_>) -> Result<Vec<String>> {
        let (meter, bytes) = (&self.meter, request.system.len() + request.prompt.len());
        let reservation = loop {
            match meter.reserve(bytes, request.samples, request.max_tokens)? {
                Some(reservation) => break reservation,
                None => request.cancel.sleep(WAIT_FOR_TOKENS)?,
            }
        };
        let (prompt, samples) = self.sample_shared(&Request {
            max_tokens: reservation.max_tokens,
            ..*request
        })?;
        meter.add(Tokens {
            requests: 1,
            prompt: prompt.len() as u64,
            reply: samples.iter().map(|own| own.tokens.len() as u64).sum(),
            is_estimated: false,
        });
        Ok(samples.into_iter().map(|sample| sample.text).collect())
    }
}
