use super::Arm;
use crate::simd::{Simd, intrinsic_methods};
use abft_core::row::crc32c;
use std::arch::aarch64::*;
use std::arch::asm;
use std::mem::transmute;

type I = [int32x4_t; 4];
type F = [float32x4_t; 4];
type Wide = [int64x2_t; 2];
type Pair = float64x2_t;

/// Applies an intrinsic to the four quarters of its arguments.
macro_rules! each {
    ($op:ident($($arg:ident),*)) => {
        [$op($($arg[0]),*), $op($($arg[1]),*), $op($($arg[2]),*), $op($($arg[3]),*)]
    };
}

/// Four fields of `$width` bits in `$codes`, from field `$first` on, as floats.
macro_rules! fields {
    ($codes:expr, $width:literal, $first:literal) => {{
        let shifts = const { [$first, $first + 1, $first + 2, $first + 3] };
        let shifts = vmulq_n_s32(transmute::<[i32; 4], int32x4_t>(shifts), -$width);
        let shifted = vshlq_u32(vdupq_n_u32($codes as u32), shifts);
        vcvtq_f32_u32(vandq_u32(shifted, vdupq_n_u32((1 << $width) - 1)))
    }};
}

/// One step of CRC-32C: `$instruction` where the CPU has it, and else a table.
macro_rules! crc {
    ($s:ident, $instruction:literal, $state:expr, $x:ident) => {{
        let mut state: u32 = $state;
        if $s.has_crc() {
            // SAFETY: the CPU has the instruction, which touches only these registers.
            unsafe {
                asm!(".arch_extension crc", $instruction, s = inout(reg) state, x = in(reg) $x,
                    options(nomem, nostack, preserves_flags));
            }
            state
        } else {
            crc_by_table(state, $x.into(), size_of_val(&$x))
        }
    }};
}

#[cold]
fn crc_by_table(state: u32, x: u64, len: usize) -> u32 {
    crc32c(state, &x.to_le_bytes()[..len])
}

// SAFETY: `I` and `F` are four 16-byte registers, the low lanes first, and `Wide` is two.
unsafe impl<const EXTENSION: u8> Simd for Arm<EXTENSION> {
    type I = I;
    type F = F;
    type Wide = Wide;
    type Pair = Pair;

    const RESIDENT: usize = 4;

    #[inline(never)]
    fn enter<R>(self, f: impl FnOnce() -> R) -> R {
        f()
    }

    intrinsic_methods! {
        fn splat(x: i32) -> I { [vdupq_n_s32(x); 4] }
        fn add(a: I, b: I) -> I { each!(vaddq_s32(a, b)) }
        fn sub(a: I, b: I) -> I { each!(vsubq_s32(a, b)) }
        fn mul(a: I, b: I) -> I { each!(vmulq_s32(a, b)) }
        fn to_f32(a: I) -> F { each!(vcvtq_f32_s32(a)) }
        fn round(a: F) -> I { each!(vcvtnq_s32_f32(a)) }
        fn widen(bytes: [u8; 16]) -> I {
            let bytes = transmute::<[u8; 16], uint8x16_t>(bytes);
            let (low, high) = (vmovl_u8(vget_low_u8(bytes)), vmovl_high_u8(bytes));
            let (a, b) = (vmovl_u16(vget_low_u16(low)), vmovl_high_u16(low));
            let (c, d) = (vmovl_u16(vget_low_u16(high)), vmovl_high_u16(high));
            transmute::<[uint32x4_t; 4], I>([a, b, c, d])
        }
        fn narrow(a: I) -> [u8; 16] {
            let words = each!(vreinterpretq_s16_s32(a));
            let low = vreinterpretq_u8_s16(vuzp1q_s16(words[0], words[1]));
            let high = vreinterpretq_u8_s16(vuzp1q_s16(words[2], words[3]));
            transmute::<uint8x16_t, _>(vuzp1q_u8(low, high))
        }
        fn widen_words(bytes: [u8; 32]) -> I {
            let quarters = transmute::<[u8; 32], [uint8x8_t; 4]>(bytes);
            transmute::<[uint16x8_t; 4], I>(each!(vmovl_u8(quarters)))
        }
        fn dot_words(sum: I, a: I, b: I) -> I {
            let (a, b) = (each!(vreinterpretq_s16_s32(a)), each!(vreinterpretq_s16_s32(b)));
            let (low_a, low_b) = (each!(vget_low_s16(a)), each!(vget_low_s16(b)));
            let sum = each!(vmlal_s16(sum, low_a, low_b));
            each!(vmlal_high_s16(sum, a, b))
        }
        fn wide_dot(sum: Wide, a: I, b: I) -> Wide {
            let [mut low, mut high] = sum;
            for q in 0..4 {
                low = vmlal_s32(low, vget_low_s32(a[q]), vget_low_s32(b[q]));
                high = vmlal_high_s32(high, a[q], b[q]);
            }
            [low, high]
        }
        fn wide_join(low: Wide, high: Wide) -> Wide {
            let high = vshlq_n_s64::<32>(vaddq_s64(high[0], high[1]));
            [vaddq_s64(low[0], high), low[1]]
        }
        fn wide_total(sum: Wide) -> i64 { vaddvq_s64(vaddq_s64(sum[0], sum[1])) }

        fn fsplat(x: f32) -> F { [vdupq_n_f32(x); 4] }
        fn fadd(a: F, b: F) -> F { each!(vaddq_f32(a, b)) }
        fn fmul(a: F, b: F) -> F { each!(vmulq_f32(a, b)) }
        fn fdiv(a: F, b: F) -> F { each!(vdivq_f32(a, b)) }
        fn fma(a: F, b: F, c: F) -> F { each!(vfmaq_f32(c, a, b)) }
        fn fmin(a: F, b: F) -> F { each!(vminq_f32(a, b)) }
        fn fmax(a: F, b: F) -> F { each!(vmaxq_f32(a, b)) }

        fn nibbles(codes: u64) -> F {
            let high = codes >> 32;
            [fields!(codes, 4, 0), fields!(codes, 4, 4), fields!(high, 4, 0), fields!(high, 4, 4)]
        }
        fn crumbs(codes: u32) -> F {
            [fields!(codes, 2, 0), fields!(codes, 2, 4), fields!(codes, 2, 8), fields!(codes, 2, 12)]
        }
        fn halves(bits: u32) -> [f32; 2] {
            let floats: float32x4_t;
            asm!("fcvtl {0:v}.4s, {1:v}.4h", lateout(vreg) floats, in(vreg) vdup_n_u32(bits),
                options(pure, nomem, nostack));
            [vgetq_lane_f32::<0>(floats), vgetq_lane_f32::<1>(floats)]
        }

        fn pair(lanes: [f64; 2]) -> Pair { transmute::<[f64; 2], Pair>(lanes) }
        fn pair_lanes(a: Pair) -> [f64; 2] { transmute::<Pair, _>(a) }
        fn widen_pair(lanes: [f32; 2]) -> Pair {
            vcvt_f64_f32(transmute::<[f32; 2], float32x2_t>(lanes))
        }
        fn pair_mul(a: Pair, b: Pair) -> Pair { vmulq_f64(a, b) }
        fn pair_mul_add(a: Pair, b: Pair, c: Pair) -> Pair { vfmaq_f64(c, a, b) }
    }

    #[inline(always)]
    fn crc64(self, state: u64, x: u64) -> u64 {
        crc!(self, "crc32cx {s:w}, {s:w}, {x:x}", state as u32, x).into()
    }

    #[inline(always)]
    fn crc32(self, state: u32, x: u32) -> u32 {
        crc!(self, "crc32cw {s:w}, {s:w}, {x:w}", state, x)
    }

    #[inline(always)]
    fn crc8(self, state: u32, x: u8) -> u32 {
        crc!(self, "crc32cb {s:w}, {s:w}, {x:w}", state, x)
    }

    #[inline(always)]
    fn prefetch<const FAR: bool>(self, address: *const u8) {
        // SAFETY: every AArch64 CPU has these hints, and they never fault.
        unsafe {
            if FAR {
                asm!("prfm pldl2keep, [{}]", in(reg) address, options(readonly, nostack, preserves_flags));
            } else {
                asm!("prfm pldl1keep, [{}]", in(reg) address, options(readonly, nostack, preserves_flags));
            }
        }
    }
}
