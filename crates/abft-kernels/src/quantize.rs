//! From floats to 8-bit codes.

use crate::backend::dispatch;
use crate::simd::{LANES, Simd};
use crate::{Error, Kernels, within};
use std::ops::RangeInclusive;

/// A map from floats to codes: `clamp(rne(x·(1/scale)) + zero_point)`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Quantizer {
    /// The step between codes.
    pub scale: f32,
    /// The code of 0.
    pub zero_point: i32,
    /// Whether the codes are i8 and not u8.
    pub signed: bool,
}

impl Quantizer {
    /// A quantizer to u8.
    #[must_use]
    pub const fn new(scale: f32, zero_point: i32) -> Self {
        Self { scale, zero_point, signed: false }
    }
}

impl Kernels {
    /// Writes the code of each value, clamped to its type. A NaN gets an arbitrary code.
    ///
    /// # Errors
    /// If the slices differ in length.
    pub fn quantize(self, by: &Quantizer, values: &[f32], codes: &mut [u8]) -> Result<(), Error> {
        within("the number of codes", codes.len(), values.len(), values.len())?;
        dispatch!(self, s => s.enter(#[inline(always)] || quantize(s, by, values, codes)));
        Ok(())
    }

    /// The least range that holds 0 and all `values`, or `None` if one is NaN or infinite.
    #[must_use]
    pub fn range(self, values: &[f32]) -> Option<RangeInclusive<f32>> {
        dispatch!(self, s => s.enter(#[inline(always)] || range(s, values)))
    }
}

#[inline(always)]
fn quantize<S: Simd>(s: S, by: &Quantizer, values: &[f32], codes: &mut [u8]) {
    // Signed codes are made as unsigned ones, 128 higher, whose top bit is then flipped.
    let (lowest, flip): (i32, u8) = if by.signed { (-128, 0x80) } else { (0, 0) };
    let (floor, inverse) = (lowest.wrapping_sub(by.zero_point), s.fsplat(1.0 / by.scale));
    let (low, high) = (s.fsplat(floor as f32), s.fsplat(floor as f32 + 255.0));
    macro_rules! codes_of {
        ($x:expr) => {{
            let clamped = s.fmin(s.fmax(s.fmul(s.fload($x), inverse), low), high);
            let codes = s.narrow(s.sub(s.round(clamped), s.splat(floor)));
            flipped(codes, flip)
        }};
    }
    let (whole, rest) = values.as_chunks::<LANES>();
    let (whole_codes, rest_codes) = codes.as_chunks_mut::<LANES>();
    for (x, out) in whole.iter().zip(whole_codes) {
        *out = codes_of!(x);
    }
    if !rest.is_empty() {
        s.store_prefix(rest_codes, codes_of!(&padded_floats(s, rest)));
    }
}

#[inline(always)]
pub(crate) fn flipped<const N: usize>(mut bytes: [u8; N], flip: u8) -> [u8; N] {
    for byte in &mut bytes {
        *byte ^= flip;
    }
    bytes
}

#[inline(always)]
fn padded_floats<S: Simd>(s: S, values: &[f32]) -> [f32; LANES] {
    bytemuck::cast(s.padded::<64>(bytemuck::cast_slice(values)))
}

#[inline(always)]
fn range<S: Simd>(s: S, values: &[f32]) -> Option<RangeInclusive<f32>> {
    let zero = s.fsplat(0.0);
    let (whole, rest) = values.as_chunks::<LANES>();
    let last = s.fload(&padded_floats(s, rest));
    // x·0 is NaN exactly if x is not finite.
    let (mut low, mut high, mut poison) = (last, last, s.fmul(last, zero));
    for x in whole {
        let x = s.fload(x);
        (low, high, poison) = (s.fmin(low, x), s.fmax(high, x), s.fadd(s.fmul(x, zero), poison));
    }
    let (mut min, mut max, mut finite) = (0.0, 0.0, true);
    let (low, high, poison) = (s.flanes(low), s.flanes(high), s.flanes(poison));
    for lane in 0..LANES {
        min = if low[lane] < min { low[lane] } else { min };
        max = if high[lane] > max { high[lane] } else { max };
        finite &= poison[lane] == 0.0;
    }
    finite.then_some(min..=max)
}
