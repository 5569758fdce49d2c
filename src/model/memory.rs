//! Fitting a model into the memory that is free.

use anyhow::{Result, bail};
use candle_core::{DType, Device, Tensor};
use indicatif::DecimalBytes;
use sysinfo::System;

use super::Quantisation;
use super::checkpoint::Config;
use crate::error::Problem;

/// The keys and values of a usual prompt and its replies.
const CACHED_TOKENS: f64 = 2048.0;
/// A finer form is taken only if it leaves this much room for long prompts and other programs.
const MEMORY_MARGIN: f64 = 1.25;

pub struct MemoryBudget {
    free_bytes: f64,
    prefers_bf16: bool,
}

impl MemoryBudget {
    pub fn on(device: &Device) -> Result<Self> {
        // Older GPUs have no bf16 arithmetic.
        let multiply = || {
            let ones = Tensor::ones((2, 2), DType::F32, device)?.to_dtype(DType::BF16)?;
            ones.matmul(&ones)
        };
        Ok(Self {
            free_bytes: free_bytes(device)? as f64,
            prefers_bf16: !device.is_cpu() && multiply().is_ok(),
        })
    }

    /// What `wanted` comes to here, which is never `Auto`.
    pub fn fit(&self, config: &Config, wanted: Quantisation) -> Result<Quantisation> {
        let weights = |form| config.weight_count() * bytes_for_a_weight(form);
        let form = match wanted {
            Quantisation::Auto
                if self.prefers_bf16
                    && MEMORY_MARGIN * needs(config, weights(Quantisation::Bf16))
                        <= self.free_bytes =>
            {
                Quantisation::Bf16
            }
            Quantisation::Auto if needs(config, weights(Quantisation::Q8)) <= self.free_bytes => {
                Quantisation::Q8
            }
            Quantisation::Auto => Quantisation::Q4,
            given => given,
        };
        self.check(config, weights(form))?;
        Ok(form)
    }

    pub fn check(&self, config: &Config, weight_bytes: f64) -> Result<()> {
        let needed = needs(config, weight_bytes);
        if needed > self.free_bytes {
            let [needed, free] = [needed, self.free_bytes].map(|bytes| DecimalBytes(bytes as u64));
            bail!(Problem::new(
                format!("the model needs {needed} of memory, and {free} is free"),
                "free some, choose a smaller model or `--quantisation`, or give `--model` a server's URL",
            ));
        }
        Ok(())
    }
}

fn needs(config: &Config, weight_bytes: f64) -> f64 {
    let halves = 2.0 * config.layers as f64 * config.heads.key_value as f64;
    weight_bytes + CACHED_TOKENS * halves * config.heads.size as f64 * 2.0
}

fn bytes_for_a_weight(form: Quantisation) -> f64 {
    match form {
        Quantisation::None => 4.0,
        Quantisation::Bf16 => 2.0,
        Quantisation::Auto | Quantisation::Q8 => 34.0 / 32.0,
        // Its embeddings keep 8 bits.
        Quantisation::Q4 => 0.625,
    }
}

fn free_bytes(device: &Device) -> Result<u64> {
    match device {
        #[cfg(feature = "cuda")]
        Device::Cuda(gpu) => Ok(gpu.cuda_stream().context().mem_get_info()?.0 as u64),
        // Apple's GPUs share the main memory.
        _ => {
            let mut system = System::new();
            system.refresh_memory();
            // A container's own figure for free memory leaves out the file cache, which gives way.
            let allowed = (system.cgroup_limits()).map_or(u64::MAX, |limits| {
                limits.total_memory.saturating_sub(limits.rss)
            });
            Ok((system.available_memory() + system.free_swap()).min(allowed))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::kernels::Heads;

    fn fit(gigabytes: f64, prefers_bf16: bool, wanted: Quantisation) -> Result<Quantisation> {
        // The shape of Qwen2.5-Coder-7B, which has 7.6 billion weights.
        let config = Config {
            layers: 28,
            hidden_size: 3584,
            intermediate_size: 18944,
            vocabulary_size: 152_064,
            heads: Heads {
                query: 28,
                key_value: 4,
                size: 128,
            },
            context_length: 32768,
            norm_epsilon: 1e-6,
            rotary_frequencies: Vec::new(),
            ties_embeddings: false,
        };
        assert_eq!((config.weight_count() / 1e8).round(), 76.0);
        let free_bytes = gigabytes * 1e9;
        MemoryBudget {
            free_bytes,
            prefers_bf16,
        }
        .fit(&config, wanted)
    }

    #[test]
    fn auto_takes_the_finest_form_that_fits() {
        let forms = [(24.0, true), (16.0, true), (6.0, true), (24.0, false)]
            .map(|(gigabytes, is_gpu)| fit(gigabytes, is_gpu, Quantisation::Auto).unwrap());
        let [bf16, q8, q4] = [Quantisation::Bf16, Quantisation::Q8, Quantisation::Q4];
        assert_eq!(forms, [bf16, q8, q4, q8]);
    }

    #[test]
    fn a_form_that_was_asked_for_is_never_swapped() {
        assert_eq!(
            fit(16.0, true, Quantisation::Bf16).unwrap(),
            Quantisation::Bf16
        );
        let error = fit(6.0, true, Quantisation::Q8).unwrap_err();
        assert_eq!(
            error.to_string(),
            "the model needs 8.21 GB of memory, and 6.00 GB is free"
        );
    }
}
