use super::Avx512Vnni;
use crate::isa::x86::scalar_methods;
use crate::simd::{Simd, intrinsic_methods};
use std::arch::x86_64::*;
use std::mem::{transmute, transmute_copy};

/// One bit for each of the first `len` bytes of a register.
#[inline(always)]
fn byte_mask(len: usize) -> u64 {
    if len < 64 { (1 << len) - 1 } else { u64::MAX }
}

// SAFETY: `I`, `F` and `Wide` are single 64-byte registers.
unsafe impl Simd for Avx512Vnni {
    type I = __m512i;
    type F = __m512;
    type Wide = __m512i;
    type Pair = __m128d;

    const RESIDENT: usize = 16;

    #[inline(always)]
    fn enter<R>(self, f: impl FnOnce() -> R) -> R {
        self.with_features(f)
    }

    scalar_methods!();

    intrinsic_methods! {
        fn splat(x: i32) -> __m512i { _mm512_set1_epi32(x) }
        fn add(a: __m512i, b: __m512i) -> __m512i { _mm512_add_epi32(a, b) }
        fn sub(a: __m512i, b: __m512i) -> __m512i { _mm512_sub_epi32(a, b) }
        fn mul(a: __m512i, b: __m512i) -> __m512i { _mm512_mullo_epi32(a, b) }
        fn to_f32(a: __m512i) -> __m512 { _mm512_cvtepi32_ps(a) }
        fn round(a: __m512) -> __m512i { _mm512_cvtps_epi32(a) }
        fn widen(bytes: [u8; 16]) -> __m512i {
            _mm512_cvtepu8_epi32(transmute::<[u8; 16], __m128i>(bytes))
        }
        fn narrow(a: __m512i) -> [u8; 16] { transmute::<__m128i, _>(_mm512_cvtepi32_epi8(a)) }
        fn widen_words(bytes: [u8; 32]) -> __m512i {
            _mm512_cvtepu8_epi16(transmute::<[u8; 32], __m256i>(bytes))
        }
        fn dot_words(sum: __m512i, a: __m512i, b: __m512i) -> __m512i {
            _mm512_dpwssd_epi32(sum, a, b)
        }
        fn wide_dot(sum: __m512i, a: __m512i, b: __m512i) -> __m512i {
            let odd = _mm512_mul_epi32(_mm512_srli_epi64::<32>(a), _mm512_srli_epi64::<32>(b));
            _mm512_add_epi64(sum, _mm512_add_epi64(_mm512_mul_epi32(a, b), odd))
        }
        fn wide_join(low: __m512i, high: __m512i) -> __m512i {
            _mm512_add_epi64(low, _mm512_slli_epi64::<32>(high))
        }
        fn wide_total(sum: __m512i) -> i64 { _mm512_reduce_add_epi64(sum) }

        fn fsplat(x: f32) -> __m512 { _mm512_set1_ps(x) }
        fn fadd(a: __m512, b: __m512) -> __m512 { _mm512_add_ps(a, b) }
        fn fmul(a: __m512, b: __m512) -> __m512 { _mm512_mul_ps(a, b) }
        fn fdiv(a: __m512, b: __m512) -> __m512 { _mm512_div_ps(a, b) }
        fn fma(a: __m512, b: __m512, c: __m512) -> __m512 { _mm512_fmadd_ps(a, b, c) }
        fn fmin(a: __m512, b: __m512) -> __m512 { _mm512_min_ps(a, b) }
        fn fmax(a: __m512, b: __m512) -> __m512 { _mm512_max_ps(a, b) }

        // `vpermps` looks up the low four bits of each lane, which masks and converts at once.
        // The lanes come out as codes 0, 8, 1, 9, and so on.
        fn nibbles(codes: u64) -> __m512 {
            let shifts = _mm512_setr_epi32(0, 0, 4, 4, 8, 8, 12, 12, 16, 16, 20, 20, 24, 24, 28, 28);
            let values = _mm512_setr_ps(
                0., 1., 2., 3., 4., 5., 6., 7., 8., 9., 10., 11., 12., 13., 14., 15.,
            );
            let codes = _mm512_srlv_epi32(_mm512_set1_epi64(codes.cast_signed()), shifts);
            _mm512_permutexvar_ps(codes, values)
        }
        fn order_nibbles(a: __m512) -> __m512 {
            let from = _mm512_setr_epi32(0, 2, 4, 6, 8, 10, 12, 14, 1, 3, 5, 7, 9, 11, 13, 15);
            _mm512_permutexvar_ps(from, a)
        }
        fn crumbs(codes: u32) -> __m512 {
            let shifts = _mm512_setr_epi32(0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30);
            let codes = _mm512_srlv_epi32(_mm512_set1_epi32(codes.cast_signed()), shifts);
            _mm512_permutevar_ps(_mm512_setr4_ps(0., 1., 2., 3.), codes)
        }
    }

    #[inline(always)]
    fn padded<const N: usize>(self, bytes: &[u8]) -> [u8; N] {
        const { assert!(N <= 64) };
        if bytes.is_empty() {
            // An empty slice may point at an unmapped page, where even a masked load is slow.
            return [0; N];
        }
        // SAFETY: `self` proves AVX-512BW. The mask keeps the load inside `bytes`, and the result
        // takes N of the register's 64 bytes.
        unsafe {
            transmute_copy(&_mm512_maskz_loadu_epi8(byte_mask(bytes.len()), bytes.as_ptr().cast()))
        }
    }

    #[inline(always)]
    fn store_prefix<const N: usize>(self, out: &mut [u8], bytes: [u8; N]) {
        const { assert!(N == 16 || N == 64) };
        let (mask, to) = (byte_mask(out.len()), out.as_mut_ptr().cast());
        // SAFETY: `self` proves AVX-512BW and VL. The mask keeps the store inside `out`, and each
        // arm reads the N bytes that `bytes` has.
        unsafe {
            if N == 16 {
                _mm_mask_storeu_epi8(to, mask as u16, transmute_copy(&bytes));
            } else {
                _mm512_mask_storeu_epi8(to, mask, transmute_copy(&bytes));
            }
        }
    }
}
