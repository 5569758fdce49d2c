//! Writes a batch of samples, with as few rows and passes through the model as it can.
//!
//! Samples that agree so far share their rows, a finished one has none, and a likely guess at the
//! next tokens gets rows of its own.

use std::ops::Range;
use std::time::Instant;

use anyhow::Result;
use candle_core::Tensor;
use rayon::prelude::*;

use super::drafting::Drafter;
use super::sample::Sample;
use super::sampler::Sampler;
use crate::model::Request;
use crate::model::chat::{Chat, Prompt};
use crate::model::decoder::Decoder;

/// So much of the prompt's end counts as the start of each reply when drafting.
const LEAD: usize = 8;

pub struct Writer<'a> {
    pub chat: &'a Chat,
    pub decoder: &'a mut Decoder,
    pub drafter: Option<&'a mut Drafter>,
    pub prompt: &'a Prompt,
    pub request: &'a Request<'a>,
    pub max_tokens: usize,
}

struct Progress {
    sample: Sample,
    /// Each sample has a generator of its own, so it does not depend on its neighbours.
    sampler: Sampler,
    is_finished: bool,
    /// The sample whose keys and values it shares, which may be itself.
    leader: usize,
    /// Its rows of the last pass: one for its newest token, and one for each of `draft`.
    rows: Range<usize>,
    draft: Vec<u32>,
}

impl Writer<'_> {
    /// One sample for each seed. `first_logits` are those after the prompt.
    pub fn write(mut self, seeds: &[u64], first_logits: &Tensor) -> Result<Vec<Sample>> {
        let start = |&seed: &u64| Progress {
            sample: Sample {
                tokens: Vec::new(),
                text: self.request.reply_start.to_owned(),
            },
            sampler: Sampler::new(seed, self.request.temperature),
            is_finished: false,
            leader: 0,
            rows: 0..1,
            draft: Vec::new(),
        };
        let mut batch = Vec::from_iter(seeds.iter().map(start));
        let mut logits = first_logits.unsqueeze(0)?;
        let (mut passes, mut all_rows) = (0, 0);
        loop {
            let before = self.texts(&batch);
            batch
                .par_iter_mut()
                .try_for_each(|progress| self.advance(progress, &logits))?;
            self.learn(&before, &batch);
            if batch.iter().all(|progress| progress.is_finished) || !may_continue(self.request)? {
                break;
            }
            let leaders = self.regroup(&mut batch);
            let rows = self.plan(&mut batch, &leaders);
            logits = self.decoder.step(&rows)?;
            (passes, all_rows) = (passes + 1, all_rows + rows.len());
        }
        tracing::debug!("{passes} passes with {all_rows} rows");
        let texts = self.texts(&batch);
        if let Some(drafter) = self.drafter {
            texts.into_iter().for_each(|text| drafter.remember(text));
        }
        Ok(batch.into_iter().map(|progress| progress.sample).collect())
    }

    /// Draws tokens for as long as they are the drafted ones, after which the rows are void.
    fn advance(&self, progress: &mut Progress, logits: &Tensor) -> Result<()> {
        for (index, row) in progress.rows.clone().enumerate() {
            if progress.is_finished {
                break;
            }
            let token = progress.sampler.draw(&logits.get(row)?.to_vec1()?)?;
            let Sample { tokens, text } = &mut progress.sample;
            progress.is_finished = self.chat.is_stop(token) || {
                tokens.push(token);
                *text = self.prompt.reply_start.clone() + &self.chat.decode(tokens)?;
                tokens.len() == self.max_tokens || (self.request.is_complete)(text)
            };
            if progress.draft.get(index) != Some(&token) {
                break;
            }
        }
        Ok(())
    }

    /// Gives the first of each set of like samples, each with all but its newest token cached.
    fn regroup(&mut self, batch: &mut [Progress]) -> Vec<usize> {
        let mut leaders: Vec<usize> = Vec::new();
        // From the last, since a sample copies from one before it, which must still be whole.
        for index in (0..batch.len()).rev() {
            let tokens = &batch[index].sample.tokens;
            let is_alike = |other: &Progress| !other.is_finished && other.sample.tokens == *tokens;
            if batch[index].is_finished {
                continue;
            }
            let leader = batch[..index].iter().position(is_alike).unwrap_or(index);
            if leader == index {
                self.decoder
                    .resume(index, batch[index].leader, tokens.len() - 1);
                leaders.push(index);
            }
            batch[index].leader = leader;
        }
        leaders
    }

    /// The sample and the token of each row of the next pass.
    fn plan(&self, batch: &mut [Progress], leaders: &[usize]) -> Vec<(usize, u32)> {
        let texts = self.texts(batch);
        let sources = sources(self.prompt, &texts);
        // A wrong guess costs a row. A right one saves its sample's share of a pass.
        let threshold = 1.0 / (1.0 + self.decoder.rows_worth_a_pass() / leaders.len() as f32);
        let mut rows = Vec::new();
        for &leader in leaders {
            let tokens = &batch[leader].sample.tokens;
            let room = self.max_tokens - tokens.len() - 1;
            let draft = self.drafter.as_ref().map_or_else(Vec::new, |drafter| {
                drafter.draft(&texts[leader], &sources, threshold, room)
            });
            let first = rows.len();
            rows.extend(
                tokens
                    .last()
                    .into_iter()
                    .chain(&draft)
                    .map(|&token| (leader, token)),
            );
            for member in batch.iter_mut().filter(|member| member.leader == leader) {
                (member.rows, member.draft) = (first..rows.len(), draft.clone());
            }
        }
        rows
    }

    fn learn(&mut self, before: &[Vec<u32>], batch: &[Progress]) {
        let (after, sources) = (self.texts(batch), sources(self.prompt, before));
        let Some(drafter) = &mut self.drafter else {
            return;
        };
        for (old, new) in before.iter().zip(&after) {
            for end in old.len()..new.len() {
                drafter.learn(&new[..end], &sources, new[end]);
            }
        }
    }

    fn texts(&self, batch: &[Progress]) -> Vec<Vec<u32>> {
        let lead = &self.prompt.tokens[self.prompt.tokens.len().saturating_sub(LEAD)..];
        Vec::from_iter(
            batch
                .iter()
                .map(|progress| [lead, &progress.sample.tokens].concat()),
        )
    }
}

fn sources<'a>(prompt: &'a Prompt, texts: &'a [Vec<u32>]) -> Vec<&'a [u32]> {
    texts
        .iter()
        .chain([&prompt.tokens])
        .map(Vec::as_slice)
        .collect()
}

pub fn may_continue(request: &Request<'_>) -> Result<bool> {
    request.cancel.check()?;
    Ok(request
        .deadline
        .is_none_or(|deadline| Instant::now() < deadline))
}
