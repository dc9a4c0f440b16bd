//! From the f32 sums of a chunk to its outputs: the factor of each bag, and rounding to 16 bits.
//!
//! Most calls need neither, and their loops write the outputs themselves.

use super::chunk::{Chunk, Precision};
use super::lookups::{Ints, Scaling, typed, wide};
use super::plan::CHUNK;
use crate::enter::enter;
use crate::simd::{LANES, RowOps};
use bytemuck::cast_slice_mut;
use std::slice::from_raw_parts_mut;

/// Writes the outputs of a chunk that [finishes](Chunk::finishes). With `CONFIRM`, it
/// computes them in other lanes instead, and returns one bit for each bag whose outputs differ.
///
/// # Safety
/// Nothing else may touch the outputs of the chunk.
pub(super) unsafe fn run<S: RowOps, const CONFIRM: bool>(s: S, chunk: &Chunk<'_>) -> u64 {
    enter!(s, || {
        let (precision, mut means, mut wrong) = (chunk.precision, [[1.0; LANES]; _], 0);
        let factors = factors::<S, CONFIRM>(s, chunk, &mut means);
        for bag in 0..chunk.bags.count {
            let (factor, mut difference) = (factors.map(|factors| factors[bag]), s.splat(0));
            let (out, (whole, rest)) =
                (chunk.out.wrapping_add(bag * chunk.pitch), chunk.sums(bag).as_chunks::<LANES>());
            let mut finish = Finish::<S, CONFIRM> { s, factor, precision, out };
            // SAFETY: a bag has as many outputs as sums, in another place, and they are ours.
            unsafe {
                for sums in whole {
                    difference = s.or(difference, finish.next(sums));
                }
                if !rest.is_empty() {
                    difference = s.or(difference, finish.next(rest));
                }
            }
            wrong |= u64::from(!s.is_zero(difference)) << bag;
        }
        wrong
    })
}

/// The outputs of one bag.
struct Finish<S, const CONFIRM: bool> {
    s: S,
    factor: Option<f32>,
    precision: Precision,
    out: *mut u8,
}

impl<S: RowOps, const CONFIRM: bool> Finish<S, CONFIRM> {
    /// Writes the outputs of the next `sums`, which are up to 16, or returns how they differ.
    ///
    /// # Safety
    /// There must be that many more outputs, which nothing else touches.
    #[inline(always)]
    unsafe fn next(&mut self, sums: &[f32]) -> S::I {
        let (s, len, out) = (self.s, sums.len(), self.out);
        self.out = out.wrapping_add(len * self.precision.size());
        let sums = if CONFIRM { s.fmirror(load(s, sums)) } else { load(s, sums) };
        let values = if let Some(by) = self.factor { s.fmul(sums, s.fsplat(by)) } else { sums };
        if self.precision == Precision::F32 {
            // SAFETY: these are `len` outputs of this precision.
            let out = unsafe { from_raw_parts_mut(out.cast(), len) };
            if CONFIRM {
                return differences(s, values, load(s, out), len);
            }
            store(s, values, out);
        } else {
            // SAFETY: these are `len` outputs of 16 bits.
            let out = unsafe { from_raw_parts_mut(out.cast::<u16>(), len) };
            let shorts = rounded(s, values, self.precision);
            if CONFIRM {
                let stored = if let Some(&whole) = out.first_chunk() {
                    whole
                } else {
                    bytemuck::cast(s.padded::<32>(cast_slice_mut(out)))
                };
                // Reading any 16 bits as a bf16 spreads them over the lanes, where they can be mirrored.
                return differences(s, s.bfloat_values(shorts), s.bfloat_values(stored), len);
            }
            store_shorts(s, shorts, out);
        }
        s.splat(0)
    }
}

/// The factor of each bag, if they have any. With `MIRROR`, the divisions are made in other lanes.
#[inline(always)]
fn factors<'a, S: RowOps, const MIRROR: bool>(
    s: S,
    chunk: &Chunk<'a>,
    means: &'a mut [[f32; LANES]; CHUNK / LANES],
) -> Option<&'a [f32]> {
    let (lookups, count) = (chunk.feature.lookups, chunk.bags.count);
    if !chunk.feature.is_scaled() {
        return None;
    } else if let Scaling::Each(factors) = lookups.scaling {
        return Some(&factors[chunk.bags.first..][..count]);
    }
    for (bag, slot) in means.as_flattened_mut()[..count].iter_mut().enumerate() {
        let mut length = chunk.positions(bag).len() as i64;
        if let Some(padding) = lookups.padding {
            typed!(lookups.indices.slice(chunk.positions(bag)), own => for &index in own {
                length -= i64::from(wide(index) == padding as i64);
            });
        }
        *slot = length.max(1) as f32;
    }
    for lengths in &mut means[..count.div_ceil(LANES)] {
        let own = if MIRROR { s.fmirror(s.fload(lengths)) } else { s.fload(lengths) };
        let factors = s.fdiv(s.fsplat(1.0), own);
        *lengths = s.flanes(if MIRROR { s.fmirror(factors) } else { factors });
    }
    Some(&means.as_flattened()[..count])
}

/// Rounds to `precision`, to nearest with ties to even.
#[inline(always)]
fn rounded<S: RowOps>(s: S, x: S::F, precision: Precision) -> [u16; LANES] {
    if precision == Precision::F16 {
        return s.to_halves(x);
    }
    let (lanes, mut short) = (s.flanes(x), [0; LANES]);
    for lane in 0..LANES {
        let bits = lanes[lane].to_bits();
        let nearest = bits.wrapping_add(0x7fff + (bits >> 16 & 1));
        short[lane] = (if lanes[lane].is_nan() { bits | 1 << 22 } else { nearest } >> 16) as u16;
    }
    short
}

/// Fills `out` from the start of `values`.
#[inline(always)]
fn store_shorts<S: RowOps>(s: S, values: [u16; LANES], out: &mut [u16]) {
    match out.first_chunk_mut() {
        Some(whole) => *whole = values,
        None => s.store_prefix(cast_slice_mut(out), s.load_bytes(&bytemuck::cast([values; 2]))),
    }
}

/// Fills `out` from the start of `values`.
#[inline(always)]
fn store<S: RowOps>(s: S, values: S::F, out: &mut [f32]) {
    match out.first_chunk_mut() {
        Some(whole) => *whole = s.flanes(values),
        None => s.store_prefix(cast_slice_mut(out), s.bits(values)),
    }
}

/// Up to 16 `values`, continued with zeros.
#[inline(always)]
fn load<S: RowOps>(s: S, values: &[f32]) -> S::F {
    if let Some(whole) = values.first_chunk() { s.fload(whole) } else { s.padded_floats(values) }
}

/// Zero if the first `len` lanes of `stored` have the bits of some values, which are given `mirrored`.
#[inline(always)]
fn differences<S: RowOps>(s: S, mirrored: S::F, stored: S::F, len: usize) -> S::I {
    let bits = s.xor(s.bits(mirrored), s.mirror(s.bits(stored)));
    if len < LANES { s.and(bits, s.mirror(s.first_lanes(len))) } else { bits }
}
