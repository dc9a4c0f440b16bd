use super::Arm;
use crate::enter::Trampolines;
use crate::simd::{DotOps, PLAIN_NAN, RowOps, Simd, intrinsic_methods};
use abft_core::row::crc32c;
use std::arch::aarch64::*;
use std::arch::asm;
use std::mem::transmute;

type I = [int32x4_t; 4];
type F = [float32x4_t; 4];
type Wide = [int64x2_t; 2];
type Pair = float32x2_t;

/// Applies an intrinsic to the four quarters of its arguments.
macro_rules! each {
    ($op:ident($($arg:ident),*)) => {
        [$op($($arg[0]),*), $op($($arg[1]),*), $op($($arg[2]),*), $op($($arg[3]),*)]
    };
}

/// Four fields of `$width` bits in `$codes`, from field `$first` on, each in the low bits of a lane.
macro_rules! fields {
    ($codes:expr, $width:literal, $first:literal) => {{
        let shifts = const { [$first, $first + 1, $first + 2, $first + 3] };
        let shifts = vmulq_n_s32(transmute::<[i32; 4], int32x4_t>(shifts), -$width);
        vshlq_s32(vdupq_n_s32($codes as i32), shifts)
    }};
}

/// Defines a function of one register that is written in assembly.
macro_rules! assembly {
    ($name:ident($from:ty) -> $to:ty, $($line:literal),*) => {
        #[inline(always)]
        fn $name(a: $from) -> $to {
            let result;
            // SAFETY: every AArch64 CPU has these instructions, which touch only these registers.
            unsafe {
                asm!($($line,)* lateout(vreg) result, in(vreg) a,
                    options(pure, nomem, nostack));
            }
            result
        }
    };
}
assembly!(mirror(int32x4_t) -> int32x4_t,
    "rev64 {0:v}.4s, {1:v}.4s", "ext {0:v}.16b, {0:v}.16b, {0:v}.16b, #8");
assembly!(from_halves(uint16x4_t) -> float32x4_t, "fcvtl {0:v}.4s, {1:v}.4h");
assembly!(to_halves(float32x4_t) -> uint16x4_t, "fcvtn {0:v}.4h, {1:v}.4s");

/// Adds up each of four vectors with `$add`, and then with its pairwise form.
macro_rules! totals {
    ($a:ident, $add:ident, $pairwise:ident) => {{
        let mut sums = $a[0];
        for i in 0..4 {
            sums[i] = $add($add($a[i][0], $a[i][1]), $add($a[i][2], $a[i][3]));
        }
        $pairwise($pairwise(sums[0], sums[1]), $pairwise(sums[2], sums[3]))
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

// SAFETY: `I` and `F` are four 16-byte registers, the low lanes first. `Short` is two.
unsafe impl<const EXTENSION: u8> Simd for Arm<EXTENSION> {
    type I = I;
    type F = F;
    type Short = [float32x4_t; 2];
    type Base = Self;

    const RESIDENT: usize = 4;

    #[inline(always)]
    fn base(self) -> Self {
        self
    }

    #[inline(always)]
    fn enter<T: Trampolines, R>(self, f: impl FnOnce() -> R) -> R {
        T::baseline(f)
    }

    intrinsic_methods! {
        fn splat(x: i32) -> I { [vdupq_n_s32(x); 4] }
        fn add(a: I, b: I) -> I { each!(vaddq_s32(a, b)) }
        fn sub(a: I, b: I) -> I { each!(vsubq_s32(a, b)) }
        fn max(a: I, b: I) -> I { each!(vmaxq_s32(a, b)) }
        fn max_unsigned(a: I, b: I) -> I {
            let (a, b) = (each!(vreinterpretq_u32_s32(a)), each!(vreinterpretq_u32_s32(b)));
            transmute::<[uint32x4_t; 4], I>(each!(vmaxq_u32(a, b)))
        }
        fn and(a: I, b: I) -> I { each!(vandq_s32(a, b)) }
        fn xor(a: I, b: I) -> I { each!(veorq_s32(a, b)) }
        fn or(a: I, b: I) -> I { each!(vorrq_s32(a, b)) }
        fn is_zero(a: I) -> bool {
            let any = vorrq_s32(vorrq_s32(a[0], a[1]), vorrq_s32(a[2], a[3]));
            vmaxvq_u32(vreinterpretq_u32_s32(any)) == 0
        }
        fn mirror_bytes(a: I) -> I {
            let bytes = each!(vreinterpretq_u8_s32(a));
            transmute::<[uint8x16_t; 4], I>(each!(vrev32q_u8(bytes)))
        }
        fn to_f32(a: I) -> F { each!(vcvtq_f32_s32(a)) }
        fn round(a: F) -> I { each!(vcvtnq_s32_f32(a)) }
        fn widen(bytes: [u8; 16]) -> I {
            let bytes = transmute::<[u8; 16], uint8x16_t>(bytes);
            let (low, high) = (vmovl_u8(vget_low_u8(bytes)), vmovl_high_u8(bytes));
            let (a, b) = (vmovl_u16(vget_low_u16(low)), vmovl_high_u16(low));
            let (c, d) = (vmovl_u16(vget_low_u16(high)), vmovl_high_u16(high));
            transmute::<[uint32x4_t; 4], I>([a, b, c, d])
        }
        fn to_bytes(a: [I; 4], offset: i16) -> I {
            let (mut bytes, offset) = (a[0], vdupq_n_s16(offset));
            for i in 0..4 {
                let low = vqaddq_s16(vqmovn_high_s32(vqmovn_s32(a[i][0]), a[i][1]), offset);
                let high = vqaddq_s16(vqmovn_high_s32(vqmovn_s32(a[i][2]), a[i][3]), offset);
                bytes[i] = vreinterpretq_s32_u8(vqmovun_high_s16(vqmovun_s16(low), high));
            }
            bytes
        }

        fn fsplat(x: f32) -> F { [vdupq_n_f32(x); 4] }
        fn fadd(a: F, b: F) -> F { each!(vaddq_f32(a, b)) }
        fn fsub(a: F, b: F) -> F { each!(vsubq_f32(a, b)) }
        fn fmul(a: F, b: F) -> F { each!(vmulq_f32(a, b)) }
        fn fsqrt(a: F) -> F { each!(vsqrtq_f32(a)) }
        fn if_less(a: F, b: F, yes: F, no: F) -> F {
            let less = each!(vcltq_f32(a, b));
            each!(vbslq_f32(less, yes, no))
        }
        fn exchange(a: F, distance: usize) -> F {
            let [first, second, third, fourth] = a;
            match distance {
                1 => each!(vrev64q_f32(a)),
                2 => [vextq_f32::<2>(first, first), vextq_f32::<2>(second, second),
                    vextq_f32::<2>(third, third), vextq_f32::<2>(fourth, fourth)],
                4 => [second, first, fourth, third],
                _ => [third, fourth, first, second],
            }
        }
        fn fdiv(a: F, b: F) -> F { each!(vdivq_f32(a, b)) }
        fn fma(a: F, b: F, c: F) -> F { each!(vfmaq_f32(c, a, b)) }
        fn fmin(a: F, b: F) -> F { each!(vminq_f32(a, b)) }
        fn fmax(a: F, b: F) -> F { each!(vmaxnmq_f32(a, b)) }
        fn ftotals(a: [F; 4]) -> [f32; 4] {
            transmute::<float32x4_t, _>(totals!(a, vaddq_f32, vpaddq_f32))
        }
        fn half_values(bits: [u16; 16]) -> F {
            let quarters = transmute::<[u16; 16], [uint16x4_t; 4]>(bits);
            each!(from_halves(quarters))
        }
        fn bfloat_values(bits: [u16; 16]) -> F {
            let [a, b, c, d] = transmute::<[u16; 16], [uint16x4_t; 4]>(bits);
            let high = [vshll_n_u16::<16>(a), vshll_n_u16::<16>(b), vshll_n_u16::<16>(c), vshll_n_u16::<16>(d)];
            transmute::<[uint32x4_t; 4], F>(high)
        }

        fn fabs(a: F) -> F { each!(vabsq_f32(a)) }
        fn plain_nans(a: F) -> F {
            let (numbers, nan) = (each!(vceqq_f32(a, a)), [vdupq_n_f32(PLAIN_NAN); 4]);
            each!(vbslq_f32(numbers, a, nan))
        }
        fn columns(rows: [[f32; 4]; 16]) -> [F; 4] {
            let rows = transmute::<[[f32; 4]; 16], [F; 4]>(rows);
            let mut columns = rows;
            for q in 0..4 {
                let [a, b, c, d] = rows[q];
                let [a, b, c, d] = [vzip1q_f32(a, c), vzip1q_f32(b, d), vzip2q_f32(a, c), vzip2q_f32(b, d)];
                (columns[0][q], columns[1][q]) = (vzip1q_f32(a, b), vzip2q_f32(a, b));
                (columns[2][q], columns[3][q]) = (vzip1q_f32(c, d), vzip2q_f32(c, d));
            }
            columns
        }
    }

    #[inline(always)]
    fn mirror(self, a: I) -> I {
        each!(mirror(a))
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

// SAFETY: `Wide` is two 16-byte registers.
unsafe impl<const EXTENSION: u8> DotOps for Arm<EXTENSION> {
    type Wide = Wide;

    intrinsic_methods! {
        fn mul(a: I, b: I) -> I { each!(vmulq_s32(a, b)) }
        fn totals(a: [I; 4]) -> [i32; 4] { transmute::<int32x4_t, _>(totals!(a, vaddq_s32, vpaddq_s32)) }
        fn max_bytes(a: I, b: I) -> I {
            let (a, b) = (each!(vreinterpretq_u8_s32(a)), each!(vreinterpretq_u8_s32(b)));
            transmute::<[uint8x16_t; 4], I>(each!(vmaxq_u8(a, b)))
        }
        fn widen_signed_words(bytes: [u8; 32]) -> I {
            let quarters = transmute::<[u8; 32], [int8x8_t; 4]>(bytes);
            transmute::<[int16x8_t; 4], I>(each!(vmovl_s8(quarters)))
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
    }

    #[inline(always)]
    fn wide_dot_mirrored(self, sum: Wide, a: [I; 2], b: [I; 2]) -> Wide {
        self.wide_dot(sum, a[1], b[1])
    }
}

impl<const EXTENSION: u8> RowOps for Arm<EXTENSION> {
    type Pair = Pair;

    intrinsic_methods! {
        fn nibbles(codes: u64) -> I {
            let high = codes >> 32;
            [fields!(codes, 4, 0), fields!(codes, 4, 4), fields!(high, 4, 0), fields!(high, 4, 4)]
        }
        fn crumbs(codes: u32) -> I {
            [fields!(codes, 2, 0), fields!(codes, 2, 4), fields!(codes, 2, 8), fields!(codes, 2, 12)]
        }
        fn to_halves(a: F) -> [u16; 16] { transmute::<[uint16x4_t; 4], _>(each!(to_halves(a))) }

        fn pair(lanes: [f32; 2]) -> Pair { transmute::<[f32; 2], Pair>(lanes) }
        fn half_pair(bits: u32) -> Pair {
            vget_low_f32(from_halves(vreinterpret_u16_u32(vdup_n_u32(bits))))
        }
        fn count_pair(x: i32) -> Pair { vset_lane_f32::<0>(x as f32, vdup_n_f32(1.0)) }
        fn pair_lanes(a: Pair) -> [f32; 2] { transmute::<Pair, _>(a) }
        fn pair_mul(a: Pair, b: Pair) -> Pair { vmul_f32(a, b) }
        fn pair_mul_add(a: Pair, b: Pair, c: Pair) -> Pair { vfma_f32(c, a, b) }
    }
}
