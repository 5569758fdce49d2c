//! How much the model takes on at once, which is less each time that memory has run out.

use std::ops::Range;

use anyhow::{Context, Result};

use crate::error::Problem;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    pub samples: usize,
    /// Prompt tokens a pass.
    pub chunk: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            samples: 64,
            // Enough to spread the cost of reading the weights, few enough to stop soon.
            chunk: 128,
        }
    }
}

impl Limits {
    const LEAST: Self = Self {
        samples: 1,
        chunk: 16,
    };

    /// Has `write` make `count` samples, a batch at a time, until it gives none.
    pub fn in_batches<T>(
        &mut self,
        count: usize,
        mut write: impl FnMut(Range<usize>, Self) -> Result<Vec<T>>,
    ) -> Result<Vec<T>> {
        let mut written = Vec::new();
        while written.len() < count {
            let batch = written.len()..count.min(written.len() + self.samples);
            match write(batch.clone(), *self) {
                Ok(samples) if samples.is_empty() => break,
                Ok(samples) => written.extend(samples),
                Err(error) if !is_out_of_memory(&error) => return Err(error),
                Err(error) if *self == Self::LEAST => {
                    return Err(error).context(Problem::new(
                        "the model ran out of memory even for one sample",
                        "free some, or choose a smaller model or `--quantisation`",
                    ));
                }
                Err(_) => {
                    self.samples = batch.len().div_ceil(2);
                    self.chunk = (self.chunk / 2).max(Self::LEAST.chunk);
                    tracing::warn!(
                        "Out of memory; going on with {} samples at a time",
                        self.samples
                    );
                }
            }
        }
        Ok(written)
    }
}

/// candle passes on the drivers' words, and has no type for this.
fn is_out_of_memory(error: &anyhow::Error) -> bool {
    let text = format!("{error:#}").to_lowercase().replace('_', " ");
    [
        "out of memory",
        "cublas status alloc failed",
        "failed to create metal resource",
    ]
    .iter()
    .any(|words| text.contains(words))
}

#[cfg(test)]
mod tests {
    use anyhow::{bail, ensure};

    use super::*;

    const CUDA: &str = r#"DriverError(CUDA_ERROR_OUT_OF_MEMORY, "out of memory")"#;

    #[test]
    fn batches_shrink_until_they_fit_and_then_stay_so() {
        let (mut limits, mut tried) = (Limits::default(), Vec::new());
        for _ in 0..2 {
            let written = limits.in_batches(8, |batch, _| {
                tried.push(batch.len());
                ensure!(batch.len() <= 3, CUDA);
                Ok(batch.collect())
            });
            assert_eq!(written.unwrap(), Vec::from_iter(0..8));
        }
        assert_eq!(tried, [8, 4, 2, 2, 2, 2, 2, 2, 2, 2]);
    }

    #[test]
    fn too_little_for_one_sample_is_said_and_other_errors_are_not_tried_again() {
        for (text, tries, start) in [
            (CUDA, 4, "the model ran out"),
            ("no driver", 1, "no driver"),
        ] {
            let mut tried = 0;
            let written = Limits::default().in_batches::<()>(4, |_, _| {
                tried += 1;
                bail!(text)
            });
            assert!(written.unwrap_err().to_string().starts_with(start));
            assert_eq!(tried, tries);
        }
    }
}
