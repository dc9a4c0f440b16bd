//! What the vectors of both widths have in common.

use crate::simd::DotOps;

/// The operations that the x86 tiles need beyond [`DotOps`]. A word is an i16.
pub(super) trait X86: DotOps {
    /// `a`, computed at this point. In an unrolled loop, the compiler would otherwise put off the
    /// additions to a sum, and spill their operands.
    fn in_order(self, a: Self::I) -> Self::I;
    fn splat_words(self, x: i16) -> Self::I;
    /// Four words, eight times.
    fn splat_four_words(self, x: i64) -> Self::I;
    fn add_words(self, a: Self::I, b: Self::I) -> Self::I;
    /// Each word is the sum of two products of a u8 of `a` and an i8 of `b`, saturated.
    fn multiply_bytes(self, a: Self::I, b: Self::I) -> Self::I;
    /// Moves each odd lane into the even one below it, and leaves 0.
    fn odd_lanes(self, a: Self::I) -> Self::I;
    /// One bit for each word, set where it is greater in `a`.
    fn greater_words(self, a: Self::I, b: Self::I) -> u32;
    /// The sums of lanes 0 and 1, 2 and 3, and so on: first those of `a`, then those of `b`.
    fn add_neighbours(self, a: Self::I, b: Self::I) -> Self::I;
}

/// The methods of [`Simd`](crate::simd::Simd) that do not depend on the vector width.
macro_rules! narrow_methods {
    () => {
        $crate::simd::intrinsic_methods! {
            fn crc64(state: u64, x: u64) -> u64 { _mm_crc32_u64(state, x) }
            fn crc32(state: u32, x: u32) -> u32 { _mm_crc32_u32(state, x) }
            fn crc8(state: u32, x: u8) -> u32 { _mm_crc32_u8(state, x) }
        }

        #[inline(always)]
        fn prefetch<const FAR: bool>(self, address: *const u8) {
            // SAFETY: every x86-64 CPU has these hints, and they never fault.
            unsafe {
                if FAR {
                    _mm_prefetch::<_MM_HINT_T1>(address.cast());
                } else {
                    _mm_prefetch::<_MM_HINT_T0>(address.cast());
                }
            }
        }
    };
}
pub(super) use narrow_methods;

/// The methods of [`RowOps`](crate::simd::RowOps) that do not depend on the vector width.
macro_rules! pair_methods {
    () => {
        $crate::simd::intrinsic_methods! {
            fn pair(lanes: [f32; 2]) -> __m128 { _mm_setr_ps(lanes[0], lanes[1], 0.0, 0.0) }
            fn half_pair(bits: u32) -> __m128 { _mm_cvtph_ps(_mm_cvtsi32_si128(bits.cast_signed())) }
            fn single_pair(both: f64) -> __m128 { _mm_castpd_ps(_mm_set_sd(both)) }
            fn count_pair(x: i32) -> __m128 { _mm_cvtsi32_ss(_mm_set1_ps(1.0), x) }
            fn pair_lanes(a: __m128) -> [f32; 2] {
                [_mm_cvtss_f32(a), _mm_cvtss_f32(_mm_movehdup_ps(a))]
            }
            fn pair_mul(a: __m128, b: __m128) -> __m128 { _mm_mul_ps(a, b) }
            fn pair_mul_add(a: __m128, b: __m128, c: __m128) -> __m128 { _mm_fmadd_ps(a, b, c) }
        }
    };
}
pub(super) use pair_methods;

/// Adds up four registers so that each 128 bits of the result hold one partial sum of each. The
/// two pairs of functions interleave the low and the high lanes, by 32 bits and then by 64.
macro_rules! transposing_sum {
    ($a:expr, $add:ident, $low:ident $high:ident, $low_pairs:path, $high_pairs:path) => {{
        let [a, b, c, d] = $a;
        let (ab, cd) = ($add($low(a, b), $high(a, b)), $add($low(c, d), $high(c, d)));
        $add($low_pairs(ab, cd), $high_pairs(ab, cd))
    }};
}
pub(super) use transposing_sum;

/// Transposes the 4 × 4 matrix in each 128 bits of four registers. The two functions interleave the
/// low and the high lanes.
macro_rules! transpose_fours {
    ($a:expr, $low:ident $high:ident) => {{
        let [a, b, c, d] = $a;
        let [a, b, c, d] = [$low(a, c), $low(b, d), $high(a, c), $high(b, d)];
        [$low(a, b), $high(a, b), $low(c, d), $high(c, d)]
    }};
}
pub(super) use transpose_fours;
