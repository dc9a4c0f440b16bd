//! The independent reference, and generated cases that hold the operators to it.

pub mod allocator;
mod bag_case;
#[cfg(feature = "capi")]
pub mod capi;
mod float_case;
mod interaction_case;
mod linear_case;
#[cfg(feature = "model")]
pub mod model;
pub mod producer;
pub mod reference;
#[cfg(all(unix, any(target_arch = "x86_64", target_arch = "aarch64")))]
pub mod rounding;

pub use bag_case::{BagCase, Bounds, OutputType};
pub use float_case::{Added, FloatCase, Real, normal, sgemm};
pub use interaction_case::InteractionCase;
pub use linear_case::{LinearCase, Target};

use rand::{Rng, RngCore, SeedableRng};

/// The `(m, n, k)` of FBGEMM's float-in-out benchmark, which has the one shape that the paper names.
#[rustfmt::skip]
pub const PAPER_SHAPES: [(usize, usize, usize); 28] = [
    (1, 128, 512), (1, 1024, 256), (1, 2048, 512), (1, 4096, 1024), (1, 800, 3200), (1, 800, 8000),
    (1, 128, 2876), (1, 128, 2722), (6, 256, 1024), (6, 256, 2048), (6, 512, 512), (6, 1024, 256),
    (6, 2048, 256), (6, 2048, 512), (6, 4096, 256), (6, 4096, 1024), (6, 4096, 2048),
    (10, 2048, 256), (10, 4096, 1024), (16, 256, 1500), (16, 256, 1567), (16, 128, 1567),
    (16, 256, 512), (20, 2048, 256), (20, 4096, 1024), (102, 1024, 512), (102, 2323, 256),
    (102, 512, 256),
];

/// The generator of all seeded data.
pub type Seeded = rand_xoshiro::Xoshiro256PlusPlus;

/// A generator for `seed`.
pub fn seeded(seed: u64) -> Seeded {
    Seeded::seed_from_u64(seed)
}

/// Uniform bytes.
pub fn bytes(rng: &mut impl RngCore, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    rng.fill_bytes(&mut bytes);
    bytes
}

/// Uniform weights.
pub fn weights(rng: &mut impl RngCore, len: usize) -> Vec<i8> {
    bytes(rng, len).into_iter().map(u8::cast_signed).collect()
}

/// One of `choices`.
pub fn pick<T: Copy>(rng: &mut impl Rng, choices: &[T]) -> T {
    choices[rng.random_range(0..choices.len())]
}

/// Bytes from one of several distributions: uniform, 7-bit, up to 128, extreme, sparse, or small
/// with a few large ones, which staging holds back.
fn varied_bytes(choices: &mut impl Rng, len: usize) -> Vec<u8> {
    let (style, mut rng) = (choices.random_range(0..8), seeded(choices.random()));
    let vary = |byte: u8| match style {
        0 => byte & 127,
        1 => byte.min(128),
        2 => [0, 127, 128, 255][usize::from(byte % 4)],
        3 if !byte.is_multiple_of(5) => 0,
        4 if byte < 250 => byte / 4,
        5 if byte < 253 => byte / 2,
        _ => byte,
    };
    bytes(&mut rng, len).into_iter().map(vary).collect()
}

/// Spreads rows of `width` out to `stride`, with `filler` between them and nothing after the last.
fn strided<T: Copy>(
    values: &[T],
    (rows, width): (usize, usize),
    stride: usize,
    filler: T,
) -> Vec<T> {
    let mut spread = vec![filler; rows.checked_sub(1).map_or(0, |last| last * stride + width)];
    for row in 0..rows {
        spread[row * stride..][..width].copy_from_slice(&values[row * width..][..width]);
    }
    spread
}

/// The bits of a float, with one pattern for every NaN: IEEE 754 leaves their payloads open.
pub fn float_bits(value: f32) -> u32 {
    if value.is_nan() { u32::MAX } else { value.to_bits() }
}
