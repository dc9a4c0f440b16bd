//! Elementary functions as polynomials, so that every backend gives the same bits.

use crate::simd::Simd;
use std::f32::consts::LOG2_E;

/// `x` within `low..=high`. A NaN stays one.
#[inline(always)]
fn clamp<S: Simd>(s: S, x: S::F, low: f32, high: f32) -> S::F {
    let (low, high) = (s.fsplat(low), s.fsplat(high));
    s.if_less(high, x, high, s.if_less(x, low, low, x))
}

/// The whole number nearest to `x`, which must be below 2^22 in size.
#[inline(always)]
fn nearest<S: Simd>(s: S, x: S::F) -> S::F {
    /// Floats of this size have no bits after the point.
    const SHIFT: f32 = 12_582_912.0;
    s.fsub(s.fadd(x, s.fsplat(SHIFT)), s.fsplat(SHIFT))
}

/// 2^n for a whole number from −126 to 127. It computes the bits of the result.
#[inline(always)]
fn power_of_two<S: Simd>(s: S, n: S::F) -> S::F {
    const EXPONENT_ONE: f32 = 8_388_608.0;
    s.floats(s.round(s.fma(n, s.fsplat(EXPONENT_ONE), s.fsplat(127.0 * EXPONENT_ONE))))
}

/// Cuts `x` into `n·ln 2 + r`, and returns n and `e^r − 1`.
///
/// |r| is at most `ln 2 / 2`, where Taylor's series up to r^7 is within a third of a unit in the
/// last place.
#[inline(always)]
fn reduce<S: Simd>(s: S, x: S::F) -> (S::F, S::F) {
    const LN_2: f32 = std::f32::consts::LN_2;
    const LN_2_REST: f32 = (std::f64::consts::LN_2 - LN_2 as f64) as f32;
    let n = nearest(s, s.fmul(x, s.fsplat(LOG2_E)));
    let r = s.fma(n, s.fsplat(-LN_2_REST), s.fma(n, s.fsplat(-LN_2), x));
    let mut series = s.fsplat(1.0 / 5040.0);
    for factorial in [720.0, 120.0, 24.0, 6.0, 2.0] {
        series = s.fma(series, r, s.fsplat(1.0 / factorial));
    }
    (n, s.fma(s.fmul(series, r), r, r))
}

/// e^x. A result below 2^-125 is 0, since subnormals slow many CPUs down.
#[inline(always)]
pub(super) fn exp<S: Simd>(s: S, x: S::F) -> S::F {
    const LEAST: f32 = -86.64;
    let (n, rest) = reduce(s, clamp(s, x, LEAST, 89.0));
    // 2^128 is no f32, so a factor of 2 moves to the other side.
    let (one, two) = (s.fsplat(1.0), s.fsplat(2.0));
    let value = s.fmul(s.fma(rest, two, two), power_of_two(s, s.fsub(n, one)));
    s.if_less(x, s.fsplat(LEAST), s.fsplat(0.0), value)
}

/// `1 / (1 + e^−x)`.
#[inline(always)]
pub(super) fn sigmoid<S: Simd>(s: S, x: S::F) -> S::F {
    let (one, small) = (s.fsplat(1.0), exp(s, s.fsub(s.fsplat(0.0), s.fabs(x))));
    s.fdiv(s.if_less(x, s.fsplat(0.0), small, one), s.fadd(one, small))
}

/// `e / (e + 2)` for `e = exp(2|x|) − 1`, which loses no digits near 0, with the sign of x.
#[inline(always)]
pub(super) fn tanh<S: Simd>(s: S, x: S::F) -> S::F {
    let size = clamp(s, s.fabs(x), 0.0, 10.0);
    let (n, rest) = reduce(s, s.fadd(size, size));
    let power = power_of_two(s, n);
    let e = s.fma(power, rest, s.fsub(power, s.fsplat(1.0)));
    let sign = s.and(s.bits(x), s.splat(i32::MIN));
    s.floats(s.or(s.bits(s.fdiv(e, s.fadd(e, s.fsplat(2.0)))), sign))
}

/// The greater of two, or with `LESSER` the lesser. A NaN in either gives one. The order of the
/// operands never matters, so −0 wins over +0 in both.
#[inline(always)]
pub(super) fn extreme<S: Simd, const LESSER: bool>(s: S, a: S::F, b: S::F) -> S::F {
    let tie = s.floats(s.or(s.bits(a), s.bits(b)));
    let (if_a_less, if_b_less) = if LESSER { (a, b) } else { (b, a) };
    s.if_less(a, b, if_a_less, s.if_less(b, a, if_b_less, tie))
}

/// The bits of `x` with plain NaNs, and with a `floor` from [`relu_floor`] applied.
#[inline(always)]
pub(crate) fn activate<S: Simd>(s: S, x: S::F, floor: S::I) -> S::I {
    s.max(s.bits(s.plain_nans(x)), floor)
}

/// As integers, the bits of negative floats are negative, and those of a plain NaN are not. So ReLU
/// is their maximum with 0, and with the least integer nothing changes.
#[inline(always)]
pub(crate) fn relu_floor<S: Simd>(s: S, relu: bool) -> S::I {
    s.splat(if relu { 0 } else { i32::MIN })
}
