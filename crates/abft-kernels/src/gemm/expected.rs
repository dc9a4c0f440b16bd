//! The side of each row's check that comes from the caller's activations and the stored checksums.
//! It never reads a staged copy, so a fault in that copy shows too.

use super::weights::{PLANE_MASK, WORD_STEP, Weights};
use crate::enter::enter;
use crate::scratch::Line;
use crate::simd::{DotOps, LANES, flipped};
use crate::tile::stage::{Activations, Tail};

/// Starts the keyed sum of each row of `a` at `−Σ a·s`, so that a right product brings it to 0.
#[inline(always)]
pub(super) fn begin<S: DotOps>(s: S, weights: &Weights, a: &Activations<'_>, keyed: &mut [Line]) {
    let (a, planes) = (*a, bytemuck::cast_slice(&weights.planes));
    if weights.digits == 3 {
        enter!(s, || minus_expected::<S, 3>(s, &a, planes, keyed));
    } else {
        enter!(s, || minus_expected::<S, 4>(s, &a, planes, keyed));
    }
}

#[inline(always)]
fn minus_expected<S: DotOps, const DIGITS: usize>(
    s: S,
    a: &Activations<'_>,
    planes: &[[i32; LANES]],
    keyed: &mut [Line],
) {
    // Several rows share each load of the planes and hide the latency. Only a layer with thousands
    // of columns has a fourth plane, and beside its product this work does not count.
    let mut r = 0;
    while const { DIGITS == 3 && S::RESIDENT >= 12 } && r + 4 <= keyed.len() {
        expected_rows::<S, DIGITS, 4>(s, a, r, planes, keyed);
        r += 4;
    }
    while const { DIGITS == 3 && S::HALF_SUMS } && r + 3 <= keyed.len() {
        expected_rows::<S, DIGITS, 3>(s, a, r, planes, keyed);
        r += 3;
    }
    while const { DIGITS == 3 && S::RESIDENT >= 12 } && r + 2 <= keyed.len() {
        expected_rows::<S, DIGITS, 2>(s, a, r, planes, keyed);
        r += 2;
    }
    for r in r..keyed.len() {
        expected_rows::<S, DIGITS, 1>(s, a, r, planes, keyed);
    }
}

/// Sets the keyed sums of `ROWS` rows from `first` on.
#[inline(always)]
fn expected_rows<S: DotOps, const DIGITS: usize, const ROWS: usize>(
    s: S,
    a: &Activations<'_>,
    first: usize,
    planes: &[[i32; LANES]],
    keyed: &mut [Line],
) {
    /// A lane gains at most 4·255·2^15 in a step, so this many steps cannot overflow it.
    const RUN: usize = 64;
    let (whole, steps) = (a.k / WORD_STEP, a.k.div_ceil(WORD_STEP));
    let (planes, flip) = (&planes.as_chunks::<DIGITS>().0[..steps], a.flip());
    let mask = s.splat(i32::from(PLANE_MASK) * 0x1_0001);
    let mut rows = [&a.bytes[..0]; ROWS];
    for r in 0..ROWS {
        rows[r] = a.row(first + r);
    }
    let (keyed, mut start) = (&mut keyed[first..][..ROWS], 0);
    for line in &mut *keyed {
        *line.wide::<S>() = s.wide_zero();
    }
    while start < steps {
        let (mut sums, end) = ([[s.splat(0); DIGITS]; ROWS], start + RUN);
        macro_rules! step {
            ($step:expr, |$r:ident| $bytes:expr) => {
                let mut digits = [s.xor(s.load(&planes[$step][0]), mask); DIGITS];
                for d in 1..DIGITS {
                    digits[d] = s.load(&planes[$step][d]);
                }
                for $r in 0..ROWS {
                    let words = s.widen_words($bytes);
                    for d in 0..DIGITS {
                        sums[$r][d] = s.dense_dot_words(sums[$r][d], words, digits[d]);
                    }
                }
            };
        }
        if const { ROWS > 1 } && !a.signed {
            for step in start..end.min(whole) {
                step!(step, |r| rows[r].as_chunks().0[step]);
            }
        } else {
            for step in start..end.min(whole) {
                step!(step, |r| flipped(rows[r].as_chunks().0[step], flip));
            }
        }
        if whole < end.min(steps) {
            let tail = Tail::<S, WORD_STEP>::of(s, a);
            step!(whole, |r| tail.load(s, first + r));
        }
        for r in 0..ROWS {
            let mut halves = [*keyed[r].wide::<S>(), s.wide_zero()];
            for d in 0..DIGITS {
                halves[d / 2] = s.wide_add_dense(halves[d / 2], sums[r][d], -(1 << (d % 2 * 16)));
            }
            *keyed[r].wide::<S>() = s.wide_join(halves[0], halves[1]);
        }
        start = end;
    }
}

/// Sums each row of activations, for the weights' zero points. The lanes add up `TIMES` times each
/// activation, so a lane that is always wrong spoils two sums with different `TIMES` differently.
pub(super) fn row_sums<S: DotOps, const TIMES: i32>(s: S, a: &Activations<'_>, sums: &mut [i32]) {
    enter!(s, || {
        let (times, tail, zero) = (s.splat(TIMES * 0x1_0001), Tail::<S, 64>::of(s, a), s.splat(0));
        for r in 0..a.m {
            let whole = a.row(r).as_chunks::<64>().0;
            let mut halves = [zero; 2];
            macro_rules! add {
                ($bytes:expr) => {
                    for (sum, &half) in halves.iter_mut().zip($bytes.as_chunks().0) {
                        *sum = s.dot_words(*sum, s.widen_words(half), times);
                    }
                };
            }
            for &bytes in whole {
                add!(flipped(bytes, a.flip()));
            }
            add!(tail.load(s, r));
            sums[r] = s.totals([s.add(halves[0], halves[1]), zero, zero, zero])[0] / TIMES;
        }
    });
}
