//! Reading a model from a Transformers folder or a GGUF file.

mod architecture;
mod config;
pub(super) mod folder;
mod gguf;
mod problems;
mod quantised;
pub(super) mod random;
mod safetensors;
mod weights;

use std::path::{Path, PathBuf};

use anyhow::Result;

pub(crate) use self::architecture::Departures;
pub use self::config::Config;
use self::gguf::GgufModel;
pub(crate) use self::safetensors::stored_as;
pub(crate) use self::weights::Stored;
pub use self::weights::Weights;
use super::chat::Chat;
use super::decoder::{Backend, Decoder};
use super::memory::MemoryBudget;
use super::{ModelOptions, Quantisation};
use crate::cancel::Cancel;

pub struct Checkpoint {
    config: Config,
    departures: Departures,
    /// The name of the prompt that our trainer has tuned it on, if it has.
    pub(super) trained_prompt: Option<String>,
    format: Format,
}

enum Format {
    Folder(PathBuf),
    Gguf(GgufModel),
}

impl Checkpoint {
    /// Reads all but the weights, so that most faults show before the slow part.
    pub fn open(path: &Path) -> Result<Self> {
        if path.is_dir() {
            let file = folder::require(path, folder::CONFIG)?;
            let json: serde_json::Value = problems::read_json(&file)?;
            let trained_prompt = json["testdecision_prompt"].as_str().map(Into::into);
            let (config, departures) = Config::of_json(json, &file)?;
            return Ok(Self {
                config,
                departures,
                trained_prompt,
                format: Format::Folder(path.to_owned()),
            });
        }
        let model = GgufModel::open(path)?;
        Ok(Self {
            config: model.config()?,
            departures: model.departures()?,
            trained_prompt: None,
            format: Format::Gguf(model),
        })
    }

    pub(super) fn chat(&self) -> Result<Chat> {
        match &self.format {
            Format::Folder(path) => folder::chat(path),
            Format::Gguf(model) => model.chat(),
        }
    }

    pub(super) fn config(&self) -> &Config {
        &self.config
    }

    /// Whether the weights keep their own form, whichever is asked for.
    pub(super) fn has_own_form(&self) -> bool {
        matches!(self.format, Format::Gguf(_))
    }

    pub(super) fn stored(&self, form: Quantisation) -> Vec<Stored> {
        match &self.format {
            Format::Folder(_) => stored_as(&self.config, form),
            Format::Gguf(model) => model.stored(),
        }
    }

    /// The forms that `wanted` can come to in the memory that is free, best first.
    pub(super) fn fitting(
        &self,
        backend: &Backend,
        wanted: Quantisation,
    ) -> Result<Vec<Quantisation>> {
        let wanted = match self.has_own_form() {
            true => Quantisation::Q8,
            false => wanted,
        };
        MemoryBudget::on(backend)?.fitting(&self.config, wanted, |form| self.stored(form))
    }

    pub fn decoder(
        &self,
        backend: &Backend,
        options: &ModelOptions,
        cancel: &Cancel,
    ) -> Result<Decoder> {
        let form = self.fitting(backend, options.quantisation)?[0];
        self.decoder_in(form, backend, options.cache_folder(), cancel)
    }

    /// `cache` is the folder for a quantised copy, if one is to be kept.
    pub(super) fn decoder_in(
        &self,
        form: Quantisation,
        backend: &Backend,
        cache: Option<PathBuf>,
        cancel: &Cancel,
    ) -> Result<Decoder> {
        let build = |weights: &dyn Weights| {
            Decoder::departing(&self.config, &self.departures, weights, backend, cancel)
        };
        match &self.format {
            Format::Folder(path) => build(&*quantised::load(path, form, cache, cancel)?),
            Format::Gguf(model) => build(model),
        }
    }
}
