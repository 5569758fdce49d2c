//! From the value of `--model` to a loaded model.

use anyhow::Result;

use super::endpoint::Endpoint;
use super::{Model, ModelOptions, local_source};
use crate::cancel::Cancel;

/// Loads the chosen model, or gives `None` for `--model none`.
pub fn load(options: &ModelOptions, cancel: &Cancel) -> Result<Option<Box<dyn Model>>> {
    cancel.check()?;
    Ok(match options.model.as_str() {
        "none" => None,
        url if url.contains("://") => Some(Box::new(Endpoint::connect(options, cancel)?)),
        _ => Some(local_source::load(options, cancel)?),
    })
}

/// What [`load`] would take, found out without downloading any weights.
pub fn check(options: &ModelOptions, cancel: &Cancel) -> Result<String> {
    cancel.check()?;
    match options.model.as_str() {
        "none" => Ok("none; search works alone".into()),
        url if url.contains("://") => {
            let endpoint = Endpoint::connect(options, cancel)?;
            Ok(format!("{} is ready", endpoint.name()))
        }
        _ => local_source::check(options, cancel),
    }
}
