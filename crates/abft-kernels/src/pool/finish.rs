//! From the f32 sums of some bags to their outputs: the factor of each bag, and rounding to 16 bits.

use super::lookups::{Ints, Lookups, Scaling, typed, wide};
use super::work::CHUNK;
use crate::enter::enter;
use crate::simd::{LANES, RowOps, padded_floats};
use std::ops::Range;
use std::slice::{from_raw_parts, from_raw_parts_mut};

/// The type of an output.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Precision {
    F32,
    F16,
    Bf16,
}

impl Precision {
    #[inline(always)]
    pub(super) fn size(self) -> usize {
        if self == Self::F32 { 4 } else { 2 }
    }

    /// Whether one of these outputs is NaN.
    pub(super) fn has_nan(self, outputs: &[u8]) -> bool {
        let mut shorts = outputs.as_chunks().0.iter();
        match self {
            Self::F32 => outputs.as_chunks().0.iter().any(|&x| f32::from_ne_bytes(x).is_nan()),
            Self::F16 => shorts.any(|&x| half::f16::from_ne_bytes(x).is_nan()),
            Self::Bf16 => shorts.any(|&x| half::bf16::from_ne_bytes(x).is_nan()),
        }
    }
}

/// `count` rows of `dim` values, `stride` apart. Whoever makes one vouches that they are
/// initialized, writable, and touched by nothing else while it is used.
#[derive(Clone, Copy)]
pub(super) struct Matrix<T> {
    first: *mut T,
    stride: usize,
    pub(super) count: usize,
    pub(super) dim: usize,
}

impl<T> Matrix<T> {
    /// # Safety
    /// See [`Matrix`].
    #[inline(always)]
    pub(super) unsafe fn new((first, stride): (*mut T, usize), count: usize, dim: usize) -> Self {
        Self { first, stride, count, dim }
    }

    #[inline(always)]
    pub(super) fn row(&self, bag: usize) -> &[T] {
        assert!(bag < self.count);
        // SAFETY: the row exists, by the contract of `new`.
        unsafe { from_raw_parts(self.first.add(bag * self.stride), self.dim) }
    }

    /// The address of a row, which need not exist.
    #[inline(always)]
    pub(super) fn address(&self, bag: usize) -> *const T {
        self.first.wrapping_add(bag.wrapping_mul(self.stride))
    }

    #[inline(always)]
    pub(super) fn row_mut(&mut self, bag: usize) -> &mut [T] {
        assert!(bag < self.count);
        // SAFETY: the row exists and is ours, by the contract of `new`.
        unsafe { from_raw_parts_mut(self.first.add(bag * self.stride), self.dim) }
    }
}

/// The factor of each bag from `first` on, if they have any. `positions` gives those of each of the
/// `count` bags. With `MIRROR`, the divisions are made in other lanes.
#[inline(always)]
pub(super) fn factors<'a, S: RowOps, const MIRROR: bool>(
    s: S,
    lookups: &Lookups<'a>,
    (first, count): (usize, usize),
    positions: impl Fn(usize) -> Range<usize>,
    spare: &'a mut [[f32; LANES]; CHUNK / LANES],
) -> Option<&'a [f32]> {
    match lookups.scaling {
        Scaling::None => return None,
        Scaling::Each(factors) => return Some(&factors[first..][..count]),
        Scaling::Mean => {}
    }
    let slots = &mut spare.as_flattened_mut()[..count];
    if let Some(padding) = lookups.padding {
        count_unpadded(s, (lookups.indices, padding), &positions, slots);
    } else {
        for (bag, slot) in slots.iter_mut().enumerate() {
            *slot = positions(bag).len().max(1) as i64 as f32;
        }
    }
    for lengths in &mut spare[..count.div_ceil(LANES)] {
        let own = if MIRROR { s.fmirror(s.fload(lengths)) } else { s.fload(lengths) };
        let factors = s.fdiv(s.fsplat(1.0), own);
        *lengths = s.flanes(if MIRROR { s.fmirror(factors) } else { factors });
    }
    Some(&spare.as_flattened()[..count])
}

/// Gives each of `slots` the number of indices of its bag that are not `padding`, and at least 1.
fn count_unpadded<S: RowOps>(
    s: S,
    (indices, padding): (Ints<'_>, usize),
    positions: &dyn Fn(usize) -> Range<usize>,
    slots: &mut [f32],
) {
    enter!(s, move || {
        typed!(indices, all => for (bag, slot) in slots.iter_mut().enumerate() {
            let mut length = 0_i64;
            for &index in &all[positions(bag)] {
                length += i64::from(wide(index) != padding as i64);
            }
            *slot = length.max(1) as f32;
        });
    },);
}

/// Multiplies each row by its factor; with `MIRROR`, in other lanes.
#[inline(always)]
pub(super) fn scale<S: RowOps, const MIRROR: bool>(s: S, sums: &mut Matrix<f32>, factors: &[f32]) {
    for (bag, &factor) in factors.iter().enumerate() {
        macro_rules! scaled {
            ($x:expr) => {
                if MIRROR {
                    s.fmirror(s.fmul(s.fmirror($x), s.fsplat(factor)))
                } else {
                    s.fmul($x, s.fsplat(factor))
                }
            };
        }
        let (whole, rest) = sums.row_mut(bag).as_chunks_mut();
        for x in whole {
            *x = s.flanes(scaled!(s.fload(x)));
        }
        if !rest.is_empty() {
            let last = scaled!(padded_floats(s, rest));
            s.store_prefix(bytemuck::cast_slice_mut(rest), s.bits(last));
        }
    }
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

/// 16 values of 16 bits at the start of a vector.
#[inline(always)]
fn leading<S: RowOps>(s: S, values: [u16; LANES]) -> S::I {
    s.load_bytes(&bytemuck::cast([values; 2]))
}

/// Fills `out` from the start of `values`, which with `NARROW` are rounded to 16 bits.
#[inline(always)]
pub(super) fn store<S: RowOps, const NARROW: bool>(
    s: S,
    values: S::F,
    out: &mut [u8],
    precision: Precision,
) {
    if NARROW {
        let short = rounded(s, values, precision);
        match out.first_chunk_mut::<32>() {
            Some(whole) => *whole = bytemuck::cast(short),
            None => s.store_prefix(out, leading(s, short)),
        }
    } else {
        match out.first_chunk_mut() {
            Some(whole) => *whole = s.bytes(s.bits(values)),
            None => s.store_prefix(out, s.bits(values)),
        }
    }
}

/// Zero if `out` is what [`store`] makes of some values, which are given `mirrored`.
#[inline(always)]
pub(super) fn differences<S: RowOps, const NARROW: bool>(
    s: S,
    mirrored: S::F,
    out: &[u8],
    precision: Precision,
) -> S::I {
    // Reading any 16 bits as a bf16 spreads them over the lanes, where they can be mirrored.
    let (again, size) =
        if NARROW { (s.bfloat_values(rounded(s, mirrored, precision)), 2) } else { (mirrored, 4) };
    let stored = match (NARROW, out.first_chunk::<32>(), out.first_chunk::<64>()) {
        (true, Some(&whole), _) => s.bits(s.bfloat_values(bytemuck::cast(whole))),
        (true, None, _) => s.bits(s.bfloat_values(bytemuck::cast(s.padded::<32>(out)))),
        (false, _, Some(whole)) => s.load_bytes(whole),
        (false, _, None) => s.load_bytes(&s.padded(out)),
    };
    let bits = s.xor(s.bits(again), s.mirror(stored));
    if out.len() < size * LANES {
        s.and(bits, s.mirror(first_lanes(s, out.len() / size)))
    } else {
        bits
    }
}

/// All bits set in the first `count` lanes, which are fewer than 16.
#[inline(always)]
fn first_lanes<S: RowOps>(s: S, count: usize) -> S::I {
    static WINDOW: [[i32; LANES]; 2] = [[-1; LANES], [0; LANES]];
    s.load(&WINDOW.as_flattened()[LANES - count % LANES..].as_chunks().0[0])
}

/// Whether all `bytes` are zero.
pub(super) fn is_zero<S: RowOps>(s: S, bytes: &[u8]) -> bool {
    enter!(s, || {
        let (whole, rest) = bytes.as_chunks();
        let mut bits = s.load_bytes(&s.padded(rest));
        for line in whole {
            bits = s.or(bits, s.load_bytes(line));
        }
        s.is_zero(bits)
    },)
}

/// Writes `sums` to `out`, rounded to 16 bits.
#[inline(always)]
pub(super) fn narrow<S: RowOps>(
    s: S,
    sums: &Matrix<f32>,
    out: &mut Matrix<u16>,
    precision: Precision,
) {
    for bag in 0..sums.count {
        let (whole, rest) = sums.row(bag).as_chunks();
        let (to, last) = bytemuck::cast_slice_mut(out.row_mut(bag)).as_chunks_mut::<32>();
        for (x, to) in whole.iter().zip(to) {
            store::<S, true>(s, s.fload(x), to, precision);
        }
        if !rest.is_empty() {
            store::<S, true>(s, padded_floats(s, rest), last, precision);
        }
    }
}

/// Whether `out` holds `sums` rounded to 16 bits, by a second rounding in other lanes.
#[inline(always)]
pub(super) fn is_narrowed<S: RowOps>(
    s: S,
    sums: &[f32],
    out: &[u16],
    precision: Precision,
) -> bool {
    let ((whole, rest), (stored, last)) =
        (sums.as_chunks(), bytemuck::cast_slice(out).as_chunks::<32>());
    let mut difference = s.splat(0);
    for (x, stored) in whole.iter().zip(stored) {
        difference =
            s.or(difference, differences::<S, true>(s, s.fmirror(s.fload(x)), stored, precision));
    }
    if !rest.is_empty() {
        difference = s.or(
            difference,
            differences::<S, true>(s, s.fmirror(padded_floats(s, rest)), last, precision),
        );
    }
    s.is_zero(difference)
}

/// Whether two computations of the same bags have the same bits.
#[inline(always)]
pub(super) fn are_equal<S: RowOps>(s: S, first: &Matrix<f32>, second: &Matrix<f32>) -> bool {
    let mut difference = s.splat(0);
    for bag in 0..first.count {
        let ((whole, rest), (others, last)) =
            (first.row(bag).as_chunks(), second.row(bag).as_chunks());
        for (a, b) in whole.iter().zip(others) {
            difference = s.or(difference, s.xor(s.bits(s.fload(a)), s.bits(s.fload(b))));
        }
        if !rest.is_empty() {
            difference = s.or(
                difference,
                s.xor(s.bits(padded_floats(s, rest)), s.bits(padded_floats(s, last))),
            );
        }
    }
    s.is_zero(difference)
}

/// Whether two computations of a bag agree. IEEE 754 leaves open which NaN each gives.
#[cold]
pub(super) fn agree(first: &[f32], second: &[f32]) -> bool {
    first.iter().zip(second).all(|(a, b)| a.to_bits() == b.to_bits() || a.is_nan() && b.is_nan())
}
