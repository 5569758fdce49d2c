//! Draws a token from logits. candle-transformers has the like, but is by far the slowest crate to
//! build.

use anyhow::{Context, Result};
use rand::SeedableRng;
use rand::distr::Distribution;
use rand::distr::weighted::WeightedIndex;
use rand::rngs::StdRng;

/// At a temperature of zero, all but the likeliest token then have no weight.
const MIN_TEMPERATURE: f32 = 1e-7;

pub struct Sampler {
    generator: StdRng,
    temperature: f32,
}

impl Sampler {
    pub fn new(seed: u64, temperature: f64) -> Self {
        Self {
            generator: StdRng::seed_from_u64(seed),
            temperature: MIN_TEMPERATURE.max(temperature as f32),
        }
    }

    pub fn draw(&mut self, logits: &[f32]) -> Result<u32> {
        let largest = logits.iter().copied().fold(f32::MIN, f32::max);
        let weights = logits
            .iter()
            .map(|logit| f64::from(((logit - largest) / self.temperature).exp()));
        let tokens = WeightedIndex::new(weights).context("the model's output is not a number")?;
        Ok(tokens.sample(&mut self.generator) as u32)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tokens_come_as_often_as_the_temperature_says() {
        let logits = [0.0, 3f32.ln(), f32::NEG_INFINITY];
        for (temperature, percent) in [(1.0, 75), (0.5, 90), (0.0, 100)] {
            let mut sampler = Sampler::new(1, temperature);
            let ones: u32 = (0..10_000).map(|_| sampler.draw(&logits).unwrap()).sum();
            assert!(ones.abs_diff(100 * percent) < 150, "{temperature}: {ones}");
        }
        assert!(Sampler::new(1, 1.0).draw(&[f32::NAN, 0.0]).is_err());
    }
}
