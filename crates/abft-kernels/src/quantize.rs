//! From floats to 8-bit codes.

use crate::error::{Error, within};
use crate::kernels::{Kernels, vectorized};
use crate::simd::{LANES, Simd};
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
        vectorized!(self, s => write(s, by, values, codes));
        Ok(())
    }

    /// Whether `codes` are those of `values`, by a second computation in other lanes.
    #[doc(hidden)]
    #[must_use]
    pub fn confirm_codes(self, by: &Quantizer, values: &[f32], codes: &[u8]) -> bool {
        codes.len() == values.len() && vectorized!(self, s => confirm(s, by, values, codes))
    }

    /// The least range that holds 0 and all `values`, or `None` if one is NaN or infinite.
    #[must_use]
    pub fn range(self, values: &[f32]) -> Option<RangeInclusive<f32>> {
        vectorized!(self, s => range::<_, false>(s, values))
    }

    /// [`Kernels::range`], computed in other lanes.
    #[doc(hidden)]
    #[must_use]
    pub fn second_range(self, values: &[f32]) -> Option<RangeInclusive<f32>> {
        vectorized!(self, s => range::<_, true>(s, values))
    }
}

/// A quantizer as vectors. With `MIRROR` it computes on [mirrored](Simd::mirror) lanes.
pub(crate) struct Coder<S: Simd, const MIRROR: bool> {
    s: S,
    /// The scale if it `divides`, and else the reciprocal.
    factor: S::F,
    divides: bool,
    /// The steps from 0 to the lowest code, and to the highest.
    limits: [S::F; 2],
    floor: S::I,
    flip: S::I,
}

impl<S: Simd, const MIRROR: bool> Coder<S, MIRROR> {
    #[inline(always)]
    fn new(s: S, by: &Quantizer) -> Self {
        Self::within(s, by, [0, 255], false)
    }

    /// One that uses only the codes from `low` to `high`, counted from the lowest of their type.
    #[inline(always)]
    pub(crate) fn within(s: S, by: &Quantizer, [low, high]: [i32; 2], divides: bool) -> Self {
        // Signed codes are made as unsigned ones, 128 higher, whose top bit is then flipped.
        let (lowest, flip): (i32, u8) = if by.signed { (-128, 0x80) } else { (0, 0) };
        let (mut floor, mut scale) =
            (s.splat(lowest.wrapping_sub(by.zero_point)), s.fsplat(by.scale));
        if MIRROR {
            (floor, scale) = (s.mirror(floor), s.fmirror(scale));
        }
        let limits = [
            s.fadd(s.to_f32(floor), s.fsplat(low as f32)),
            s.fadd(s.to_f32(floor), s.fsplat(high as f32)),
        ];
        Self {
            s,
            factor: if divides { scale } else { s.fdiv(s.fsplat(1.0), scale) },
            divides,
            limits,
            floor,
            flip: s.load_bytes(&[flip; 64]),
        }
    }

    /// The codes of up to 64 values, followed by any bytes.
    #[inline(always)]
    pub(crate) fn codes(&self, values: &[f32]) -> S::I {
        let (s, (whole, rest)) = (self.s, values.as_chunks::<LANES>());
        let mut steps = [s.splat(0); 4];
        for v in 0..4 {
            let x = match whole.get(v) {
                Some(x) => s.fload(x),
                None if v == whole.len() => s.padded_floats(rest),
                None => break,
            };
            let x = if MIRROR { s.fmirror(x) } else { x };
            let x = if self.divides { s.fdiv(x, self.factor) } else { s.fmul(x, self.factor) };
            steps[v] =
                s.sub(s.round(s.fmin(s.fmax(x, self.limits[0]), self.limits[1])), self.floor);
        }
        let codes = s.xor(s.to_bytes(steps, 0), self.flip);
        if MIRROR { s.mirror_bytes(codes) } else { codes }
    }
}

#[inline(always)]
fn write<S: Simd>(s: S, by: &Quantizer, values: &[f32], codes: &mut [u8]) {
    let (coder, (whole, rest)) = (Coder::<S, false>::new(s, by), values.as_chunks::<64>());
    let (whole_codes, rest_codes) = codes.as_chunks_mut::<64>();
    for (x, out) in whole.iter().zip(whole_codes) {
        *out = s.bytes(coder.codes(x));
    }
    if !rest.is_empty() {
        s.store_prefix(rest_codes, coder.codes(rest));
    }
}

#[inline(always)]
fn confirm<S: Simd>(s: S, by: &Quantizer, values: &[f32], codes: &[u8]) -> bool {
    let (coder, (whole, rest)) = (Coder::<S, true>::new(s, by), values.as_chunks::<64>());
    let ((whole_codes, rest_codes), mut difference) = (codes.as_chunks::<64>(), s.splat(0));
    for (x, stored) in whole.iter().zip(whole_codes) {
        difference = s.or(difference, s.xor(coder.codes(x), s.load_bytes(stored)));
    }
    s.is_zero(difference) && (rest.is_empty() || s.starts_with(coder.codes(rest), rest_codes))
}

/// Among the bits of floats, the greatest as an i32 is the most positive value, and the greatest as
/// a u32 the most negative. Infinities and NaN lie beyond all finite values of their sign.
#[inline(always)]
fn range<S: Simd, const MIRROR: bool>(s: S, values: &[f32]) -> Option<RangeInclusive<f32>> {
    const SIGN: i32 = i32::MIN;
    let (mut low, mut high) = (s.splat(SIGN), s.splat(0));
    macro_rules! take {
        ($x:expr) => {
            let x = if MIRROR { s.mirror(s.bits($x)) } else { s.bits($x) };
            (low, high) = (s.max_unsigned(low, x), s.max(high, x));
        };
    }
    let (whole, rest) = values.as_chunks::<LANES>();
    for x in whole {
        take!(s.fload(x));
    }
    take!(s.padded_floats(rest));
    let (low, high, mut min, mut max) = (s.lanes(low), s.lanes(high), SIGN, 0);
    for lane in 0..LANES {
        (min, max) = (min.max(low[lane]), max.max(high[lane]));
    }
    let [min, max] =
        [if min == SIGN { 0 } else { min }, max].map(|x| f32::from_bits(x.cast_unsigned()));
    (min.is_finite() && max.is_finite()).then_some(min..=max)
}
