//! The step from floats to u8 codes, which is computed twice.

use super::Sink;
use crate::digest;
use crate::kernels::{Kernels, vectorized};
use crate::quantize::{Coder, Quantizer};
use crate::simd::{DotOps, Simd};
use bytemuck::{Pod, Zeroable};

/// The meaning of some codes, and which of them are used.
#[derive(Clone, Copy, Debug, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub struct Coding {
    /// The step between codes.
    pub scale: f32,
    /// The code of 0.
    pub zero_point: i32,
    /// The lowest code, and the highest.
    pub limits: [i32; 2],
    /// 1 if quantizing divides by the scale, and 0 if it multiplies by the reciprocal.
    pub divides: u32,
}

/// A scale and a zero point for each row, as floats.
#[derive(Clone, Copy, Debug)]
pub struct RowQuants<'a> {
    /// From those of the first row on.
    pub values: &'a [f32],
    /// The values from one pair to the next.
    pub stride: usize,
    /// The rows that share a pair.
    pub together: u32,
}

impl RowQuants<'_> {
    #[inline(always)]
    pub(crate) fn get(&self, row: usize) -> (f32, i32) {
        let at = self.stride
            * if self.together > 1 { (row as u32 / self.together) as usize } else { row };
        (self.values[at], self.values[at + 1] as i32)
    }
}

/// A conversion of rows, each of which has a digest of its own.
#[derive(Clone, Copy, Debug)]
pub struct Conversion<'a> {
    /// The floats.
    pub input: &'a [u8],
    /// The bytes from one row of them to the next.
    pub stride: usize,
    /// The number of rows, and the values of each.
    pub shape: (usize, usize),
    /// That of all rows.
    pub coding: &'a Coding,
    /// These take the place of its scale and zero point.
    pub row_quants: Option<RowQuants<'a>>,
}

impl Conversion<'_> {
    /// Computes `clamp(rne(x·(1/scale)) + zero_point)`, or that with `x/scale`. A NaN gets the lowest code.
    ///
    /// # Panics
    /// If the input or the sink is too short, or the floats are not aligned.
    pub fn quantize(&self, kernels: Kernels, sink: Sink<'_>) {
        match sink {
            Sink::Store { bytes, pitch, .. } => {
                vectorized!(kernels, s => self.codes::<_, false>(s, (bytes, pitch), &mut []));
            }
            Sink::Digest(digests) => {
                vectorized!(kernels, s => self.codes::<_, true>(s, (&mut [], 0), digests));
            }
        }
    }

    #[inline(always)]
    fn codes<S: DotOps, const SECOND: bool>(
        &self,
        s: S,
        (out, pitch): (&mut [u8], usize),
        digests: &mut [i32],
    ) {
        let (&Coding { scale, zero_point, limits, divides }, (rows, width)) =
            (self.coding, self.shape);
        macro_rules! coder {
            ($scale:expr, $zero_point:expr) => {
                Coder::<S, SECOND>::within(
                    s,
                    &Quantizer::new($scale, $zero_point),
                    limits,
                    divides != 0,
                )
            };
        }
        let mut coder = coder!(scale, zero_point);
        let floats: &[f32] = bytemuck::cast_slice(self.input);
        for row in 0..rows {
            if let Some(quants) = &self.row_quants {
                let (scale, zero_point) = quants.get(row);
                coder = coder!(scale, zero_point);
            }
            let (whole, rest) = floats[row * self.stride / 4..][..width].as_chunks::<64>();
            if SECOND {
                let mut sum = s.splat(0);
                for (at, values) in whole.iter().enumerate() {
                    sum = digest::add(s, sum, 64 * at, coder.codes(values));
                }
                if !rest.is_empty() {
                    let codes = s.and(coder.codes(rest), digest::first_bytes(s, rest.len()));
                    sum = digest::add(s, sum, 64 * whole.len(), codes);
                }
                digests[row] = digest::total(s, sum);
            } else {
                let (vectors, last) = out[row * pitch..][..width].as_chunks_mut::<64>();
                for (to, values) in vectors.iter_mut().zip(whole) {
                    *to = s.bytes(coder.codes(values));
                }
                if !rest.is_empty() {
                    s.store_prefix(last, coder.codes(rest));
                }
            }
        }
    }
}
