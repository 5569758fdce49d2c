//! The choice of an instruction set.

use super::simd::{Kernel, Simd};
#[cfg(target_arch = "x86_64")]
use super::x86::{Avx2, Avx512};

/// An instruction set that this processor has.
#[derive(Clone, Copy, Debug)]
pub struct Cpu(InstructionSet);

#[derive(Clone, Copy, Debug)]
enum InstructionSet {
    #[cfg(target_arch = "x86_64")]
    Avx512(Avx512),
    #[cfg(target_arch = "x86_64")]
    Avx2(Avx2),
}

impl Cpu {
    /// The usable instruction sets, fastest first.
    pub fn available() -> Vec<Self> {
        let detected: [Option<InstructionSet>; _] = [
            #[cfg(target_arch = "x86_64")]
            Avx512::detect().map(InstructionSet::Avx512),
            #[cfg(target_arch = "x86_64")]
            Avx2::detect().map(InstructionSet::Avx2),
        ];
        detected.into_iter().flatten().map(Self).collect()
    }

    pub fn name(self) -> &'static str {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Avx512(_) => "AVX-512 VNNI",
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Avx2(_) => "AVX2",
        }
    }

    pub(crate) fn run(self, kernel: impl Kernel) {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Avx512(simd) => simd.run(kernel),
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Avx2(simd) => simd.run(kernel),
        }
    }

    /// The instruction set's `ROWS` and `WEIGHT_BIAS`, which decide how data is laid out for it.
    pub(crate) fn rows_and_bias(self) -> (usize, u8) {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Avx512(_) => (Avx512::ROWS, Avx512::WEIGHT_BIAS),
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Avx2(_) => (Avx2::ROWS, Avx2::WEIGHT_BIAS),
        }
    }
}
