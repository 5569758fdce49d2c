//! One pass through the model for all the requests under way.

use std::sync::Arc;

use anyhow::Result;

use crate::model::chat::Prompt;
use crate::model::decoder::sampling::{self, Draws};
use crate::model::decoder::{Decoder, Step};

/// What one request wants of the next pass.
pub struct Work {
    pub input: Input,
    /// Their rows are counted from the request's own first.
    pub draws: Vec<Draws>,
}

pub enum Input {
    Prompt {
        prompt: Arc<Prompt>,
        reply_length: usize,
        /// How many of its tokens the cache holds, once the request has its room there.
        read: Option<usize>,
    },
    Replies {
        /// Each is a sample, the one that it goes on from, and how many tokens of that it keeps.
        resumes: Vec<(usize, usize, usize)>,
        rows: Vec<(usize, u32)>,
    },
}

#[derive(Default)]
pub struct Outcome {
    /// As in [`Input::Prompt`].
    pub read: Option<usize>,
    /// For each of the draws, its tokens. There are none until the whole prompt is read.
    pub drawn: Vec<Vec<u32>>,
    /// The samples of other requests that shared the pass.
    pub others: usize,
}

/// `works` has each request's group and work, oldest first. Only the oldest unread prompt gets a
/// chunk, so that the later ones find the start that they share with it in the cache.
pub fn run(decoder: &mut Decoder, works: &[(usize, Work)], chunk: usize) -> Result<Vec<Outcome>> {
    let mut outcomes = Vec::from_iter(works.iter().map(|_| Outcome::default()));
    let has_room = |work: &Work| !matches!(work.input, Input::Prompt { read: None, .. });
    decoder.keep_open(|group| (works.iter()).any(|(own, work)| *own == group && has_room(work)));

    let (mut reading, mut choices) = (None, &[][..]);
    let mut steps: Vec<Step> = Vec::new();
    // Each request that draws, with its number of rows, in the order of the logits.
    let mut drawing = Vec::new();
    for (index, (group, work)) in works.iter().enumerate() {
        match &work.input {
            Input::Prompt { read, .. } if reading.is_some() => outcomes[index].read = *read,
            Input::Prompt {
                prompt,
                reply_length,
                read,
            } => {
                let tokens = &prompt.tokens;
                let start = match *read {
                    Some(read) => read,
                    None => decoder.open(*group, tokens, work.draws.len(), *reply_length)?,
                };
                let end = tokens.len().min(start + chunk);
                reading = Some((*group, &tokens[start..end]));
                outcomes[index].read = Some(end);
                if end == tokens.len() {
                    choices = &prompt.first_token_choices;
                    drawing.insert(0, (index, 1));
                }
            }
            Input::Replies { resumes, rows } => {
                for &(sample, source, length) in resumes {
                    decoder.resume_in(*group, sample, source, length);
                }
                steps.push((*group, rows));
                drawing.push((index, rows.len()));
            }
        }
    }
    let logits = decoder.pass(reading, &steps)?;
    if drawing.is_empty() {
        // The next pass may run on another thread, and so on another CUDA stream.
        decoder.backend().device().synchronize()?;
        return Ok(outcomes);
    }

    sampling::restrict_first_row(&logits, choices)?;
    let mut first_row = logits.dim(0)? - drawing.iter().map(|(_, rows)| rows).sum::<usize>();
    let mut draws = Vec::new();
    for &(index, rows) in &drawing {
        draws.extend(works[index].1.draws.iter().map(|own| Draws {
            first_row: first_row + own.first_row,
            ..own.clone()
        }));
        first_row += rows;
    }
    let drawn = match decoder.backend().is_like_a_gpu() {
        true => sampling::on_device(&logits, &draws)?,
        false => sampling::on_host(&logits, &draws)?,
    };
    let mut drawn = drawn.into_iter();
    for (index, _) in drawing {
        let count = works[index].1.draws.len();
        outcomes[index].drawn = drawn.by_ref().take(count).collect();
        outcomes[index].others = draws.len() - count;
    }
    Ok(outcomes)
}
