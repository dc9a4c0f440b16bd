//! Vectors of one 512-bit register: Skylake Xeons, Zen 4 and later.

use super::vectors::{X86, narrow_methods, pair_methods, transposing_sum};
use crate::enter::{Trampolines, detected};
use crate::simd::{DotOps, PLAIN_NAN, RowOps, Simd, intrinsic_methods};
use std::arch::asm;
use std::arch::x86_64::*;
use std::mem::{transmute, transmute_copy};

/// Proof of AVX-512 F, BW, DQ and VL, and with `VNNI` of that too.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Zmm<const VNNI: bool>(());

impl<const VNNI: bool> Zmm<VNNI> {
    pub(crate) fn detect() -> Option<Self> {
        (detected::avx512() && (!VNNI || detected::vnni())).then_some(Self(()))
    }
}

impl Zmm<true> {
    /// Adds to each lane of `sum` the dot product of its four u8 in `a` and its four i8 in `b`.
    #[inline(always)]
    pub(super) fn dot_bytes(self, sum: I, a: I, b: I) -> I {
        // SAFETY: `self` proves the instruction.
        unsafe { _mm512_dpbusd_epi32(sum, a, b) }
    }
}

/// The products of the even lanes. Given the intrinsic and a factor that stays the same in a loop, the
/// compiler picks several times as many instructions.
#[inline]
#[target_feature(enable = "avx512f")]
fn multiply_even(a: I, b: I) -> I {
    let products;
    // SAFETY: the function has AVX-512F, and the instruction touches only these registers.
    unsafe {
        asm!("vpmuldq {}, {}, {}", lateout(zmm_reg) products, in(zmm_reg) a, in(zmm_reg) b,
            options(pure, nomem, nostack, preserves_flags));
    }
    products
}

#[inline]
#[target_feature(enable = "avx512f")]
fn mirror(a: I) -> I {
    let mirrored;
    // SAFETY: the function has AVX-512F, and the instruction touches only these registers.
    unsafe {
        asm!("vpshufd {}, {}, 0x1b", lateout(zmm_reg) mirrored, in(zmm_reg) a,
            options(pure, nomem, nostack, preserves_flags));
    }
    mirrored
}

/// One bit for each of the first `len` bytes of a register.
#[inline(always)]
fn byte_mask(len: usize) -> u64 {
    if len < 64 { (1 << len) - 1 } else { u64::MAX }
}

#[inline]
#[target_feature(enable = "avx512f")]
fn in_order(mut a: I) -> I {
    // SAFETY: there is no instruction.
    unsafe { asm!("/* {} */", inout(zmm_reg) a, options(nomem, nostack, preserves_flags)) };
    a
}

type I = __m512i;
type F = __m512;

// SAFETY: `I`, `F` and `Short` are single 64-byte registers.
unsafe impl<const VNNI: bool> Simd for Zmm<VNNI> {
    type I = I;
    type F = F;
    type Short = F;
    type Base = Zmm<false>;

    const IS_BASE: bool = !VNNI;
    const RESIDENT: usize = 16;

    #[inline(always)]
    fn base(self) -> Zmm<false> {
        Zmm(())
    }

    #[inline(always)]
    fn enter<T: Trampolines, R>(self, f: impl FnOnce() -> R) -> R {
        // SAFETY: only `detect` makes a token, and it found each of these features.
        unsafe { if const { VNNI } { T::vnni(f) } else { T::avx512(f) } }
    }

    narrow_methods!();

    intrinsic_methods! {
        fn splat(x: i32) -> I { _mm512_set1_epi32(x) }
        fn add(a: I, b: I) -> I { _mm512_add_epi32(a, b) }
        fn sub(a: I, b: I) -> I { _mm512_sub_epi32(a, b) }
        fn max(a: I, b: I) -> I { _mm512_max_epi32(a, b) }
        fn max_unsigned(a: I, b: I) -> I { _mm512_max_epu32(a, b) }
        fn and(a: I, b: I) -> I { _mm512_and_si512(a, b) }
        fn xor(a: I, b: I) -> I { _mm512_xor_si512(a, b) }
        fn or(a: I, b: I) -> I { _mm512_or_si512(a, b) }
        fn is_zero(a: I) -> bool { _mm512_test_epi32_mask(a, a) == 0 }
        fn to_f32(a: I) -> F { _mm512_cvtepi32_ps(a) }
        fn round(a: F) -> I { _mm512_cvtps_epi32(a) }
        fn mirror(a: I) -> I { mirror(a) }
        fn mirror_bytes(a: I) -> I {
            let from = _mm_setr_epi8(3, 2, 1, 0, 7, 6, 5, 4, 11, 10, 9, 8, 15, 14, 13, 12);
            _mm512_shuffle_epi8(a, _mm512_broadcast_i32x4(from))
        }

        fn widen(bytes: [u8; 16]) -> I { _mm512_cvtepu8_epi32(transmute::<[u8; 16], __m128i>(bytes)) }
        // Packing works within 128 bits, which leaves groups of four bytes out of order.
        fn to_bytes(a: [I; 4], offset: i16) -> I {
            let offset = _mm512_set1_epi16(offset);
            let low = _mm512_adds_epi16(_mm512_packs_epi32(a[0], a[1]), offset);
            let high = _mm512_adds_epi16(_mm512_packs_epi32(a[2], a[3]), offset);
            let from = _mm512_setr_epi32(0, 4, 8, 12, 1, 5, 9, 13, 2, 6, 10, 14, 3, 7, 11, 15);
            _mm512_permutexvar_epi32(from, _mm512_packus_epi16(low, high))
        }

        fn fsplat(x: f32) -> F { _mm512_set1_ps(x) }
        fn fadd(a: F, b: F) -> F { _mm512_add_ps(a, b) }
        fn fsub(a: F, b: F) -> F { _mm512_sub_ps(a, b) }
        fn fmul(a: F, b: F) -> F { _mm512_mul_ps(a, b) }
        fn fsqrt(a: F) -> F { _mm512_sqrt_ps(a) }
        fn if_less(a: F, b: F, yes: F, no: F) -> F {
            _mm512_mask_blend_ps(_mm512_cmp_ps_mask::<_CMP_LT_OQ>(a, b), no, yes)
        }
        fn exchange(a: F, distance: usize) -> F {
            match distance {
                1 => _mm512_permute_ps::<0b10_11_00_01>(a),
                2 => _mm512_permute_ps::<0b01_00_11_10>(a),
                4 => _mm512_shuffle_f32x4::<0b10_11_00_01>(a, a),
                _ => _mm512_shuffle_f32x4::<0b01_00_11_10>(a, a),
            }
        }
        fn fdiv(a: F, b: F) -> F { _mm512_div_ps(a, b) }
        fn fma(a: F, b: F, c: F) -> F { _mm512_fmadd_ps(a, b, c) }
        fn fmin(a: F, b: F) -> F { _mm512_min_ps(a, b) }
        fn fmax(a: F, b: F) -> F { _mm512_max_ps(a, b) }
        fn ftotals(a: [F; 4]) -> [f32; 4] {
            let four = transposing_sum!(
                a, _mm512_add_ps, _mm512_unpacklo_ps _mm512_unpackhi_ps,
                _mm512_shuffle_ps::<0b01_00_01_00>, _mm512_shuffle_ps::<0b11_10_11_10>
            );
            let two = _mm256_add_ps(_mm512_castps512_ps256(four), _mm512_extractf32x8_ps::<1>(four));
            let one = _mm_add_ps(_mm256_castps256_ps128(two), _mm256_extractf128_ps::<1>(two));
            transmute::<__m128, _>(one)
        }
        fn half_values(bits: [u16; 16]) -> F { _mm512_cvtph_ps(transmute::<[u16; 16], __m256i>(bits)) }
        fn bfloat_values(bits: [u16; 16]) -> F {
            let low = _mm512_cvtepu16_epi32(transmute::<[u16; 16], __m256i>(bits));
            _mm512_castsi512_ps(_mm512_slli_epi32::<16>(low))
        }

        fn fabs(a: F) -> F { _mm512_abs_ps(a) }
        fn plain_nans(a: F) -> F {
            _mm512_mask_mov_ps(a, _mm512_cmp_ps_mask::<_CMP_UNORD_Q>(a, a), _mm512_set1_ps(PLAIN_NAN))
        }
        fn columns(rows: [[f32; 4]; 16]) -> [F; 4] {
            let (rows, mut a) = (transmute::<[[f32; 4]; 16], [__m128; 16]>(rows), [_mm512_setzero_ps(); 4]);
            for i in 0..4 {
                let low = _mm512_insertf32x4::<1>(_mm512_castps128_ps512(rows[i]), rows[i + 4]);
                a[i] = _mm512_insertf32x4::<3>(_mm512_insertf32x4::<2>(low, rows[i + 8]), rows[i + 12]);
            }
            super::vectors::transpose_fours!(a, _mm512_unpacklo_ps _mm512_unpackhi_ps)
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
    fn store_prefix(self, out: &mut [u8], a: I) {
        // SAFETY: `self` proves AVX-512BW. The mask keeps the store inside `out`.
        unsafe { _mm512_mask_storeu_epi8(out.as_mut_ptr().cast(), byte_mask(out.len()), a) }
    }

    #[inline(always)]
    fn starts_with(self, a: I, prefix: &[u8]) -> bool {
        let stored = self.load_bytes(&self.padded(prefix));
        // SAFETY: `self` proves AVX-512BW.
        unsafe { _mm512_mask_cmpneq_epi8_mask(byte_mask(prefix.len()), a, stored) == 0 }
    }
}

// SAFETY: `Wide` is one 64-byte register.
unsafe impl<const VNNI: bool> DotOps for Zmm<VNNI> {
    type Wide = I;

    intrinsic_methods! {
        fn mul(a: I, b: I) -> I { _mm512_mullo_epi32(a, b) }
        fn totals(a: [I; 4]) -> [i32; 4] {
            let four = transposing_sum!(
                a, _mm512_add_epi32, _mm512_unpacklo_epi32 _mm512_unpackhi_epi32,
                _mm512_unpacklo_epi64, _mm512_unpackhi_epi64
            );
            let high = _mm512_extracti64x4_epi64::<1>(four);
            let two = _mm256_add_epi32(_mm512_castsi512_si256(four), high);
            let one = _mm_add_epi32(_mm256_castsi256_si128(two), _mm256_extracti128_si256::<1>(two));
            transmute::<__m128i, _>(one)
        }
        fn max_bytes(a: I, b: I) -> I { _mm512_max_epu8(a, b) }
        fn widen_words(bytes: [u8; 32]) -> I {
            _mm512_cvtepu8_epi16(transmute::<[u8; 32], __m256i>(bytes))
        }
        fn widen_signed_words(bytes: [u8; 32]) -> I {
            _mm512_cvtepi8_epi16(transmute::<[u8; 32], __m256i>(bytes))
        }
        fn dot_words(sum: I, a: I, b: I) -> I {
            if const { VNNI } {
                _mm512_dpwssd_epi32(sum, a, b)
            } else {
                _mm512_add_epi32(sum, _mm512_madd_epi16(a, b))
            }
        }

        fn wide_dot_mirrored(sum: I, a: [I; 2], b: [I; 2]) -> I {
            let (even, odd) = (_mm512_mul_epi32(a[0], b[0]), _mm512_mul_epi32(a[1], b[1]));
            _mm512_add_epi64(sum, _mm512_add_epi64(even, odd))
        }
        fn wide_dot(sum: I, a: I, b: I) -> I {
            let odd = multiply_even(_mm512_srli_epi64::<32>(a), _mm512_srli_epi64::<32>(b));
            _mm512_add_epi64(sum, _mm512_add_epi64(multiply_even(a, b), odd))
        }
        fn wide_join(low: I, high: I) -> I { _mm512_add_epi64(low, _mm512_slli_epi64::<32>(high)) }
        fn wide_total(sum: I) -> i64 { _mm512_reduce_add_epi64(sum) }
    }
}

impl<const VNNI: bool> RowOps for Zmm<VNNI> {
    type Pair = __m128;

    intrinsic_methods! {
        fn byte_pattern() -> I {
            let places = _mm512_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15);
            mirror(_mm512_or_si512(places, _mm512_set1_epi32(!0xff)))
        }
        fn widen_mirrored(bytes: [u8; 16], pattern: I) -> I {
            _mm512_shuffle_epi8(_mm512_broadcast_i32x4(transmute::<[u8; 16], __m128i>(bytes)), pattern)
        }

        // The lanes come out as codes 0, 8, 1, 9, and so on.
        fn nibbles(codes: u64) -> I {
            let shifts = _mm512_setr_epi32(0, 0, 4, 4, 8, 8, 12, 12, 16, 16, 20, 20, 24, 24, 28, 28);
            _mm512_srlv_epi32(_mm512_set1_epi64(codes.cast_signed()), shifts)
        }
        // `vpermps` looks up the low four bits of each lane, which masks and converts at once.
        fn nibble_values(a: I) -> F {
            let values = _mm512_setr_ps(
                0., 1., 2., 3., 4., 5., 6., 7., 8., 9., 10., 11., 12., 13., 14., 15.,
            );
            _mm512_permutexvar_ps(a, values)
        }
        fn order_nibbles(a: F) -> F {
            let from = _mm512_setr_epi32(0, 2, 4, 6, 8, 10, 12, 14, 1, 3, 5, 7, 9, 11, 13, 15);
            _mm512_permutexvar_ps(from, a)
        }
        // Mirrored shifts move each code by two lanes: they come out as 1, 9, 0, 8, and so on.
        fn nibble_pattern() -> I {
            mirror(_mm512_setr_epi32(0, 0, 4, 4, 8, 8, 12, 12, 16, 16, 20, 20, 24, 24, 28, 28))
        }
        fn twin_nibble_values(codes: &[u8; 8], pattern: I) -> F {
            let fields = _mm512_srlv_epi32(_mm512_set1_epi64(i64::from_le_bytes(*codes)), pattern);
            _mm512_cvtepi32_ps(_mm512_and_si512(fields, _mm512_set1_epi32(15)))
        }
        fn order_twin_nibbles(a: F) -> F {
            let from = _mm512_setr_epi32(4, 6, 0, 2, 12, 14, 8, 10, 5, 7, 1, 3, 13, 15, 9, 11);
            _mm512_permutexvar_ps(from, a)
        }
        fn crumbs(codes: u32) -> I {
            let shifts = _mm512_setr_epi32(0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30);
            _mm512_srlv_epi32(_mm512_set1_epi32(codes.cast_signed()), shifts)
        }
        fn crumb_values(a: I) -> F { _mm512_permutevar_ps(_mm512_setr4_ps(0., 1., 2., 3.), a) }
        fn to_halves(a: F) -> [u16; 16] { transmute::<__m256i, _>(_mm512_cvtps_ph::<0>(a)) }
    }

    pair_methods!();
}

impl<const VNNI: bool> X86 for Zmm<VNNI> {
    intrinsic_methods! {
        fn in_order(a: I) -> I { in_order(a) }
        fn splat_words(x: i16) -> I { _mm512_set1_epi16(x) }
        fn splat_four_words(x: i64) -> I { _mm512_set1_epi64(x) }
        fn add_words(a: I, b: I) -> I { _mm512_add_epi16(a, b) }
        fn multiply_bytes(a: I, b: I) -> I { _mm512_maddubs_epi16(a, b) }
        fn odd_lanes(a: I) -> I { _mm512_srli_epi64::<32>(a) }
        fn greater_words(a: I, b: I) -> u32 { _mm512_cmpgt_epi16_mask(a, b) }
        fn add_neighbours(a: I, b: I) -> I {
            let even = _mm512_setr_epi32(0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30);
            let odd = _mm512_add_epi32(even, _mm512_set1_epi32(1));
            let (even, odd) = (_mm512_permutex2var_epi32(a, even, b), _mm512_permutex2var_epi32(a, odd, b));
            _mm512_add_epi32(even, odd)
        }
    }
}
