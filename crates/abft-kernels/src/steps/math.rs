//! Elementary functions as polynomials, so that every backend gives the same bits.

use crate::simd::Simd;
use std::f32::consts::{LN_2, LOG2_E};

/// 2^23: what the bits of a float grow by when it doubles.
const EXPONENT_ONE: f32 = 8_388_608.0;
const LN_2_REST: f32 = (std::f64::consts::LN_2 - LN_2 as f64) as f32;

/// `x` within `low..=high`. A NaN stays one.
#[inline(always)]
fn clamp<S: Simd>(s: S, x: S::F, low: f32, high: f32) -> S::F {
    let (low, high) = (s.fsplat(low), s.fsplat(high));
    s.if_less(high, x, high, s.if_less(x, low, low, x))
}

/// Floats of this size have no bits after the point.
const SHIFT: f32 = 12_582_912.0;

/// The whole number nearest to `x`, which must be below 2^22 in size.
#[inline(always)]
fn nearest<S: Simd>(s: S, x: S::F) -> S::F {
    s.fsub(s.fadd(x, s.fsplat(SHIFT)), s.fsplat(SHIFT))
}

/// 2^n for a whole number from −126 to 127. It computes the bits of the result.
#[inline(always)]
fn power_of_two<S: Simd>(s: S, n: S::F) -> S::F {
    s.floats(s.round(s.fma(n, s.fsplat(EXPONENT_ONE), s.fsplat(127.0 * EXPONENT_ONE))))
}

/// Cuts `x` into `n·ln 2 + r`, and returns n and `e^r − 1`.
///
/// |r| is at most `ln 2 / 2`, where Taylor's series up to r^7 is within a third of a unit in the
/// last place.
#[inline(always)]
fn reduce<S: Simd>(s: S, x: S::F) -> (S::F, S::F) {
    let n = nearest(s, s.fmul(x, s.fsplat(LOG2_E)));
    let r = s.fma(n, s.fsplat(-LN_2_REST), s.fma(n, s.fsplat(-LN_2), x));
    let mut series = s.fsplat(1.0 / 5040.0);
    for factorial in [720.0, 120.0, 24.0, 6.0, 2.0] {
        series = s.fma(series, r, s.fsplat(1.0 / factorial));
    }
    (n, s.fma(s.fmul(series, r), r, r))
}

/// Below this, e^x is under 2^-125, and is taken as 0, since subnormals slow many CPUs down.
const LEAST: f32 = -86.64;

/// Two factors of `2^(a·b)`, for a product from −125 to 127: the power of its nearest whole number,
/// and a polynomial for the rest, whose relative error is below 10^-7.
#[inline(always)]
fn power_of_product<S: Simd>(s: S, a: S::F, b: S::F) -> [S::F; 2] {
    let minus_n = s.fsub(s.fsplat(SHIFT), s.fma(a, b, s.fsplat(SHIFT)));
    let (rest, mut series) = (s.fma(a, b, minus_n), s.fsplat(1.326_472_7e-3));
    #[expect(clippy::approx_constant, reason = "a fitted coefficient, which is not quite ln 2")]
    for coefficient in [9.671_513e-3, 0.055_507_336, 0.240_222_42, 0.693_147, 1.0] {
        series = s.fma(series, rest, s.fsplat(coefficient));
    }
    let bits = s.fma(minus_n, s.fsplat(-EXPONENT_ONE), s.fsplat(127.0 * EXPONENT_ONE));
    [s.floats(s.round(bits)), series]
}

/// e^x for an x that is not positive, to within 2^-22. That is all that a softmax needs.
#[inline(always)]
pub(super) fn softmax_exp<S: Simd>(s: S, x: S::F) -> S::F {
    let [whole, rest] = power_of_product(s, x, s.fsplat(LOG2_E));
    s.if_less(x, s.fsplat(LEAST), s.fsplat(0.0), s.fmul(whole, rest))
}

/// e^x.
#[inline(always)]
pub(super) fn exp<S: Simd>(s: S, x: S::F) -> S::F {
    let (n, rest) = reduce(s, clamp(s, x, LEAST, 89.0));
    // 2^128 is no f32, so a factor of 2 moves to the other side.
    let (one, two) = (s.fsplat(1.0), s.fsplat(2.0));
    let value = s.fmul(s.fma(rest, two, two), power_of_two(s, s.fsub(n, one)));
    s.if_less(x, s.fsplat(LEAST), s.fsplat(0.0), value)
}

/// `1 / (1 + e^−x)`.
#[inline(always)]
pub(super) fn sigmoid<S: Simd>(s: S, x: S::F) -> S::F {
    let (zero, one) = (s.fsplat(0.0), s.fsplat(1.0));
    let negative = s.fsub(zero, s.fabs(x));
    let (n, rest) = reduce(s, negative);
    let power = power_of_two(s, n);
    let small = s.if_less(negative, s.fsplat(LEAST), zero, s.fma(rest, power, power));
    s.fdiv(s.if_less(x, zero, small, one), s.fadd(one, small))
}

/// `e / (e + 2)` for `e = exp(2|x|) − 1`, which loses no digits near 0, with the sign of x.
#[inline(always)]
pub(super) fn tanh<S: Simd>(s: S, x: S::F) -> S::F {
    let size = clamp(s, s.fabs(x), 0.0, 10.0);
    let (n, rest) = reduce(s, s.fadd(size, size));
    let power = power_of_two(s, n);
    let e = s.fma(power, rest, s.fsub(power, s.fsplat(1.0)));
    with_sign_of(s, s.fdiv(e, s.fadd(e, s.fsplat(2.0))), x)
}

/// `size`, which is not negative, with the sign of x.
#[inline(always)]
fn with_sign_of<S: Simd>(s: S, size: S::F, x: S::F) -> S::F {
    s.floats(s.or(s.bits(size), s.and(s.bits(x), s.splat(i32::MIN))))
}

/// `erf x = tanh(x·Q(x²))`, with the highest power first. Q is the polynomial with the least greatest
/// relative error up to 4, from where on erf rounds to 1.
const Q: [f32; 8] = [
    5.421_511_2e-9,
    2.757_855_5e-8,
    -4.794_63e-6,
    8.459_67e-5,
    -6.148_385e-4,
    -1.952_878_7e-4,
    0.102_769_87,
    std::f32::consts::FRAC_2_SQRT_PI,
];

#[inline(always)]
fn of_square<S: Simd>(s: S, coefficients: &[f32; 8], x: S::F) -> S::F {
    let (square, mut series) = (s.fmul(x, x), s.fsplat(coefficients[0]));
    for at in 1..8 {
        series = s.fma(series, square, s.fsplat(coefficients[at]));
    }
    series
}

#[inline(always)]
pub(super) fn erf<S: Simd>(s: S, x: S::F) -> S::F {
    let x = clamp(s, x, -4.0, 4.0);
    tanh(s, s.fmul(x, of_square(s, &Q, x)))
}

/// `x·(1 + erf z) / 2` for `z = x/√2`, which is `x / (1 + e^(−2·z·Q(z²)))`.
#[inline(always)]
pub(super) fn gelu<S: Simd>(s: S, x: S::F) -> S::F {
    /// With it, that power is `2^(x·R(x²))`.
    const R: [f32; 8] = {
        let (mut all, mut at) = (Q, 0);
        while at < 8 {
            let factor = -std::f64::consts::SQRT_2 * std::f64::consts::LOG2_E;
            all[at] = (Q[at] as f64 * factor / (1 << (7 - at)) as f64) as f32;
            at += 1;
        }
        all
    };
    const END: f32 = 4.0 * std::f32::consts::SQRT_2;
    let inside = s.fmin(s.fmax(x, s.fsplat(-END)), s.fsplat(END));
    let [whole, rest] = power_of_product(s, inside, of_square(s, &R, inside));
    let below = s.fma(whole, rest, s.fsplat(1.0));
    s.fdiv(x, s.if_less(x, s.fsplat(-END), s.fsplat(f32::INFINITY), below))
}

/// `n·ln 2 + ln(1 + f)`, for `x = 2^n·(1 + f)` with `1 + f` from `√½` to `√2`.
///
/// With `t = f / (2 + f)`, the second term is `2t + 2t³/3 + ..`, and `2t` is `f − t·f`.
#[inline(always)]
pub(super) fn log<S: Simd>(s: S, x: S::F) -> S::F {
    let (zero, one, least) = (s.fsplat(0.0), s.fsplat(1.0), s.fsplat(f32::MIN_POSITIVE));
    let normal = s.bits(s.if_less(x, least, s.fmul(x, s.fsplat(EXPONENT_ONE)), x));
    let root = s.splat(std::f32::consts::FRAC_1_SQRT_2.to_bits().cast_signed());
    let exponent = s.and(s.sub(normal, root), s.splat(-1 << 23));
    let scaled = s.if_less(x, least, s.fsplat(-23.0), zero);
    let n = s.fma(s.to_f32(exponent), s.fsplat(1.0 / EXPONENT_ONE), scaled);
    let f = s.fsub(s.floats(s.sub(normal, exponent)), one);
    let t = s.fdiv(f, s.fadd(f, s.fsplat(2.0)));
    let (square, mut series) = (s.fmul(t, t), zero);
    for power in [9.0, 7.0, 5.0, 3.0] {
        series = s.fmul(s.fadd(series, s.fsplat(2.0 / power)), square);
    }
    let rest = s.fma(n, s.fsplat(LN_2_REST), s.fma(t, s.fsub(series, f), f));
    let finite = s.if_less(x, s.fsplat(f32::INFINITY), s.fma(n, s.fsplat(LN_2), rest), x);
    // That is NaN for a negative x or a NaN, and −∞ for a zero.
    s.if_less(zero, x, finite, s.fadd(s.fsqrt(x), s.fsplat(f32::NEG_INFINITY)))
}

/// The nearest whole number. From 2^23 on every float is one.
#[inline(always)]
pub(super) fn round<S: Simd>(s: S, x: S::F) -> S::F {
    let (size, whole) = (s.fabs(x), s.fsplat(EXPONENT_ONE));
    with_sign_of(s, s.if_less(size, whole, s.fsub(s.fadd(size, whole), whole), size), x)
}

/// The nearest f16. Adding 2^13 times the leading bit of x pushes out the bits that an f16 lacks.
#[inline(always)]
pub(super) fn half<S: Simd>(s: S, x: S::F) -> S::F {
    const LEAST_NORMAL: f32 = 1.0 / 16384.0;
    let size = clamp(s, s.fabs(x), 0.0, 65536.0);
    let leading =
        s.floats(s.and(s.bits(clamp(s, size, LEAST_NORMAL, 65536.0)), s.splat(0xff << 23)));
    let large = s.fmul(leading, s.fsplat(8192.0));
    let rounded = s.fsub(s.fadd(size, large), large);
    with_sign_of(s, s.if_less(s.fsplat(65504.0), rounded, s.fsplat(f32::INFINITY), rounded), x)
}

/// 1 where neither is less than the other and neither is NaN, and else 0.
#[inline(always)]
pub(super) fn equal<S: Simd>(s: S, a: S::F, b: S::F) -> S::F {
    let (zero, one) = (s.fsplat(0.0), s.fsplat(1.0));
    let a_is_number = s.if_less(s.fsplat(-1.0), s.fabs(a), one, zero);
    let both = s.if_less(s.fsplat(-1.0), s.fabs(b), a_is_number, zero);
    s.if_less(a, b, zero, s.if_less(b, a, zero, both))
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
