//! Text generation: in process on candle, or through an OpenAI-compatible server.

#[cfg(feature = "local-model")]
mod chat;
#[cfg(feature = "local-model")]
pub mod checkpoint;
#[cfg(feature = "local-model")]
pub mod decoder;
mod endpoint;
#[cfg(feature = "local-model")]
pub(crate) mod gpu_check;
#[cfg(feature = "local-model")]
mod hub;
#[cfg(feature = "local-model")]
mod kernels;
#[cfg(feature = "local-model")]
mod local;
#[cfg_attr(not(feature = "local-model"), path = "no_local_source.rs")]
mod local_source;
#[cfg(feature = "local-model")]
mod memory;
mod meter;
mod network;
mod options;
#[cfg(feature = "local-model")]
mod self_check;
#[cfg(feature = "local-model")]
mod setup;
mod source;

use std::time::Instant;

use anyhow::Result;

#[cfg(feature = "local-model")]
pub use self::local::{LocalModel, Sample};
pub(crate) use self::local_source::{describe_device, has_only_a_cpu};
pub use self::meter::Meter;
pub(crate) use self::meter::OutOfTokens;
pub use self::options::{DeviceChoice, ModelOptions, Quantisation};
pub use self::source::{check, load};
use crate::cancel::Cancel;

pub trait Model: Send {
    /// What the report calls this model. Never holds a credential.
    fn name(&self) -> &str;

    /// Whether other work can go on while it generates, without slowing either.
    fn leaves_the_processor_free(&self) -> bool {
        false
    }

    /// Whether `best` should send it the long prompt, and not the paper's. A model that works
    /// elsewhere may be large, and reads quickly.
    fn takes_long_prompt(&self) -> bool {
        self.leaves_the_processor_free()
    }

    /// Where it counts its tokens, if it does.
    fn meter(&self) -> Option<&Meter> {
        None
    }

    /// Another handle on it, if it can work on several requests at once.
    fn share(&self) -> Option<Box<dyn Model>> {
        None
    }

    /// As [`Self::share`], with a count of tokens of its own.
    fn share_for_another_run(&self) -> Option<Box<dyn Model>> {
        None
    }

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
