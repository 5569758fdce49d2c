//! Loops over one row at a time, written so that the compiler vectorises them.

use rayon::prelude::*;

use super::cpu::Cpu;
use super::simd::{Kernel, Simd};

/// Adding 1.5 × 2²³ rounds a small number to an integer and leaves it in the low bits.
pub(crate) const ROUNDER: f32 = 12_582_912.0;
/// Independent partial results in a reduction.
const LANES: usize = 16;
/// Fewer rows are done sooner than another thread wakes.
const ROWS_PER_TASK: usize = 8;

pub fn add(left: &[f32], right: &[f32]) -> Vec<f32> {
    left.iter()
        .zip(right)
        .map(|(left, right)| left + right)
        .collect()
}

/// Scales each row to a root mean square of one, then by `weight`.
pub fn rms_norm(cpu: Cpu, input: &[f32], weight: &[f32], epsilon: f32) -> Vec<f32> {
    let mut output = vec![0.0; input.len()];
    output
        .par_chunks_mut(weight.len())
        .zip(input.par_chunks(weight.len()))
        .with_min_len(ROWS_PER_TASK)
        .for_each(|(output, input)| {
            cpu.run(RmsNorm {
                input,
                weight,
                epsilon,
                output,
            })
        });
    output
}

struct RmsNorm<'a> {
    input: &'a [f32],
    weight: &'a [f32],
    epsilon: f32,
    output: &'a mut [f32],
}

impl Kernel for RmsNorm<'_> {
    #[inline(always)]
    fn run<S: Simd>(self, _: S) {
        for (square, value) in self.output.iter_mut().zip(self.input) {
            *square = value * value;
        }
        let scale = (sum(self.output) / self.input.len() as f32 + self.epsilon)
            .sqrt()
            .recip();
        for ((output, value), weight) in self.output.iter_mut().zip(self.input).zip(self.weight) {
            *output = value * scale * weight;
        }
    }
}

/// `silu(gate) × up`, where each input row is `width` gates followed by `width` ups.
pub fn swiglu(cpu: Cpu, input: &[f32], width: usize) -> Vec<f32> {
    let mut output = vec![0.0; input.len() / 2];
    output
        .par_chunks_mut(width)
        .zip(input.par_chunks(2 * width))
        .with_min_len(ROWS_PER_TASK)
        .for_each(|(output, input)| cpu.run(Swiglu { input, output }));
    output
}

struct Swiglu<'a> {
    input: &'a [f32],
    output: &'a mut [f32],
}

impl Kernel for Swiglu<'_> {
    #[inline(always)]
    fn run<S: Simd>(self, _: S) {
        let (gates, ups) = self.input.split_at(self.output.len());
        for ((output, gate), up) in self.output.iter_mut().zip(gates).zip(ups) {
            *output = gate / (1.0 + exp(-gate)) * up;
        }
    }
}

/// Turns two runs of scores into one distribution, up to the returned divisor.
#[inline(always)]
pub(crate) fn softmax(first: &mut [f32], second: &mut [f32]) -> f32 {
    let largest = max(first).max(max(second));
    for scores in [&mut *first, &mut *second] {
        for score in scores {
            *score = exp(*score - largest);
        }
    }
    sum(first) + sum(second)
}

/// Good to about six digits. The argument is clamped so that neither the result nor a
/// product with it is subnormal, which would be slow.
#[inline(always)]
fn exp(x: f32) -> f32 {
    let exponent = x.clamp(-60.0, 60.0) * std::f32::consts::LOG2_E;
    let rounded = exponent + ROUNDER;
    let rest = (exponent - (rounded - ROUNDER)) * std::f32::consts::LN_2;
    let mut series = 1.0 / 720.0;
    for coefficient in [1.0 / 120.0, 1.0 / 24.0, 1.0 / 6.0, 0.5, 1.0, 1.0] {
        series = rest.mul_add(series, coefficient);
    }
    series * f32::from_bits(rounded.to_bits().wrapping_add(127) << 23)
}

#[inline(always)]
fn sum(values: &[f32]) -> f32 {
    reduce(values, 0.0, |a, b| a + b)
}

#[inline(always)]
fn max(values: &[f32]) -> f32 {
    reduce(values, f32::NEG_INFINITY, |a, b| if a > b { a } else { b })
}

#[inline(always)]
fn reduce(values: &[f32], identity: f32, combine: impl Fn(f32, f32) -> f32) -> f32 {
    let (vectors, rest) = values.as_chunks::<LANES>();
    let mut lanes = [identity; LANES];
    for vector in vectors {
        for (lane, value) in lanes.iter_mut().zip(vector) {
            *lane = combine(*lane, *value);
        }
    }
    lanes.iter().chain(rest).copied().fold(identity, combine)
}
