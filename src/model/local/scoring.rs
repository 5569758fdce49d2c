//! How likely the model is to write each of several texts, in one pass after the prompt.

use std::sync::Arc;

use anyhow::Result;

use super::limits::Size;
use super::scheduler::Scheduler;
use super::work::{Input, Work};
use super::writing::may_continue;
use crate::model::Request;
use crate::model::chat::{Chat, Prompt};
use crate::model::decoder::sampling::Draws;

pub fn likelihoods(
    chat: &Chat,
    scheduler: &Scheduler,
    request: &Request<'_>,
    endings: &[String],
) -> Result<Vec<f32>> {
    let tokens_of = |ending: &String| {
        let reply = format!("{}{ending}\n```", request.reply_start);
        Ok(chat.prompt(request.system, request.prompt, &reply)?.tokens)
    };
    let texts = endings.iter().map(tokens_of).collect::<Result<Vec<_>>>()?;
    let shared = |text: &Vec<u32>| {
        text.iter()
            .zip(&texts[0])
            .take_while(|(a, b)| a == b)
            .count()
    };
    let Some(start) = texts.iter().map(shared).min().map(|count| count - 1) else {
        return Ok(Vec::new());
    };
    let reply_length = texts.iter().map(Vec::len).max().unwrap_or(start) - start;
    let (samples, tokens) = (texts.len(), start + texts.len() * reply_length);
    let Some(mut member) = scheduler.join(Size { samples, tokens }) else {
        return Ok(Vec::new());
    };
    let prompt = Arc::new(Prompt {
        tokens: texts[0][..start].to_vec(),
        reply_start: String::new(),
        first_token_choices: Vec::new(),
    });
    let draw = Draws {
        first_row: 0,
        temperature: 0.0,
        chances: vec![0.0],
        draft: Vec::new(),
    };
    let mut read = None;
    while read != Some(start) {
        if !may_continue(request)? {
            return Ok(Vec::new());
        }
        let input = Input::Prompt {
            prompt: prompt.clone(),
            reply_length,
            read,
        };
        read = member
            .pass(Work {
                input,
                draws: vec![draw.clone(); samples],
                scored: Vec::new(),
            })?
            .read;
    }
    let pairs = texts.iter().enumerate().flat_map(|(sample, text)| {
        text[start..]
            .windows(2)
            .map(move |pair| ((sample, pair[0]), pair[1]))
    });
    let (rows, scored): (Vec<_>, Vec<_>) = pairs.unzip();
    let input = Input::Replies {
        resumes: (0..samples).map(|sample| (sample, sample, 0)).collect(),
        rows: rows.clone(),
    };
    let scores = member
        .pass(Work {
            input,
            draws: Vec::new(),
            scored,
        })?
        .scores;
    let mut sums = vec![0.0; samples];
    for ((sample, _), score) in rows.into_iter().zip(scores) {
        sums[sample] += score;
    }
    Ok(sums)
}
