use super::Avx2;
use crate::isa::x86::scalar_methods;
use crate::simd::{Simd, intrinsic_methods};
use std::arch::x86_64::*;
use std::mem::transmute;

type I = [__m256i; 2];
type F = [__m256; 2];

/// Applies an intrinsic to both halves of its arguments.
macro_rules! both {
    ($op:ident($($arg:ident),*)) => { [$op($($arg[0]),*), $op($($arg[1]),*)] };
}

/// The eight bit fields of `$codes` that start at `$shifts`, as floats.
macro_rules! fields {
    ($codes:expr, $shifts:expr, $mask:expr) => {{
        let shifted = _mm256_srlv_epi32($codes, $shifts);
        _mm256_cvtepi32_ps(_mm256_and_si256(shifted, _mm256_set1_epi32($mask)))
    }};
}

// SAFETY: `I` and `F` are two 32-byte registers, the low lanes first, and `Wide` is one.
unsafe impl Simd for Avx2 {
    type I = I;
    type F = F;
    type Wide = __m256i;
    type Pair = __m128d;

    const RESIDENT: usize = 4;

    #[inline(always)]
    fn enter<R>(self, f: impl FnOnce() -> R) -> R {
        self.with_features(f)
    }

    scalar_methods!();

    intrinsic_methods! {
        fn splat(x: i32) -> I { [_mm256_set1_epi32(x); 2] }
        fn add(a: I, b: I) -> I { both!(_mm256_add_epi32(a, b)) }
        fn sub(a: I, b: I) -> I { both!(_mm256_sub_epi32(a, b)) }
        fn mul(a: I, b: I) -> I { both!(_mm256_mullo_epi32(a, b)) }
        fn to_f32(a: I) -> F { both!(_mm256_cvtepi32_ps(a)) }
        fn round(a: F) -> I { both!(_mm256_cvtps_epi32(a)) }
        fn widen(bytes: [u8; 16]) -> I {
            let [low, high] = transmute::<[u8; 16], [i64; 2]>(bytes);
            let halves = [_mm_cvtsi64_si128(low), _mm_cvtsi64_si128(high)];
            both!(_mm256_cvtepu8_epi32(halves))
        }
        fn narrow(a: I) -> [u8; 16] {
            let words = _mm256_packs_epi32(a[0], a[1]);
            let high = _mm256_extracti128_si256::<1>(words);
            let bytes = _mm_packus_epi16(_mm256_castsi256_si128(words), high);
            transmute::<__m128i, _>(_mm_shuffle_epi32::<0b11_01_10_00>(bytes))
        }
        fn widen_words(bytes: [u8; 32]) -> I {
            let halves = transmute::<[u8; 32], [__m128i; 2]>(bytes);
            both!(_mm256_cvtepu8_epi16(halves))
        }
        fn dot_words(sum: I, a: I, b: I) -> I {
            let products = both!(_mm256_madd_epi16(a, b));
            both!(_mm256_add_epi32(sum, products))
        }
        fn wide_dot(sum: __m256i, a: I, b: I) -> __m256i {
            let odd_a = [_mm256_srli_epi64::<32>(a[0]), _mm256_srli_epi64::<32>(a[1])];
            let odd_b = [_mm256_srli_epi64::<32>(b[0]), _mm256_srli_epi64::<32>(b[1])];
            let (even, odd) = (both!(_mm256_mul_epi32(a, b)), both!(_mm256_mul_epi32(odd_a, odd_b)));
            let [low, high] = both!(_mm256_add_epi64(even, odd));
            _mm256_add_epi64(sum, _mm256_add_epi64(low, high))
        }
        fn wide_join(low: __m256i, high: __m256i) -> __m256i {
            _mm256_add_epi64(low, _mm256_slli_epi64::<32>(high))
        }
        fn wide_total(sum: __m256i) -> i64 {
            let two = _mm_add_epi64(_mm256_castsi256_si128(sum), _mm256_extracti128_si256::<1>(sum));
            _mm_cvtsi128_si64(_mm_add_epi64(two, _mm_unpackhi_epi64(two, two)))
        }

        fn fsplat(x: f32) -> F { [_mm256_set1_ps(x); 2] }
        fn fadd(a: F, b: F) -> F { both!(_mm256_add_ps(a, b)) }
        fn fmul(a: F, b: F) -> F { both!(_mm256_mul_ps(a, b)) }
        fn fdiv(a: F, b: F) -> F { both!(_mm256_div_ps(a, b)) }
        fn fma(a: F, b: F, c: F) -> F { both!(_mm256_fmadd_ps(a, b, c)) }
        fn fmin(a: F, b: F) -> F { both!(_mm256_min_ps(a, b)) }
        fn fmax(a: F, b: F) -> F { both!(_mm256_max_ps(a, b)) }

        // One broadcast serves both halves. The lanes come out as codes 0, 8, 1, 9, and so on.
        fn nibbles(codes: u64) -> F {
            let codes = _mm256_set1_epi64x(codes.cast_signed());
            let low = _mm256_setr_epi32(0, 0, 4, 4, 8, 8, 12, 12);
            let high = _mm256_setr_epi32(16, 16, 20, 20, 24, 24, 28, 28);
            [fields!(codes, low, 15), fields!(codes, high, 15)]
        }
        fn order_nibbles(a: F) -> F {
            let even = _mm256_shuffle_ps::<0b10_00_10_00>(a[0], a[1]);
            let odd = _mm256_shuffle_ps::<0b11_01_11_01>(a[0], a[1]);
            let (mixed, from) = ([even, odd], [_mm256_setr_epi32(0, 1, 4, 5, 2, 3, 6, 7); 2]);
            both!(_mm256_permutevar8x32_ps(mixed, from))
        }
        fn crumbs(codes: u32) -> F {
            let codes = _mm256_set1_epi32(codes.cast_signed());
            let low = _mm256_setr_epi32(0, 2, 4, 6, 8, 10, 12, 14);
            let high = _mm256_setr_epi32(16, 18, 20, 22, 24, 26, 28, 30);
            [fields!(codes, low, 3), fields!(codes, high, 3)]
        }
    }
}
