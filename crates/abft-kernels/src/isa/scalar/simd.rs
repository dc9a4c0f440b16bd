use super::Scalar;
use crate::enter::Trampolines;
use crate::simd::{DotOps, LANES, PLAIN_NAN, RowOps, Simd};
use abft_core::row::crc32c;
use half::f16;
use std::array::from_fn;
use std::hint::black_box;

type I = [i32; LANES];
type F = [f32; LANES];
type Pair = [f32; 2];

macro_rules! methods {
    (#[$inline:meta] $(fn $name:ident($($arg:ident: $type:ty),*) $(-> $result:ty)? $body:block)*) => {$(
        #[$inline]
        fn $name(self, $($arg: $type),*) $(-> $result)? $body
    )*};
}

// SAFETY: the vectors are arrays of their lanes.
unsafe impl Simd for Scalar {
    type I = I;
    type F = F;
    type Short = F;
    type Base = Self;

    const RESIDENT: usize = 0;

    fn base(self) -> Self {
        self
    }

    #[inline(always)]
    fn enter<T: Trampolines, R>(self, f: impl FnOnce() -> R) -> R {
        T::baseline(f)
    }

    methods! { #[inline]
        fn splat(x: i32) -> I { [x; LANES] }
        fn add(a: I, b: I) -> I { from_fn(|i| a[i].wrapping_add(b[i])) }
        fn sub(a: I, b: I) -> I { from_fn(|i| a[i].wrapping_sub(b[i])) }
        fn and(a: I, b: I) -> I { from_fn(|i| a[i] & b[i]) }
        fn xor(a: I, b: I) -> I { from_fn(|i| a[i] ^ b[i]) }
        fn or(a: I, b: I) -> I { from_fn(|i| a[i] | b[i]) }
        fn is_zero(a: I) -> bool { a == [0; LANES] }
        fn to_f32(a: I) -> F { a.map(|x| x as f32) }
        fn fsplat(x: f32) -> F { [x; LANES] }
        fn fadd(a: F, b: F) -> F { from_fn(|i| a[i] + b[i]) }
        fn fsub(a: F, b: F) -> F { from_fn(|i| a[i] - b[i]) }
        fn fmul(a: F, b: F) -> F { from_fn(|i| a[i] * b[i]) }
        fn fdiv(a: F, b: F) -> F { from_fn(|i| a[i] / b[i]) }
        fn fmin(a: F, b: F) -> F { from_fn(|i| if a[i] < b[i] { a[i] } else { b[i] }) }
        fn fmax(a: F, b: F) -> F { from_fn(|i| if a[i] > b[i] { a[i] } else { b[i] }) }
        fn fabs(a: F) -> F { a.map(f32::abs) }
    }

    // Each of these is long, so a call costs little beside it, and inlining would slow the build.
    methods! { #[inline(never)]
        fn max(a: I, b: I) -> I { from_fn(|i| a[i].max(b[i])) }
        fn max_unsigned(a: I, b: I) -> I { from_fn(|i| (a[i] as u32).max(b[i] as u32) as i32) }
        fn mirror(a: I) -> I { black_box(from_fn(|i| a[i ^ 3])) }
        fn mirror_bytes(a: I) -> I { a.map(i32::swap_bytes) }
        fn round(a: F) -> I { a.map(|x| x.round_ties_even() as i32) }
        fn widen(bytes: [u8; 16]) -> I { bytes.map(i32::from) }
        fn to_bytes(a: [I; 4], offset: i16) -> I {
            let byte = |x: i32| x.saturating_add(offset.into()).clamp(0, 255) as u8;
            bytemuck::cast(a.map(|a| a.map(byte)))
        }
        fn fsqrt(a: F) -> F { a.map(f32::sqrt) }
        fn if_less(a: F, b: F, yes: F, no: F) -> F { from_fn(|i| if a[i] < b[i] { yes[i] } else { no[i] }) }
        fn exchange(a: F, distance: usize) -> F { from_fn(|i| a[(i ^ distance) % LANES]) }
        fn fma(a: F, b: F, c: F) -> F { from_fn(|i| a[i].mul_add(b[i], c[i])) }
        fn ftotals(a: [F; 4]) -> [f32; 4] {
            let total = |x: [f32; 4]| (x[0] + x[1]) + (x[2] + x[3]);
            a.map(|a| total(from_fn(|i| total(from_fn(|j| a[i + 4 * j])))))
        }
        fn half_values(bits: [u16; 16]) -> F { bits.map(|x| f16::from_bits(x).to_f32()) }
        fn bfloat_values(bits: [u16; 16]) -> F { bits.map(|x| f32::from_bits(u32::from(x) << 16)) }
        fn crc64(state: u64, x: u64) -> u64 { crc32c(state as u32, &x.to_le_bytes()).into() }
        fn crc32(state: u32, x: u32) -> u32 { crc32c(state, &x.to_le_bytes()) }
        fn crc8(state: u32, x: u8) -> u32 { crc32c(state, &[x]) }
        fn plain_nans(a: F) -> F {
            // On the bits, because the compiler may take any NaN for any other.
            let plain = |x: u32| if x << 1 > 0xff00_0000 { PLAIN_NAN.to_bits() } else { x };
            bytemuck::cast(black_box(a.map(f32::to_bits)).map(plain))
        }
        fn columns(rows: [[f32; 4]; LANES]) -> [F; 4] { from_fn(|k| rows.map(|row| row[k])) }
    }

    fn prefetch<const FAR: bool>(self, _: *const u8) {}
}

// SAFETY: `Wide` is an integer.
unsafe impl DotOps for Scalar {
    type Wide = i64;

    methods! { #[inline]
        fn wide_dot_mirrored(sum: i64, a: [I; 2], b: [I; 2]) -> i64 { Self.wide_dot(sum, a[1], b[1]) }
        fn wide_join(low: i64, high: i64) -> i64 { low.wrapping_add(high << 32) }
        fn wide_total(sum: i64) -> i64 { sum }
    }

    methods! { #[inline(never)]
        fn mul(a: I, b: I) -> I { from_fn(|i| a[i].wrapping_mul(b[i])) }
        fn totals(a: [I; 4]) -> [i32; 4] { a.map(|a| a.into_iter().fold(0, i32::wrapping_add)) }
        fn max_bytes(a: I, b: I) -> I {
            let (a, b): ([u8; 64], [u8; 64]) = (bytemuck::cast(a), bytemuck::cast(b));
            bytemuck::cast::<[u8; 64], _>(from_fn(|i| a[i].max(b[i])))
        }
        fn widen_signed_words(bytes: [u8; 32]) -> I {
            bytemuck::cast(bytes.map(|byte| i16::from(byte.cast_signed())))
        }
        fn widen_words(bytes: [u8; 32]) -> I { bytemuck::cast(bytes.map(i16::from)) }
        fn dot_words(sum: I, a: I, b: I) -> I {
            let (a, b): ([i16; 32], [i16; 32]) = (bytemuck::cast(a), bytemuck::cast(b));
            let product = |i: usize| i32::from(a[i]) * i32::from(b[i]);
            from_fn(|i| sum[i].wrapping_add(product(2 * i)).wrapping_add(product(2 * i + 1)))
        }
        fn wide_dot(sum: i64, a: I, b: I) -> i64 {
            (0..LANES).fold(sum, |sum, i| sum.wrapping_add(i64::from(a[i]) * i64::from(b[i])))
        }
    }
}

impl RowOps for Scalar {
    type Pair = Pair;

    methods! { #[inline]
        fn pair(lanes: Pair) -> Pair { lanes }
        fn count_pair(x: i32) -> Pair { [x as f32, 1.0] }
        fn pair_lanes(a: Pair) -> Pair { a }
        fn pair_mul(a: Pair, b: Pair) -> Pair { from_fn(|i| a[i] * b[i]) }
        fn pair_mul_add(a: Pair, b: Pair, c: Pair) -> Pair { from_fn(|i| a[i] * b[i] + c[i]) }
    }

    methods! { #[inline(never)]
        fn nibbles(codes: u64) -> I { from_fn(|i| (codes >> (4 * i)) as i32) }
        fn crumbs(codes: u32) -> I { from_fn(|i| (codes >> (2 * i)) as i32) }
        fn to_halves(a: F) -> [u16; 16] { a.map(|x| f16::from_f32(x).to_bits()) }
        fn half_pair(bits: u32) -> Pair {
            [bits as u16, (bits >> 16) as u16].map(|half| f16::from_bits(half).to_f32())
        }
    }
}
