//! Reading a model from a Transformers folder or a GGUF file.

mod config;
pub(super) mod folder;
mod gguf;
mod quantised;
mod safetensors;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use candle_core::quantized::QTensor;

pub use self::config::Config;
use self::gguf::GgufModel;
use super::chat::Chat;
use super::decoder::{Backend, Decoder};
use super::memory::Room;
use super::{ModelOptions, Quantisation};
use crate::cancel::Cancel;
use crate::error::Problem;

/// Tensors in main memory, named and ordered as Transformers has them.
pub trait Weights: Sync {
    fn get(&self, name: &str) -> Result<Option<Arc<QTensor>>>;
}

pub struct Checkpoint {
    config: Config,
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
            let config = Config::read(&folder::require(path, folder::CONFIG)?)?;
            return Ok(Self {
                config,
                format: Format::Folder(path.to_owned()),
            });
        }
        let model = GgufModel::open(path)?;
        Ok(Self {
            config: model.config()?,
            format: Format::Gguf(model),
        })
    }

    pub(super) fn chat(&self) -> Result<Chat> {
        match &self.format {
            Format::Folder(path) => folder::chat(path),
            Format::Gguf(model) => model.chat(),
        }
    }

    pub fn decoder(
        &self,
        backend: &Backend,
        options: &ModelOptions,
        cancel: &Cancel,
    ) -> Result<Decoder> {
        let build = |weights: &dyn Weights| Decoder::new(&self.config, weights, backend, cancel);
        let room = Room::on(backend.device())?;
        match &self.format {
            Format::Folder(path) => {
                let form = room.fit(&self.config, options.quantisation)?;
                if options.quantisation == Quantisation::Auto && form == Quantisation::Q4 {
                    tracing::warn!(
                        "Memory is short, so the weights get 4 bits, which is less faithful"
                    );
                }
                build(&*quantised::load(
                    path,
                    form,
                    options.cache_folder(),
                    cancel,
                )?)
            }
            Format::Gguf(model) => {
                room.check(&self.config, model.loaded_bytes())?;
                build(model)
            }
        }
    }
}

fn damaged(path: &Path) -> Problem {
    Problem::new(
        format!("{} is incomplete or damaged", path.display()),
        "delete it, with the file that it links to if it is a link, and download it again",
    )
}

fn read_json<T: serde::de::DeserializeOwned>(path: &Path) -> Result<T> {
    let text = std::fs::read(path).with_context(|| unreadable(path))?;
    serde_json::from_slice(&text).with_context(|| damaged(path))
}

fn unreadable(path: &Path) -> Problem {
    Problem::new(
        format!("cannot read {}", path.display()),
        "check its permissions",
    )
}

fn unsupported(what: impl std::fmt::Display) -> Problem {
    Problem::misuse(
        format!("{what} is not supported in process"),
        "choose a Llama, SmolLM2 or Qwen2 model, or run this one in an OpenAI-compatible server \
         and give `--model` its URL",
    )
}
