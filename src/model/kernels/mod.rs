//! The decoder's inner loops for x86-64, chosen at run time.
//!
//! Every result depends only on its own row, down to the last bit. That is why a reply does not
//! change with the batch size, the number of threads or what was cached.

// Intrinsics are unsafe to call. This is the only module that may.
#![allow(unsafe_code)]
// Other processors have no `Cpu`, so nothing here can run on them.
#![cfg_attr(not(target_arch = "x86_64"), allow(unused))]

mod attention;
mod cpu;
mod elementwise;
mod matmul;
mod simd;
#[cfg(target_arch = "x86_64")]
mod x86;

pub use attention::{Batch, Heads, LayerCache, Place};
pub use cpu::Cpu;
pub use elementwise::{add, rms_norm, swiglu};
pub use matmul::Q8Matrix;

/// Cuts a row-major matrix into vertical strips that threads can fill independently.
fn strips(matrix: &mut [f32], width: usize, strip_width: usize) -> Vec<Vec<&mut [f32]>> {
    let rows = matrix.len() / width;
    let mut strips: Vec<_> = (0..width.div_ceil(strip_width))
        .map(|_| Vec::with_capacity(rows))
        .collect();
    for row in matrix.chunks_exact_mut(width) {
        for (strip, part) in strips.iter_mut().zip(row.chunks_mut(strip_width)) {
            strip.push(part);
        }
    }
    strips
}
