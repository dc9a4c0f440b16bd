//! The two sides of each row's checksum identity, and the verdict.

use super::block::{Job, STRIP, STRIP_PANELS};
use super::output::Strip;
use super::pack::{Digits, PLANE_STEP};
use super::{Activations, Cause, Check, Gemm, keys};
use crate::buffer::Line;
use crate::quantize::flipped;
use crate::simd::{LANES, Simd};
use abft_core::Verdict;
use abft_core::paper::Modulus;
use bytemuck::Zeroable;
use std::hint::black_box;

/// What some of a row's columns add to its checks.
#[derive(Clone, Copy, Default, Zeroable)]
pub(super) struct Tally {
    /// `Σ key·c`, less `Σ a·s` where the checksums lie in planes.
    sum: i64,
    /// `Σ a·s` where the checksums ride in B.
    expected: i64,
    /// The keyed sum of the u8 outputs.
    pub(super) out_checksum: i64,
    bad_input: bool,
    pub(super) bad_output: bool,
}

impl Tally {
    pub(super) fn merge(&mut self, other: Self) {
        self.sum = self.sum.wrapping_add(other.sum);
        self.expected = self.expected.wrapping_add(other.expected);
        self.out_checksum = self.out_checksum.wrapping_add(other.out_checksum);
        self.bad_input |= other.bad_input;
        self.bad_output |= other.bad_output;
    }
}

#[inline(always)]
fn wide<S: Simd>(line: &mut Line) -> &mut S::Wide {
    const { assert!(size_of::<S::Wide>() <= 64 && align_of::<S::Wide>() <= 64) };
    // SAFETY: a `Wide` is plain data, and a line holds and aligns one.
    unsafe { &mut *std::ptr::from_mut(line).cast() }
}

/// Starts each row's keyed sum: at `-Σ a·s` if `a` is given and the checksums lie in planes.
///
/// This reads the caller's activations, not the staged copy, so a fault in that copy shows too.
#[inline(always)]
pub(super) fn begin<S: Simd>(
    s: S,
    gemm: &Gemm<'_>,
    a: Option<&Activations<'_>>,
    keyed: &mut [Line],
    tallies: &mut [Tally],
) {
    for tally in tallies {
        *tally = Tally::default();
    }
    let planes = bytemuck::cast_slice(&gemm.weights.planes);
    match (gemm.check, gemm.weights.digits, a) {
        (Check::Off, ..) => {}
        (Check::Keyed | Check::Strict, Digits::Planes(3), Some(a)) => {
            s.enter(
                #[inline(always)]
                || minus_expected::<S, 3>(s, a, planes, keyed),
            );
        }
        (Check::Keyed | Check::Strict, Digits::Planes(_), Some(a)) => {
            s.enter(
                #[inline(always)]
                || minus_expected::<S, 4>(s, a, planes, keyed),
            );
        }
        _ => {
            for line in keyed {
                *wide::<S>(line) = s.wide_zero();
            }
        }
    }
}

#[inline(always)]
fn minus_expected<S: Simd, const DIGITS: usize>(
    s: S,
    a: &Activations<'_>,
    planes: &[[i32; LANES]],
    keyed: &mut [Line],
) {
    // Where the registers allow, several rows share each load of the planes and hide the latency.
    let mut r = 0;
    while S::RESIDENT >= 4 * DIGITS && r + 4 <= keyed.len() {
        expected_rows::<S, DIGITS, 4>(s, a, r, planes, keyed);
        r += 4;
    }
    while S::RESIDENT >= 2 * DIGITS && r + 2 <= keyed.len() {
        expected_rows::<S, DIGITS, 2>(s, a, r, planes, keyed);
        r += 2;
    }
    for r in r..keyed.len() {
        expected_rows::<S, DIGITS, 1>(s, a, r, planes, keyed);
    }
}

/// Sets the keyed sums of `ROWS` rows from `first` on.
#[inline(always)]
fn expected_rows<S: Simd, const DIGITS: usize, const ROWS: usize>(
    s: S,
    a: &Activations<'_>,
    first: usize,
    planes: &[[i32; LANES]],
    keyed: &mut [Line],
) {
    /// A lane gains at most 2·255·2^15 in a step, so this many steps cannot overflow it.
    const RUN: usize = 128;
    let (whole, steps) = (a.k / PLANE_STEP, a.k.div_ceil(PLANE_STEP));
    let (planes, flip) = (&planes.as_chunks::<DIGITS>().0[..steps], a.flip());
    let places = [s.splat(-1), s.splat(-(1 << 16))];
    let mut rows = [&a.bytes[..0]; ROWS];
    for r in 0..ROWS {
        rows[r] = a.row(first + r);
    }
    let (mut halves, mut start) = ([[s.wide_zero(); 2]; ROWS], 0);
    while start < steps {
        let (mut sums, end) = ([[s.splat(0); DIGITS]; ROWS], start + RUN);
        macro_rules! step {
            ($step:expr, |$row:ident| $bytes:expr) => {
                for r in 0..ROWS {
                    let $row = rows[r];
                    let words = s.widen_words(flipped($bytes, flip));
                    for d in 0..DIGITS {
                        sums[r][d] = s.dot_words(sums[r][d], words, s.load(&planes[$step][d]));
                    }
                }
            };
        }
        for step in start..end.min(whole) {
            step!(step, |row| row.as_chunks::<PLANE_STEP>().0[step]);
        }
        if whole < end.min(steps) {
            // Signed padding becomes 128, and meets the zeros that pad the planes.
            step!(whole, |row| s.padded(&row[whole * PLANE_STEP..]));
        }
        for r in 0..ROWS {
            for d in 0..DIGITS {
                halves[r][d / 2] = s.wide_dot(halves[r][d / 2], sums[r][d], places[d % 2]);
            }
        }
        start = end;
    }
    for r in 0..ROWS {
        *wide::<S>(&mut keyed[first + r]) = s.wide_join(halves[r][0], halves[r][1]);
    }
}

/// Sums each row of activations for the weights' zero points: twice, unless the check is off.
#[inline(always)]
pub(super) fn row_sums(a: &Activations<'_>, check: Check, sums: &mut [i32], tallies: &mut [Tally]) {
    #[inline(always)]
    fn sum(row: &[u8], flip: u8) -> i32 {
        let mut sum = 0_i32;
        for &byte in row {
            sum = sum.wrapping_add((byte ^ flip).into());
        }
        sum
    }
    for r in 0..a.m {
        sums[r] = sum(a.row(r), a.flip());
        if matches!(check, Check::Keyed | Check::Strict) {
            tallies[r].bad_output |= sums[r] != sum(black_box(a.row(r)), a.flip());
        }
    }
}

/// Takes what the checks need from a strip of accumulators in memory: the columns that ride behind
/// column n, and for the strict check the keyed sums.
#[inline(always)]
pub(super) fn strip<S: Simd>(
    s: S,
    strip: &Strip<'_>,
    keys: &[[i32; LANES]; STRIP_PANELS],
    keyed: &mut [Line],
    tallies: &mut [Tally],
) {
    let (weights, check) = (strip.job.gemm.weights, strip.job.gemm.check);
    if check == Check::Strict {
        for (row, line) in strip.accumulators.iter().zip(keyed) {
            let sum = wide::<S>(line);
            for v in 0..STRIP_PANELS {
                *sum = s.wide_dot(*sum, s.load(&row.0[v]), s.load(&keys[v]));
            }
        }
    }
    let riders = match (check, weights.digits) {
        (Check::Paper, _) => 1,
        (Check::Keyed | Check::Strict, Digits::Riding(count)) => count,
        _ => return,
    };
    let at = weights.n - strip.first;
    if at < STRIP {
        for (row, tally) in strip.accumulators.iter().zip(tallies) {
            for &digit in row.0.as_flattened()[at..][..riders].iter().rev() {
                tally.expected = (tally.expected << 8).wrapping_add(digit.into());
            }
        }
    }
}

/// Totals the keyed sums. If the block's activations and first row are given, it also compares
/// them with their checksums: now, so that a fault before or during the product shows.
#[inline(always)]
pub(super) fn end<S: Simd>(
    s: S,
    gemm: &Gemm<'_>,
    a: Option<(&Activations<'_>, usize)>,
    keyed: &mut [Line],
    tallies: &mut [Tally],
) {
    if gemm.check != Check::Off {
        for (line, tally) in keyed.iter_mut().zip(&mut *tallies) {
            tally.sum = s.wide_total(*wide::<S>(line));
        }
    }
    if let (Some((a, first_row)), Some(checksums)) = (a, gemm.a.checksums) {
        for (r, tally) in tallies.iter_mut().enumerate() {
            tally.bad_input = keys::sum_bytes(s, a.row(r)) != checksums[first_row + r];
        }
    }
}

/// Gives each row from `first_row` on its verdict, and its output checksum if one is wanted.
///
/// # Safety
/// `job` must be as [`Job`] requires, and no other task may have these rows.
#[inline]
pub(super) unsafe fn judge(
    job: &Job<'_>,
    first_row: usize,
    tallies: &[Tally],
    faults: &mut Vec<(usize, Cause)>,
) {
    for (row, tally) in (first_row..).zip(tallies) {
        let bad_product = match job.gemm.check {
            Check::Paper => Modulus::PAPER.verify(tally.sum, tally.expected) == Verdict::Fault,
            _ => tally.sum != tally.expected,
        };
        if tally.bad_input {
            faults.push((row, Cause::Input));
        } else if bad_product {
            faults.push((row, Cause::Product));
        } else if tally.bad_output {
            faults.push((row, Cause::Output));
        }
        if let Some(checksums) = job.out_checksums {
            // SAFETY: there is one checksum for each row, and this row is this task's.
            unsafe { checksums.0.add(row).write(tally.out_checksum) };
        }
    }
}
