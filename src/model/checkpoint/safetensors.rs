//! Weights in one safetensors file or several.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result};
use candle_core::Device;
use candle_core::quantized::{GgmlDType, QTensor};
use candle_core::safetensors::MmapedSafetensors;

use super::Weights;
use super::problems::damaged;
use crate::model::Quantisation;

/// Quantises each tensor as it is read.
pub struct Safetensors {
    shards: Vec<MmapedSafetensors>,
    quantisation: Quantisation,
}

impl Safetensors {
    pub fn open(paths: &[PathBuf], quantisation: Quantisation) -> Result<Self> {
        let open = |path: &PathBuf| {
            // SAFETY: the map is only read, and only while loading. As with any reader of mapped
            // weights, the file must not be rewritten in place meanwhile.
            #[expect(unsafe_code)]
            unsafe { MmapedSafetensors::new(path) }.with_context(|| damaged(path))
        };
        let shards = paths.iter().map(open).collect::<Result<_>>()?;
        Ok(Self {
            shards,
            quantisation,
        })
    }

    pub fn names(&self) -> Vec<String> {
        self.shards
            .iter()
            .flat_map(|shard| shard.tensors())
            .map(|(name, _)| name)
            .collect()
    }

    fn storage_type(&self, name: &str, shape: &[usize]) -> GgmlDType {
        let &[_, columns] = shape else {
            return GgmlDType::F32;
        };
        let preferred: &[_] = match self.quantisation {
            // The embeddings and the output layer suffer most from rounding.
            Quantisation::Q4 if name.contains(".layers.") => &[GgmlDType::Q4K, GgmlDType::Q8_0],
            Quantisation::Q4 | Quantisation::Q8 | Quantisation::Auto => &[GgmlDType::Q8_0],
            Quantisation::Bf16 => &[GgmlDType::BF16],
            Quantisation::None => &[],
        };
        let fits = |dtype: &GgmlDType| columns.is_multiple_of(dtype.block_size());
        preferred
            .iter()
            .copied()
            .find(fits)
            .unwrap_or(GgmlDType::F32)
    }
}

impl Weights for Safetensors {
    fn get(&self, name: &str) -> Result<Option<Arc<QTensor>>> {
        let Some(shard) = self.shards.iter().find(|shard| shard.get(name).is_ok()) else {
            return Ok(None);
        };
        let tensor = shard.load(name, &Device::Cpu)?;
        let dtype = self.storage_type(name, tensor.dims());
        Ok(Some(Arc::new(QTensor::quantize(&tensor, dtype)?)))
    }
}
