//! The quantised copy of a folder's weights, kept on disk between runs.

use std::collections::BTreeMap;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use candle_core::quantized::{QTensor, gguf_file};
use rayon::prelude::*;
use sha2::{Digest, Sha256};

use super::gguf::GgufFile;
use super::safetensors::Safetensors;
use super::{Weights, folder};
use crate::cancel::Cancel;
use crate::model::Quantisation;

/// Raise it when the same weights would give a different copy.
const FORMAT_VERSION: u32 = 1;

type Tensors = BTreeMap<String, Arc<QTensor>>;

impl Weights for Tensors {
    fn get(&self, name: &str) -> Result<Option<Arc<QTensor>>> {
        Ok(BTreeMap::get(self, name).cloned())
    }
}

pub fn load(
    folder: &Path,
    form: Quantisation,
    cache: Option<PathBuf>,
    cancel: &Cancel,
) -> Result<Box<dyn Weights>> {
    let shards: Vec<_> = folder::weight_files(folder)?
        .iter()
        .map(|file| folder::require(folder, file))
        .collect::<Result<_>>()?;
    let source = Safetensors::open(&shards, form)?;
    let Some(cache) = cache.filter(|_| matches!(form, Quantisation::Q8 | Quantisation::Q4)) else {
        return Ok(Box::new(source));
    };
    let path = cache.join(file_name(&shards, form)?);
    match GgufFile::open(&path) {
        Ok(copy) => return Ok(Box::new(copy)),
        Err(error) => tracing::debug!("no usable quantised copy: {error:#}"),
    }

    tracing::info!("quantising the model, once");
    let quantise = |name: String| {
        cancel.check()?;
        let tensor = source.get(&name)?.context("a listed tensor is missing")?;
        Ok((name, tensor))
    };
    let tensors: Tensors = source
        .names()
        .into_par_iter()
        .map(quantise)
        .collect::<Result<_>>()?;
    if let Err(error) = save(&tensors, &cache, &path) {
        tracing::warn!(
            "cannot keep the quantised model in {}, so the next run will start slowly too \
             (`--model-cache` chooses another folder): {error:#}",
            cache.display()
        );
        return Ok(Box::new(tensors));
    }
    // Reading them back one by one keeps the decoder's copy from doubling the memory.
    Ok(Box::new(GgufFile::open(&path)?))
}

/// Names the copy after the files' identity, since hashing them would take as long as quantising.
fn file_name(shards: &[PathBuf], quantisation: Quantisation) -> Result<String> {
    let mut hash = Sha256::new();
    hash.update(format!("{FORMAT_VERSION} {quantisation:?}"));
    for shard in shards {
        let metadata = shard.metadata()?;
        let modified = metadata
            .modified()?
            .duration_since(std::time::UNIX_EPOCH)
            .unwrap_or_default();
        hash.update(shard.canonicalize()?.as_os_str().as_encoded_bytes());
        hash.update(format!(" {} {} ", metadata.len(), modified.as_nanos()));
    }
    Ok(format!("{}.gguf", hex::encode(&hash.finalize()[..12])))
}

/// Renames the file into place, so that no other run sees half of it.
fn save(tensors: &Tensors, cache: &Path, path: &Path) -> Result<()> {
    std::fs::create_dir_all(cache)?;
    let file = tempfile::NamedTempFile::new_in(cache)?;
    let tensors: Vec<_> = tensors
        .iter()
        .map(|(name, tensor)| (name.as_str(), &**tensor))
        .collect();
    let mut writer = BufWriter::new(file.as_file());
    gguf_file::write(&mut writer, &[], &tensors)?;
    writer.flush()?;
    drop(writer);
    file.as_file().sync_data()?;
    file.persist(path)?;
    Ok(())
}
