//! What the decoder needs of a checkpoint, in any format.

use std::sync::Arc;

use anyhow::Result;
use candle_core::quantized::QTensor;

/// Tensors in main memory, named and ordered as Transformers has them.
pub trait Weights: Sync {
    fn get(&self, name: &str) -> Result<Option<Arc<QTensor>>>;
}
