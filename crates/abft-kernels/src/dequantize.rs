//! From 8-bit codes to floats.

use crate::kernels::{Kernels, vectorized};
use crate::quantize::Quantizer;
use crate::simd::{LANES, Simd};
use bytemuck::{cast_slice, cast_slice_mut};

impl Kernels {
    /// Writes `scale·(q − zero_point)` for as many codes as there are values.
    #[doc(hidden)]
    pub fn dequantize(self, by: &Quantizer, codes: &[u8], values: &mut [f32]) {
        vectorized!(self, s => for (codes, out) in codes.chunks(LANES).zip(values.chunks_mut(LANES)) {
            s.store_prefix(cast_slice_mut(out), decode::<_, false>(s, by, s.padded(codes)));
        });
    }

    /// Whether `values` are those of `codes`, by a second computation in other lanes.
    #[doc(hidden)]
    #[must_use]
    pub fn confirm_values(self, by: &Quantizer, codes: &[u8], values: &[f32]) -> bool {
        let mut same = codes.len() == values.len();
        vectorized!(self, s => for (codes, out) in codes.chunks(LANES).zip(values.chunks(LANES)) {
            same &= s.starts_with(decode::<_, true>(s, by, s.padded(codes)), cast_slice(out));
        });
        same
    }
}

/// The bits of the values of 16 codes. With `MIRROR` it computes on mirrored lanes.
#[inline(always)]
fn decode<S: Simd, const MIRROR: bool>(s: S, by: &Quantizer, codes: [u8; LANES]) -> S::I {
    // Flipping the top bit of a signed code makes it an unsigned one that is 128 higher.
    let flip = if by.signed { 128 } else { 0 };
    let codes = s.widen(codes);
    let codes = s.xor(if MIRROR { s.mirror(codes) } else { codes }, s.splat(flip));
    let steps = s.sub(codes, s.splat(by.zero_point.wrapping_add(flip)));
    let values = s.bits(s.fmul(s.to_f32(steps), s.fsplat(by.scale)));
    if MIRROR { s.mirror(values) } else { values }
}
