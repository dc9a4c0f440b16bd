use super::Scalar;
use crate::simd::{LANES, Simd};
use abft_core::row::crc32c;
use half::f16;
use std::array::from_fn;

type I = [i32; LANES];
type F = [f32; LANES];
type Pair = [f64; 2];

macro_rules! methods {
    ($(fn $name:ident($($arg:ident: $type:ty),*) $(-> $result:ty)? $body:block)*) => {$(
        #[inline]
        fn $name(self, $($arg: $type),*) $(-> $result)? $body
    )*};
}

// SAFETY: the vectors are arrays of their lanes, and `Wide` is an integer.
unsafe impl Simd for Scalar {
    type I = I;
    type F = F;
    type Wide = i64;
    type Pair = Pair;

    const RESIDENT: usize = 0;

    #[inline(never)]
    fn enter<R>(self, f: impl FnOnce() -> R) -> R {
        f()
    }

    methods! {
        fn splat(x: i32) -> I { [x; LANES] }
        fn add(a: I, b: I) -> I { from_fn(|i| a[i].wrapping_add(b[i])) }
        fn sub(a: I, b: I) -> I { from_fn(|i| a[i].wrapping_sub(b[i])) }
        fn mul(a: I, b: I) -> I { from_fn(|i| a[i].wrapping_mul(b[i])) }
        fn to_f32(a: I) -> F { a.map(|x| x as f32) }
        fn round(a: F) -> I { a.map(|x| x.round_ties_even() as i32) }
        fn widen(bytes: [u8; 16]) -> I { bytes.map(i32::from) }
        fn narrow(a: I) -> [u8; 16] { a.map(|x| x as u8) }
        fn widen_words(bytes: [u8; 32]) -> I { bytemuck::cast(bytes.map(i16::from)) }
        fn dot_words(sum: I, a: I, b: I) -> I {
            let (a, b): ([i16; 32], [i16; 32]) = (bytemuck::cast(a), bytemuck::cast(b));
            let product = |i: usize| i32::from(a[i]) * i32::from(b[i]);
            from_fn(|i| sum[i].wrapping_add(product(2 * i)).wrapping_add(product(2 * i + 1)))
        }
        fn wide_dot(sum: i64, a: I, b: I) -> i64 {
            (0..LANES).fold(sum, |sum, i| sum.wrapping_add(i64::from(a[i]) * i64::from(b[i])))
        }
        fn wide_join(low: i64, high: i64) -> i64 { low.wrapping_add(high << 32) }
        fn wide_total(sum: i64) -> i64 { sum }

        fn fsplat(x: f32) -> F { [x; LANES] }
        fn fadd(a: F, b: F) -> F { from_fn(|i| a[i] + b[i]) }
        fn fmul(a: F, b: F) -> F { from_fn(|i| a[i] * b[i]) }
        fn fdiv(a: F, b: F) -> F { from_fn(|i| a[i] / b[i]) }
        fn fma(a: F, b: F, c: F) -> F { from_fn(|i| a[i].mul_add(b[i], c[i])) }
        fn fmin(a: F, b: F) -> F { from_fn(|i| if a[i] < b[i] { a[i] } else { b[i] }) }
        fn fmax(a: F, b: F) -> F { from_fn(|i| if a[i] > b[i] { a[i] } else { b[i] }) }

        fn nibbles(codes: u64) -> F { from_fn(|i| f32::from((codes >> (4 * i)) as u8 & 15)) }
        fn crumbs(codes: u32) -> F { from_fn(|i| f32::from((codes >> (2 * i)) as u8 & 3)) }
        fn halves(bits: u32) -> [f32; 2] {
            [bits as u16, (bits >> 16) as u16].map(|half| f16::from_bits(half).to_f32())
        }

        fn pair(lanes: Pair) -> Pair { lanes }
        fn pair_lanes(a: Pair) -> Pair { a }
        fn widen_pair(lanes: [f32; 2]) -> Pair { lanes.map(f64::from) }
        fn pair_mul(a: Pair, b: Pair) -> Pair { from_fn(|i| a[i] * b[i]) }
        fn pair_mul_add(a: Pair, b: Pair, c: Pair) -> Pair { from_fn(|i| a[i] * b[i] + c[i]) }

        fn crc64(state: u64, x: u64) -> u64 { crc32c(state as u32, &x.to_le_bytes()).into() }
        fn crc32(state: u32, x: u32) -> u32 { crc32c(state, &x.to_le_bytes()) }
        fn crc8(state: u32, x: u8) -> u32 { crc32c(state, &[x]) }
    }

    fn prefetch<const FAR: bool>(self, _: *const u8) {}
}
