//! Vectors of two 256-bit registers: Haswell, Zen and later.

use super::vectors::{X86, narrow_methods, pair_methods, transposing_sum};
use crate::enter::{Trampolines, detected};
use crate::simd::{DotOps, PLAIN_NAN, RowOps, Simd, intrinsic_methods};
use std::arch::asm;
use std::arch::x86_64::*;
use std::mem::transmute;

/// Proof of AVX2, and with `VNNI` of the 256-bit `vpdpbusd`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Ymm<const VNNI: bool> {
    /// Whether the CPU has AVX-VNNI. One with AVX-512 VNNI alone wants the same instruction in its
    /// EVEX encoding.
    vex: bool,
}

impl<const VNNI: bool> Ymm<VNNI> {
    pub(crate) fn detect() -> Option<Self> {
        let vex = is_x86_feature_detected!("avxvnni");
        let evex = is_x86_feature_detected!("avx512vnni") && is_x86_feature_detected!("avx512vl");
        (detected::avx2() && (!VNNI || vex || evex)).then_some(Self { vex })
    }
}

impl Ymm<false> {
    /// Adds the two words of each lane of `words` to `sum`, and takes no register for a constant.
    #[inline(always)]
    pub(super) fn add_word_pairs(self, sum: I, words: I) -> I {
        // SAFETY: `self` proves AVX2.
        unsafe { [add_word_pairs(sum[0], words[0]), add_word_pairs(sum[1], words[1])] }
    }
}

impl Ymm<true> {
    pub(super) fn has_vex(self) -> bool {
        self.vex
    }

    /// Adds to each lane of `sum` the dot product of its four u8 in `a` and its four i8 in `b`.
    ///
    /// # Safety
    /// `VEX` must equal [`Self::has_vex`].
    #[inline(always)]
    pub(super) unsafe fn dot_bytes<const VEX: bool>(self, sum: I, a: I, b: I) -> I {
        // SAFETY: `self` proves AVX2, and the instruction in this encoding.
        unsafe { [dpbusd::<VEX>(sum[0], a[0], b[0]), dpbusd::<VEX>(sum[1], a[1], b[1])] }
    }
}

/// As assembly, the two encodings get the same code around them, on the same sixteen registers.
///
/// # Safety
/// The CPU must have the instruction in this encoding.
#[inline]
#[target_feature(enable = "avx2")]
unsafe fn dpbusd<const VEX: bool>(mut sum: __m256i, a: __m256i, b: __m256i) -> __m256i {
    macro_rules! encoded {
        ($prefix:literal) => {
            // SAFETY: the CPU has this encoding, and it touches only these registers.
            unsafe {
                asm!(concat!($prefix, " vpdpbusd {}, {}, {}"), inout(ymm_reg) sum, in(ymm_reg) a,
                    in(ymm_reg) b, options(pure, nomem, nostack, preserves_flags))
            }
        };
    }
    if VEX {
        encoded!("{{vex}}")
    } else {
        encoded!("{{evex}}")
    }
    sum
}

/// The products of the even lanes. Given the intrinsic and a factor that stays the same in a loop, the
/// compiler picks several times as many instructions.
#[inline]
#[target_feature(enable = "avx2")]
fn multiply_even(a: __m256i, b: __m256i) -> __m256i {
    let products;
    // SAFETY: the function has AVX2, and the instruction touches only these registers.
    unsafe {
        asm!("vpmuldq {}, {}, {}", lateout(ymm_reg) products, in(ymm_reg) a, in(ymm_reg) b,
            options(pure, nomem, nostack, preserves_flags));
    }
    products
}

#[inline]
#[target_feature(enable = "avx2")]
fn mirror(a: __m256i) -> __m256i {
    let mirrored;
    // SAFETY: the function has AVX2, and the instruction touches only these registers.
    unsafe {
        asm!("vpshufd {}, {}, 0x1b", lateout(ymm_reg) mirrored, in(ymm_reg) a,
            options(pure, nomem, nostack, preserves_flags));
    }
    mirrored
}

#[inline]
#[target_feature(enable = "avx2")]
fn or_in_place(mut a: __m256i, b: __m256i) -> __m256i {
    // SAFETY: the function has AVX2, and the instruction touches only these registers.
    unsafe {
        asm!("vpor {0}, {0}, {1}", inout(ymm_reg) a, in(ymm_reg) b,
            options(nomem, nostack, preserves_flags));
    }
    a
}

/// The assembly is not `pure`, so it keeps its place. Otherwise the compiler loads the next operand
/// too early, and spills a sum to make room for it.
#[inline]
#[target_feature(enable = "avx2,fma")]
fn fma_in_order(a: __m256, b: __m256, mut sum: __m256) -> __m256 {
    // SAFETY: the function has FMA, and the instruction touches only these registers.
    unsafe {
        asm!("vfmadd231ps {}, {}, {}", inout(ymm_reg) sum, in(ymm_reg) a, in(ymm_reg) b,
            options(nomem, nostack, preserves_flags));
    }
    sum
}

#[inline]
#[target_feature(enable = "avx2")]
fn in_order(mut a: __m256i) -> __m256i {
    // SAFETY: there is no instruction.
    unsafe { asm!("/* {} */", inout(ymm_reg) a, options(nomem, nostack, preserves_flags)) };
    a
}

#[inline]
#[target_feature(enable = "avx2")]
fn add_word_pairs(mut sum: __m256i, words: __m256i) -> __m256i {
    // SAFETY: both types are 32 bytes of plain data.
    const ONES: &__m256i = &unsafe { transmute::<[i16; 16], __m256i>([1; 16]) };
    // SAFETY: the function has AVX2, and the instructions touch only these registers and `ONES`.
    unsafe {
        asm!("vpmaddwd {words}, {words}, [{ones}]", "vpaddd {sum}, {sum}, {words}",
            sum = inout(ymm_reg) sum, words = inout(ymm_reg) words => _, ones = in(reg) ONES,
            options(readonly, nostack, preserves_flags));
    }
    sum
}

type I = [__m256i; 2];
type F = [__m256; 2];

/// Applies an intrinsic to both halves of its arguments.
macro_rules! both {
    ($op:ident$(::<$n:literal>)?($($arg:ident),*)) => {
        [$op$(::<$n>)?($($arg[0]),*), $op$(::<$n>)?($($arg[1]),*)]
    };
}

/// Applies an intrinsic to the two halves of each of four vectors.
macro_rules! halved {
    ($op:ident($a:ident)) => {
        [
            $op($a[0][0], $a[0][1]),
            $op($a[1][0], $a[1][1]),
            $op($a[2][0], $a[2][1]),
            $op($a[3][0], $a[3][1]),
        ]
    };
}

// SAFETY: `I` and `F` are two 32-byte registers, the low lanes first. `Short` is one.
unsafe impl<const VNNI: bool> Simd for Ymm<VNNI> {
    type I = I;
    type F = F;
    type Short = __m256;
    type Base = Ymm<false>;

    const IS_BASE: bool = !VNNI;
    const RESIDENT: usize = 4;

    #[inline(always)]
    fn base(self) -> Ymm<false> {
        Ymm { vex: self.vex }
    }

    #[inline(always)]
    fn enter<T: Trampolines, R>(self, f: impl FnOnce() -> R) -> R {
        // SAFETY: only `detect` makes a token, and it found each of these features.
        unsafe { T::avx2(f) }
    }

    /// A copy through memory would stall the load that follows it.
    #[inline(always)]
    fn padded_floats(self, values: &[f32]) -> F {
        // An empty slice may point at an unmapped page, where even a masked load is slow.
        if values.is_empty() {
            return self.fsplat(0.0);
        }
        let (len, at) = (self.splat(values.len().min(16) as i32), values.as_ptr());
        let lanes = self.load(&[0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15]);
        let halves = [at, if values.len() > 8 { at.wrapping_add(8) } else { at }];
        // SAFETY: `self` proves AVX2, and the masks keep the loads inside `values`.
        unsafe {
            let masks = both!(_mm256_cmpgt_epi32(len, lanes));
            both!(_mm256_maskload_ps(halves, masks))
        }
    }

    narrow_methods!();

    intrinsic_methods! {
        fn splat(x: i32) -> I { [_mm256_set1_epi32(x); 2] }
        fn add(a: I, b: I) -> I { both!(_mm256_add_epi32(a, b)) }
        fn sub(a: I, b: I) -> I { both!(_mm256_sub_epi32(a, b)) }
        fn max(a: I, b: I) -> I { both!(_mm256_max_epi32(a, b)) }
        fn max_unsigned(a: I, b: I) -> I { both!(_mm256_max_epu32(a, b)) }
        fn and(a: I, b: I) -> I { both!(_mm256_and_si256(a, b)) }
        fn xor(a: I, b: I) -> I { both!(_mm256_xor_si256(a, b)) }
        fn or(a: I, b: I) -> I { both!(_mm256_or_si256(a, b)) }
        fn is_zero(a: I) -> bool {
            let any = _mm256_or_si256(a[0], a[1]);
            _mm256_testz_si256(any, any) != 0
        }
        fn to_f32(a: I) -> F { both!(_mm256_cvtepi32_ps(a)) }
        fn round(a: F) -> I { both!(_mm256_cvtps_epi32(a)) }
        fn mirror(a: I) -> I { both!(mirror(a)) }
        fn mirror_bytes(a: I) -> I {
            let from = _mm_setr_epi8(3, 2, 1, 0, 7, 6, 5, 4, 11, 10, 9, 8, 15, 14, 13, 12);
            let from = [_mm256_broadcastsi128_si256(from); 2];
            both!(_mm256_shuffle_epi8(a, from))
        }

        fn widen(bytes: [u8; 16]) -> I {
            let [low, high] = transmute::<[u8; 16], [i64; 2]>(bytes);
            let halves = [_mm_cvtsi64_si128(low), _mm_cvtsi64_si128(high)];
            both!(_mm256_cvtepu8_epi32(halves))
        }
        // Packing works within 128 bits, which leaves groups of four bytes out of order.
        fn to_bytes(a: [I; 4], offset: i16) -> I {
            let (words, offset) = (halved!(_mm256_packs_epi32(a)), [_mm256_set1_epi16(offset); 2]);
            let (even, odd) = ([words[0], words[2]], [words[1], words[3]]);
            let even = both!(_mm256_adds_epi16(even, offset));
            let odd = both!(_mm256_adds_epi16(odd, offset));
            let bytes = both!(_mm256_packus_epi16(even, odd));
            let from = [_mm256_setr_epi32(0, 4, 1, 5, 2, 6, 3, 7); 2];
            both!(_mm256_permutevar8x32_epi32(bytes, from))
        }

        fn fsplat(x: f32) -> F { [_mm256_set1_ps(x); 2] }
        fn fadd(a: F, b: F) -> F { both!(_mm256_add_ps(a, b)) }
        fn fsub(a: F, b: F) -> F { both!(_mm256_sub_ps(a, b)) }
        fn fmul(a: F, b: F) -> F { both!(_mm256_mul_ps(a, b)) }
        fn fsqrt(a: F) -> F { both!(_mm256_sqrt_ps(a)) }
        fn if_less(a: F, b: F, yes: F, no: F) -> F {
            let less = [_mm256_cmp_ps::<_CMP_LT_OQ>(a[0], b[0]), _mm256_cmp_ps::<_CMP_LT_OQ>(a[1], b[1])];
            both!(_mm256_blendv_ps(no, yes, less))
        }
        fn exchange(a: F, distance: usize) -> F {
            match distance {
                1 => both!(_mm256_permute_ps::<0b10_11_00_01>(a)),
                2 => both!(_mm256_permute_ps::<0b01_00_11_10>(a)),
                4 => both!(_mm256_permute2f128_ps::<1>(a, a)),
                _ => [a[1], a[0]],
            }
        }
        fn fdiv(a: F, b: F) -> F { both!(_mm256_div_ps(a, b)) }
        fn fma(a: F, b: F, c: F) -> F { both!(_mm256_fmadd_ps(a, b, c)) }
        fn short_fma_in_order(a: __m256, b: __m256, sum: __m256) -> __m256 { fma_in_order(a, b, sum) }
        fn fmin(a: F, b: F) -> F { both!(_mm256_min_ps(a, b)) }
        fn fmax(a: F, b: F) -> F { both!(_mm256_max_ps(a, b)) }
        fn ftotals(a: [F; 4]) -> [f32; 4] {
            let two = transposing_sum!(
                halved!(_mm256_add_ps(a)), _mm256_add_ps, _mm256_unpacklo_ps _mm256_unpackhi_ps,
                _mm256_shuffle_ps::<0b01_00_01_00>, _mm256_shuffle_ps::<0b11_10_11_10>
            );
            let one = _mm_add_ps(_mm256_castps256_ps128(two), _mm256_extractf128_ps::<1>(two));
            transmute::<__m128, _>(one)
        }
        fn half_values(bits: [u16; 16]) -> F {
            let halves = transmute::<[u16; 16], [__m128i; 2]>(bits);
            both!(_mm256_cvtph_ps(halves))
        }
        fn bfloat_values(bits: [u16; 16]) -> F {
            let halves = transmute::<[u16; 16], [__m128i; 2]>(bits);
            let low = both!(_mm256_cvtepu16_epi32(halves));
            transmute::<I, F>(both!(_mm256_slli_epi32::<16>(low)))
        }

        fn fabs(a: F) -> F {
            let sign = [_mm256_set1_ps(-0.0); 2];
            both!(_mm256_andnot_ps(sign, a))
        }
        fn plain_nans(a: F) -> F {
            let found = [_mm256_cmp_ps::<_CMP_UNORD_Q>(a[0], a[0]), _mm256_cmp_ps::<_CMP_UNORD_Q>(a[1], a[1])];
            let nan = [_mm256_set1_ps(PLAIN_NAN); 2];
            both!(_mm256_blendv_ps(a, nan, found))
        }
        fn columns(rows: [[f32; 4]; 16]) -> [F; 4] {
            let rows = transmute::<[[f32; 4]; 16], [[__m128; 8]; 2]>(rows);
            let mut halves = [[_mm256_setzero_ps(); 4]; 2];
            for (a, rows) in halves.iter_mut().zip(&rows) {
                for i in 0..4 {
                    a[i] = _mm256_set_m128(rows[i + 4], rows[i]);
                }
                *a = super::vectors::transpose_fours!(*a, _mm256_unpacklo_ps _mm256_unpackhi_ps);
            }
            let [low, high] = halves;
            [[low[0], high[0]], [low[1], high[1]], [low[2], high[2]], [low[3], high[3]]]
        }
    }
}

// SAFETY: `Wide` is one 32-byte register.
unsafe impl<const VNNI: bool> DotOps for Ymm<VNNI> {
    type Wide = __m256i;
    const HALF_SUMS: bool = true;

    intrinsic_methods! {
        fn mul(a: I, b: I) -> I { both!(_mm256_mullo_epi32(a, b)) }
        fn totals(a: [I; 4]) -> [i32; 4] {
            let two = transposing_sum!(
                halved!(_mm256_add_epi32(a)), _mm256_add_epi32,
                _mm256_unpacklo_epi32 _mm256_unpackhi_epi32,
                _mm256_unpacklo_epi64, _mm256_unpackhi_epi64
            );
            let one = _mm_add_epi32(_mm256_castsi256_si128(two), _mm256_extracti128_si256::<1>(two));
            transmute::<__m128i, _>(one)
        }
        fn max_bytes(a: I, b: I) -> I { both!(_mm256_max_epu8(a, b)) }
        fn widen_words(bytes: [u8; 32]) -> I {
            let halves = transmute::<[u8; 32], [__m128i; 2]>(bytes);
            both!(_mm256_cvtepu8_epi16(halves))
        }
        fn widen_signed_words(bytes: [u8; 32]) -> I {
            let halves = transmute::<[u8; 32], [__m128i; 2]>(bytes);
            both!(_mm256_cvtepi8_epi16(halves))
        }
        fn dot_words(sum: I, a: I, b: I) -> I {
            let products = both!(_mm256_madd_epi16(a, b));
            both!(_mm256_add_epi32(sum, products))
        }
        fn dense_dot_words(sum: I, a: I, b: I) -> I {
            let [low, high] = both!(_mm256_madd_epi16(a, b));
            [_mm256_add_epi32(sum[0], _mm256_add_epi32(low, high)), sum[1]]
        }

        fn wide_dot_mirrored(sum: __m256i, a: [I; 2], b: [I; 2]) -> __m256i {
            let ([a, odd_a], [b, odd_b]) = (a, b);
            let (even, odd) = (both!(_mm256_mul_epi32(a, b)), both!(_mm256_mul_epi32(odd_a, odd_b)));
            let [low, high] = both!(_mm256_add_epi64(even, odd));
            _mm256_add_epi64(sum, _mm256_add_epi64(low, high))
        }
        fn wide_dot(sum: __m256i, a: I, b: I) -> __m256i {
            let (c, d) = (both!(_mm256_srli_epi64::<32>(a)), both!(_mm256_srli_epi64::<32>(b)));
            let (even, odd) = (both!(multiply_even(a, b)), both!(multiply_even(c, d)));
            let halves = both!(_mm256_add_epi64(even, odd));
            _mm256_add_epi64(sum, _mm256_add_epi64(halves[0], halves[1]))
        }
        fn wide_add_dense(sum: __m256i, dense: I, factor: i32) -> __m256i {
            let (lanes, factor) = ([dense[0], _mm256_srli_epi64::<32>(dense[0])], [_mm256_set1_epi32(factor); 2]);
            let [even, odd] = both!(multiply_even(lanes, factor));
            _mm256_add_epi64(sum, _mm256_add_epi64(even, odd))
        }
        fn wide_join(low: __m256i, high: __m256i) -> __m256i {
            _mm256_add_epi64(low, _mm256_slli_epi64::<32>(high))
        }
        fn wide_total(sum: __m256i) -> i64 {
            let two = _mm_add_epi64(_mm256_castsi256_si128(sum), _mm256_extracti128_si256::<1>(sum));
            _mm_cvtsi128_si64(_mm_add_epi64(two, _mm_unpackhi_epi64(two, two)))
        }
    }
}

impl<const VNNI: bool> RowOps for Ymm<VNNI> {
    type Pair = __m128;

    intrinsic_methods! {
        fn byte_pattern() -> I {
            let places = [_mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7), _mm256_setr_epi32(8, 9, 10, 11, 12, 13, 14, 15)];
            let zeros = [_mm256_set1_epi32(!0xff); 2];
            let from = both!(_mm256_or_si256(places, zeros));
            both!(mirror(from))
        }
        fn widen_mirrored(bytes: [u8; 16], pattern: I) -> I {
            let bytes = [_mm256_broadcastsi128_si256(transmute::<[u8; 16], __m128i>(bytes)); 2];
            both!(_mm256_shuffle_epi8(bytes, pattern))
        }

        // Without the assembly, the compiler puts off all of these to the end of a row, and spills.
        fn collect(so_far: I, bits: I) -> I {
            [or_in_place(so_far[0], _mm256_or_si256(bits[0], bits[1])), so_far[1]]
        }

        // The even codes come first, and then the odd ones, which need no mask.
        fn nibbles(codes: u64) -> I {
            let bytes = _mm256_cvtepu8_epi32(_mm_cvtsi64_si128(codes.cast_signed()));
            [bytes, _mm256_srli_epi32::<4>(bytes)]
        }
        fn nibble_values(a: I) -> F {
            let codes = [_mm256_and_si256(a[0], _mm256_set1_epi32(15)), a[1]];
            both!(_mm256_cvtepi32_ps(codes))
        }
        fn order_nibbles(a: F) -> F {
            let (low, high) = (_mm256_unpacklo_ps(a[0], a[1]), _mm256_unpackhi_ps(a[0], a[1]));
            [_mm256_permute2f128_ps::<0x20>(low, high), _mm256_permute2f128_ps::<0x31>(low, high)]
        }
        // Each lane shifts its own code down, so these come out in the mirrored order.
        fn nibble_pattern() -> I { [mirror(_mm256_setr_epi32(0, 4, 8, 12, 16, 20, 24, 28)); 2] }
        fn twin_nibble_values(codes: &[u8; 8], pattern: I) -> F {
            let halves = [0, 1].map(|half| i32::from_le_bytes(codes.as_chunks().0[half]));
            let (halves, mask) = (both!(_mm256_set1_epi32(halves)), [_mm256_set1_epi32(15); 2]);
            let shifted = both!(_mm256_srlv_epi32(halves, pattern));
            let codes = both!(_mm256_and_si256(shifted, mask));
            both!(_mm256_cvtepi32_ps(codes))
        }
        fn crumbs(codes: u32) -> I {
            let codes = [_mm256_set1_epi32(codes.cast_signed()); 2];
            let low = _mm256_setr_epi32(0, 2, 4, 6, 8, 10, 12, 14);
            let shifts = [low, _mm256_setr_epi32(16, 18, 20, 22, 24, 26, 28, 30)];
            both!(_mm256_srlv_epi32(codes, shifts))
        }
        // `vpermilps` looks up the low two bits of each lane, which masks and converts at once.
        fn crumb_values(a: I) -> F {
            let values = [_mm256_setr_ps(0., 1., 2., 3., 0., 1., 2., 3.); 2];
            both!(_mm256_permutevar_ps(values, a))
        }
        fn to_halves(a: F) -> [u16; 16] {
            transmute::<[__m128i; 2], _>(both!(_mm256_cvtps_ph::<0>(a)))
        }
    }

    pair_methods!();
}

impl<const VNNI: bool> X86 for Ymm<VNNI> {
    intrinsic_methods! {
        fn in_order(a: I) -> I { both!(in_order(a)) }
        fn splat_words(x: i16) -> I { [_mm256_set1_epi16(x); 2] }
        fn splat_four_words(x: i64) -> I { [_mm256_set1_epi64x(x); 2] }
        fn add_words(a: I, b: I) -> I { both!(_mm256_add_epi16(a, b)) }
        fn multiply_bytes(a: I, b: I) -> I { both!(_mm256_maddubs_epi16(a, b)) }
        fn odd_lanes(a: I) -> I { both!(_mm256_srli_epi64::<32>(a)) }
        fn greater_words(a: I, b: I) -> u32 {
            let [low, high] = both!(_mm256_cmpgt_epi16(a, b));
            let bytes = _mm256_permute4x64_epi64::<0b11_01_10_00>(_mm256_packs_epi16(low, high));
            _mm256_movemask_epi8(bytes).cast_unsigned()
        }
        fn add_neighbours(a: I, b: I) -> I {
            let mixed = [_mm256_hadd_epi32(a[0], a[1]), _mm256_hadd_epi32(b[0], b[1])];
            both!(_mm256_permute4x64_epi64::<0b11_01_10_00>(mixed))
        }
    }
}
