//! Text generation: in process on candle, or through an OpenAI-compatible server.

use std::time::Instant;

use anyhow::Result;

use crate::cancel::Cancel;

pub trait Model: Send {
    /// What the report calls this model. Never holds a credential.
    fn name(&self) -> &str;

    /// Up to `request.samples` replies. At the deadline it returns what has been written so far.
    fn generate(&mut self, request: &Request<'_>) -> Result<Vec<String>>;
}

pub struct Request<'a> {
    pub system: &'a str,
    pub prompt: &'a str,
    /// Text that each reply is made to begin with, and that the returned replies include. A back
    /// end that cannot continue a reply ignores it.
    pub reply_start: &'a str,
    pub samples: usize,
    pub max_tokens: usize,
    pub temperature: f64,
    pub seed: u64,
    /// Ends a sample early. It is given the reply so far, at least after each new line's first token.
    pub is_complete: &'a (dyn Fn(&str) -> bool + Sync),
    pub deadline: Option<Instant>,
    pub cancel: &'a Cancel,
}

/// The prompt leaves no room for a reply. The model is still usable for shorter prompts.
#[derive(Debug, thiserror::Error)]
#[error("the prompt does not fit the model's context")]
pub struct PromptTooLong;

/// The flags that choose a model, shared by every command that needs one.
#[derive(Clone, Debug, clap::Args)]
pub struct ModelOptions {
    /// A hub id, a folder, the URL of an OpenAI-compatible server, `auto` or `none`
    #[arg(long, env = "TESTDECISION_MODEL", default_value = "auto")]
    pub model: String,
}

/// Loads the chosen model, or gives `None` for `--model none`.
pub fn load(options: &ModelOptions, cancel: &Cancel) -> Result<Option<Box<dyn Model>>> {
    cancel.check()?;
    anyhow::ensure!(options.model == "none", "no model back end is built yet");
    Ok(None)
}
