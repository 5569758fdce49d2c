//! What a kernel may ask of the processor.

use half::f16;

/// Vector operations. A value of an implementing type proves that the processor has them.
pub(crate) trait Simd: Copy {
    const LANES: usize;
    /// How many rows of two accumulators each a kernel should keep at once.
    const ROWS: usize;
    /// What `dot4` expects to have been added to each weight.
    const WEIGHT_BIAS: u8;
    type Floats: Copy;
    type Ints: Copy;

    fn splat(self, value: f32) -> Self::Floats;
    fn load(self, values: &[f32]) -> Self::Floats;
    fn load_halves(self, values: &[f16]) -> Self::Floats;
    fn store(self, vector: Self::Floats, values: &mut [f32]);
    fn mul(self, a: Self::Floats, b: Self::Floats) -> Self::Floats;
    fn mul_add(self, a: Self::Floats, b: Self::Floats, sum: Self::Floats) -> Self::Floats;
    fn splat_int(self, value: i32) -> Self::Ints;
    fn load_bytes(self, bytes: &[u8]) -> Self::Ints;
    /// Adds to each lane the dot product of its four weight bytes and four signed input bytes.
    fn dot4(self, weights: Self::Ints, inputs: Self::Ints, sum: Self::Ints) -> Self::Ints;
    fn to_floats(self, vector: Self::Ints) -> Self::Floats;
    /// Into the second-level cache, since a panel of weights overflows the first.
    fn prefetch<T>(self, address: *const T);
}

/// A loop to compile once for each instruction set. `run` and all that it calls must be
/// `#[inline(always)]`, or they are compiled for the baseline processor.
pub(crate) trait Kernel {
    fn run<S: Simd>(self, simd: S);
}

/// Calls `function::<S, ROWS>`, so that the compiler can keep each row's sums in registers.
macro_rules! with_rows {
    ($rows:expr, $function:ident::<$simd:ty>($($argument:expr),* $(,)?)) => {
        match $rows {
            1 => $function::<$simd, 1>($($argument),*),
            2 => $function::<$simd, 2>($($argument),*),
            3 => $function::<$simd, 3>($($argument),*),
            4 => $function::<$simd, 4>($($argument),*),
            5 => $function::<$simd, 5>($($argument),*),
            6 => $function::<$simd, 6>($($argument),*),
            7 => $function::<$simd, 7>($($argument),*),
            8 => $function::<$simd, 8>($($argument),*),
            rows => unreachable!("no instruction set takes {rows} rows at once"),
        }
    };
}
pub(crate) use with_rows;
