//! What can be wrong with a checkpoint's files, and what to do then.

use std::path::Path;

use anyhow::{Context, Result};

use crate::error::Problem;

pub fn damaged(path: &Path) -> Problem {
    Problem::new(
        format!("{} is incomplete or damaged", path.display()),
        "delete it, with the file that it links to if it is a link, and download it again",
    )
}

pub fn read_json<T: serde::de::DeserializeOwned>(path: &Path) -> Result<T> {
    let text = std::fs::read(path).with_context(|| unreadable(path))?;
    serde_json::from_slice(&text).with_context(|| damaged(path))
}

pub fn unreadable(path: &Path) -> Problem {
    Problem::new(
        format!("cannot read {}", path.display()),
        "check its permissions",
    )
}

pub fn unsupported(what: impl std::fmt::Display) -> Problem {
    Problem::misuse(
        format!("{what} is not supported in process"),
        "choose a Llama, SmolLM2 or Qwen2 model, or run this one in an OpenAI-compatible server \
         and give `--model` its URL",
    )
}
