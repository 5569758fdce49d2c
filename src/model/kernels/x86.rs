//! The two x86-64 instruction sets.
//!
//! Safety, for every block in this file: only `detect` makes a value of either type, so the
//! instructions exist; each load and store goes through a slice cut to the vector's length; and a
//! prefetch never faults.

use std::arch::x86_64::*;

use half::f16;

use super::simd::{Kernel, Simd};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Avx512(());

impl Avx512 {
    pub fn detect() -> Option<Self> {
        (is_x86_feature_detected!("avx512f")
            && is_x86_feature_detected!("avx512bw")
            && is_x86_feature_detected!("avx512vl")
            && is_x86_feature_detected!("avx512vnni"))
        .then_some(Self(()))
    }

    pub fn run(self, kernel: impl Kernel) {
        #[target_feature(enable = "avx512f,avx512bw,avx512vl,avx512vnni")]
        fn compiled(simd: Avx512, kernel: impl Kernel) {
            kernel.run(simd);
        }
        unsafe { compiled(self, kernel) }
    }
}

impl Simd for Avx512 {
    const LANES: usize = 16;
    const ROWS: usize = 8;
    const WEIGHT_BIAS: u8 = 128;
    type Floats = __m512;
    type Ints = __m512i;

    #[inline(always)]
    fn splat(self, value: f32) -> Self::Floats {
        unsafe { _mm512_set1_ps(value) }
    }

    #[inline(always)]
    fn load(self, values: &[f32]) -> Self::Floats {
        unsafe { _mm512_loadu_ps(values[..Self::LANES].as_ptr()) }
    }

    #[inline(always)]
    fn load_halves(self, values: &[f16]) -> Self::Floats {
        unsafe { _mm512_cvtph_ps(_mm256_loadu_si256(values[..Self::LANES].as_ptr().cast())) }
    }

    #[inline(always)]
    fn store(self, vector: Self::Floats, values: &mut [f32]) {
        unsafe { _mm512_storeu_ps(values[..Self::LANES].as_mut_ptr(), vector) }
    }

    #[inline(always)]
    fn mul(self, a: Self::Floats, b: Self::Floats) -> Self::Floats {
        unsafe { _mm512_mul_ps(a, b) }
    }

    #[inline(always)]
    fn mul_add(self, a: Self::Floats, b: Self::Floats, sum: Self::Floats) -> Self::Floats {
        unsafe { _mm512_fmadd_ps(a, b, sum) }
    }

    #[inline(always)]
    fn splat_int(self, value: i32) -> Self::Ints {
        unsafe { _mm512_set1_epi32(value) }
    }

    #[inline(always)]
    fn load_bytes(self, bytes: &[u8]) -> Self::Ints {
        unsafe { _mm512_loadu_si512(bytes[..4 * Self::LANES].as_ptr().cast()) }
    }

    #[inline(always)]
    fn dot4(self, weights: Self::Ints, inputs: Self::Ints, sum: Self::Ints) -> Self::Ints {
        unsafe { _mm512_dpbusd_epi32(sum, weights, inputs) }
    }

    #[inline(always)]
    fn to_floats(self, vector: Self::Ints) -> Self::Floats {
        unsafe { _mm512_cvtepi32_ps(vector) }
    }

    #[inline(always)]
    fn prefetch<T>(self, address: *const T) {
        unsafe { _mm_prefetch::<_MM_HINT_T1>(address.cast()) }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Avx2(());

impl Avx2 {
    pub fn detect() -> Option<Self> {
        (is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("fma")
            && is_x86_feature_detected!("f16c"))
        .then_some(Self(()))
    }

    pub fn run(self, kernel: impl Kernel) {
        #[target_feature(enable = "avx2,fma,f16c")]
        fn compiled(simd: Avx2, kernel: impl Kernel) {
            kernel.run(simd);
        }
        unsafe { compiled(self, kernel) }
    }
}

impl Simd for Avx2 {
    const LANES: usize = 8;
    const ROWS: usize = 4;
    const WEIGHT_BIAS: u8 = 0;
    type Floats = __m256;
    type Ints = __m256i;

    #[inline(always)]
    fn splat(self, value: f32) -> Self::Floats {
        unsafe { _mm256_set1_ps(value) }
    }

    #[inline(always)]
    fn load(self, values: &[f32]) -> Self::Floats {
        unsafe { _mm256_loadu_ps(values[..Self::LANES].as_ptr()) }
    }

    #[inline(always)]
    fn load_halves(self, values: &[f16]) -> Self::Floats {
        unsafe { _mm256_cvtph_ps(_mm_loadu_si128(values[..Self::LANES].as_ptr().cast())) }
    }

    #[inline(always)]
    fn store(self, vector: Self::Floats, values: &mut [f32]) {
        unsafe { _mm256_storeu_ps(values[..Self::LANES].as_mut_ptr(), vector) }
    }

    #[inline(always)]
    fn mul(self, a: Self::Floats, b: Self::Floats) -> Self::Floats {
        unsafe { _mm256_mul_ps(a, b) }
    }

    #[inline(always)]
    fn mul_add(self, a: Self::Floats, b: Self::Floats, sum: Self::Floats) -> Self::Floats {
        unsafe { _mm256_fmadd_ps(a, b, sum) }
    }

    #[inline(always)]
    fn splat_int(self, value: i32) -> Self::Ints {
        unsafe { _mm256_set1_epi32(value) }
    }

    #[inline(always)]
    fn load_bytes(self, bytes: &[u8]) -> Self::Ints {
        unsafe { _mm256_loadu_si256(bytes[..4 * Self::LANES].as_ptr().cast()) }
    }

    #[inline(always)]
    fn dot4(self, weights: Self::Ints, inputs: Self::Ints, sum: Self::Ints) -> Self::Ints {
        unsafe {
            // Biased weights would overflow the 16-bit pairs, so their signs move to the inputs.
            let pairs =
                _mm256_maddubs_epi16(_mm256_abs_epi8(weights), _mm256_sign_epi8(inputs, weights));
            _mm256_add_epi32(sum, _mm256_madd_epi16(pairs, _mm256_set1_epi16(1)))
        }
    }

    #[inline(always)]
    fn to_floats(self, vector: Self::Ints) -> Self::Floats {
        unsafe { _mm256_cvtepi32_ps(vector) }
    }

    #[inline(always)]
    fn prefetch<T>(self, address: *const T) {
        unsafe { _mm_prefetch::<_MM_HINT_T1>(address.cast()) }
    }
}
