//! Writes the samples of one request, with as few rows and passes through the model as it can.
//!
//! Samples that agree so far share their rows, a finished one has none, and a likely guess at the
//! next tokens gets rows of its own.

use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::drafting::Drafter;
use super::sample::Sample;
use super::scheduler::Member;
use super::work::{Input, Outcome, Work};
use crate::model::Request;
use crate::model::chat::{Chat, Prompt};
use crate::model::decoder::sampling::Draws;
use crate::timing;

/// So much of the prompt's end counts as the start of each reply when drafting.
const LEAD: usize = 8;

pub struct Writer<'a> {
    pub chat: &'a Chat,
    pub member: Member<'a>,
    pub drafter: Option<&'a mut Drafter>,
    pub rows_worth_a_pass: f32,
    pub prompt: &'a Arc<Prompt>,
    pub request: &'a Request<'a>,
    pub max_tokens: usize,
}

struct Progress {
    sample: Sample,
    /// A random number for each of its tokens, so it depends on no neighbour and on no guess.
    chances: Vec<f64>,
    is_finished: bool,
    /// The sample whose keys and values it shares, which may be itself.
    leader: usize,
    /// Its first row of the next pass, which is for its newest token. Those of `draft` follow.
    first_row: usize,
    draft: Vec<u32>,
}

impl Writer<'_> {
    /// One sample for each seed, or none if the deadline comes before the prompt is read.
    pub fn write(mut self, seeds: &[u64]) -> Result<Vec<Sample>> {
        let start = |&seed: &u64| Progress {
            sample: Sample {
                tokens: Vec::new(),
                text: self.request.reply_start.to_owned(),
            },
            chances: (StdRng::seed_from_u64(seed).random_iter())
                .take(self.max_tokens)
                .collect(),
            is_finished: false,
            leader: 0,
            first_row: 0,
            draft: Vec::new(),
        };
        let mut batch = Vec::from_iter(seeds.iter().map(start));
        let Some(first) = timing::measure("reading the prompt", || self.read(&batch))? else {
            return Ok(Vec::new());
        };
        timing::measure("writing the replies", || self.reply(&mut batch, first))?;
        let texts = self.texts(&batch);
        if let Some(drafter) = self.drafter {
            texts.into_iter().for_each(|text| drafter.remember(text));
        }
        Ok(batch.into_iter().map(|progress| progress.sample).collect())
    }

    /// Gives the outcome that has each sample's first token, or `None` at the deadline.
    fn read(&mut self, batch: &[Progress]) -> Result<Option<Outcome>> {
        let mut read = None;
        while may_continue(self.request)? {
            let input = Input::Prompt {
                prompt: self.prompt.clone(),
                reply_length: self.max_tokens,
                read,
            };
            let outcome = self.pass(input, batch)?;
            if !outcome.drawn.is_empty() {
                return Ok(Some(outcome));
            }
            read = outcome.read;
        }
        Ok(None)
    }

    fn reply(&mut self, batch: &mut [Progress], mut outcome: Outcome) -> Result<()> {
        let (mut passes, mut all_rows) = (0, 0);
        loop {
            let before = self.texts(batch);
            let unfinished = batch.iter_mut().filter(|progress| !progress.is_finished);
            for (progress, drawn) in unfinished.zip(&outcome.drawn) {
                self.advance(progress, drawn)?;
            }
            self.learn(&before, batch);
            if batch.iter().all(|progress| progress.is_finished) || !may_continue(self.request)? {
                tracing::debug!("{passes} passes with {all_rows} rows");
                return Ok(());
            }
            let resumes = regroup(batch);
            let leaders = Vec::from_iter(resumes.iter().map(|(leader, ..)| *leader));
            let rows = self.plan(batch, &leaders, outcome.others);
            (passes, all_rows) = (passes + 1, all_rows + rows.len());
            outcome = self.pass(Input::Replies { resumes, rows }, batch)?;
        }
    }

    fn pass(&mut self, input: Input, batch: &[Progress]) -> Result<Outcome> {
        let unfinished = batch.iter().filter(|progress| !progress.is_finished);
        let draws = Vec::from_iter(unfinished.map(|own| Draws {
            first_row: own.first_row,
            temperature: self.request.temperature as f32,
            chances: own.chances[own.sample.tokens.len()..][..=own.draft.len()].to_vec(),
            draft: own.draft.clone(),
        }));
        self.member.pass(Work { input, draws })
    }

    fn advance(&self, progress: &mut Progress, drawn: &[u32]) -> Result<()> {
        for &token in drawn {
            let Sample { tokens, text } = &mut progress.sample;
            progress.is_finished = self.chat.is_stop(token) || {
                tokens.push(token);
                *text = self.prompt.reply_start.clone() + &self.chat.decode(tokens)?;
                tokens.len() == self.max_tokens || (self.request.is_complete)(text)
            };
            if progress.is_finished {
                break;
            }
        }
        Ok(())
    }

    /// The sample and the token of each row of the next pass, which `others` more samples share.
    fn plan(&self, batch: &mut [Progress], leaders: &[usize], others: usize) -> Vec<(usize, u32)> {
        let texts = self.texts(batch);
        let sources = sources(self.prompt, &texts);
        // A wrong guess costs a row. A right one saves its sample's share of a pass.
        let threshold = 1.0 / (1.0 + self.rows_worth_a_pass / (leaders.len() + others) as f32);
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
                (member.first_row, member.draft) = (first, draft.clone());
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

/// Makes the first of each set of like samples their leader. Gives each leader, the sample that has
/// its keys and values, and how many of those it keeps: all but its newest token's.
fn regroup(batch: &mut [Progress]) -> Vec<(usize, usize, usize)> {
    let mut resumes = Vec::new();
    // From the last, since a sample copies from one before it, which must still be whole.
    for index in (0..batch.len()).rev() {
        let tokens = &batch[index].sample.tokens;
        let is_alike = |other: &Progress| !other.is_finished && other.sample.tokens == *tokens;
        if batch[index].is_finished {
            continue;
        }
        let leader = batch[..index].iter().position(is_alike).unwrap_or(index);
        if leader == index {
            resumes.push((index, batch[index].leader, tokens.len() - 1));
        }
        batch[index].leader = leader;
    }
    resumes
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
