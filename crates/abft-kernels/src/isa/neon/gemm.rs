//! Three exact tiles.
//!
//! Before the matrix extension, AArch64 cannot multiply unsigned by signed bytes. So the first two
//! tiles store `b + 128`, and use `Σ a·b = Σ a·(b + 128) − 128·Σ a`.

use super::{Neon, NeonDotprod, NeonI8mm, stage};
use crate::simd::Simd;
use crate::tile::layout::Layout;
use crate::tile::stage::{Activations, Factor, Staged, Staging};
use crate::tile::{Isa, Microkernel, Tile, run_shape};
use std::arch::aarch64::*;
use std::arch::asm;

const UNSIGNED: Layout = Layout { flip: 0x80, ..Layout::QUADS };

/// The four activations of row `r` for a step, in every lane. After the last step comes the row's
/// `−128·Σ a`.
///
/// # Safety
/// The tile must have the row, staged by [`stage::corrected`], and at least `step` steps.
#[inline(always)]
unsafe fn quad(tile: &Tile, r: usize, step: usize) -> int32x4_t {
    // SAFETY: the staged row has four bytes for each step, and four after the last.
    unsafe { vdupq_n_s32(tile.row(r).add(4 * step).cast::<i32>().read_unaligned()) }
}

/// Up to 2 × 16 on `umull` and `uadalp`. A register holds two partial sums for each of two columns.
impl Microkernel<Neon> for Neon {
    #[inline(always)]
    unsafe fn multiply<const ROWS: usize, const PANELS: usize>(
        s: Neon,
        tile: &Tile,
    ) -> [[[int32x4_t; 4]; PANELS]; ROWS] {
        let (mut sums, steps) = ([[s.splat(0); PANELS]; ROWS], tile.depth / 4);
        // SAFETY: the tile is valid for this shape, so each panel has 64 bytes for every step, and
        // each row has what `quad` reads.
        unsafe {
            let mut partial = [[[[vdupq_n_u32(0); 2]; 4]; PANELS]; ROWS];
            for step in 0..steps {
                for v in 0..PANELS {
                    for q in 0..4 {
                        // Halves are loaded apart. The compiler would split a whole vector by `ext`.
                        for half in 0..2 {
                            let b = vld1_u8(tile.panel(v).add(64 * step + 16 * q + 8 * half));
                            for r in 0..ROWS {
                                let a = vget_low_u8(vreinterpretq_u8_s32(quad(tile, r, step)));
                                let sum = &mut partial[r][v][q][half];
                                *sum = vpadalq_u16(*sum, vmull_u8(a, b));
                            }
                        }
                    }
                }
            }
            for r in 0..ROWS {
                for v in 0..PANELS {
                    for q in 0..4 {
                        let [low, high] = partial[r][v][q];
                        let sum = vreinterpretq_s32_u32(vpaddq_u32(low, high));
                        sums[r][v][q] = vaddq_s32(sum, quad(tile, r, steps));
                    }
                }
            }
        }
        sums
    }
}

impl Isa for Neon {
    const LAYOUT: Layout = UNSIGNED;

    #[inline(always)]
    fn stage<'a>(self, a: &Activations<'a>, _: Factor, scratch: &'a mut Staging) -> Staged<'a> {
        stage::corrected(self, a, &mut scratch.lines, 2)
    }

    #[inline(always)]
    unsafe fn tile(self, tile: &Tile, rows: usize, panels: usize) -> usize {
        // SAFETY: the tile is valid for `rows` × `panels`, and no shape below is larger.
        unsafe {
            match (rows, panels) {
                (1, 2..) => run_shape!(self, Self, tile, rows in [1] x 2 of panels),
                _ => run_shape!(self, Self, tile, rows in [1, 2] x 1 of panels),
            }
        }
    }
}

impl NeonDotprod {
    /// Adds to each lane of `sum` the dot product of its four bytes in `b` with lane `LANE` of `a`.
    #[inline(always)]
    fn dot<const LANE: usize>(self, mut sum: int32x4_t, b: uint8x16_t, a: int32x4_t) -> int32x4_t {
        // SAFETY: `self` proves the instruction, which touches only these registers.
        unsafe {
            asm!(".arch_extension dotprod", "udot {0:v}.4s, {1:v}.16b, {2:v}.4b[{3}]",
                inout(vreg) sum, in(vreg) b, in(vreg) a, const LANE,
                options(nomem, nostack, preserves_flags));
        }
        sum
    }
}

/// Up to 4 × 16 on `udot`. One load of a row serves four steps.
impl Microkernel<NeonDotprod> for NeonDotprod {
    #[inline(always)]
    unsafe fn multiply<const ROWS: usize, const PANELS: usize>(
        s: NeonDotprod,
        tile: &Tile,
    ) -> [[[int32x4_t; 4]; PANELS]; ROWS] {
        let (mut sums, steps) = ([[s.splat(0); PANELS]; ROWS], tile.depth / 4);
        // SAFETY: the tile is valid for this shape, so each panel has 64 bytes and each row 4 bytes
        // for every step, and each row has what `quad` reads.
        unsafe {
            let mut a = [vdupq_n_s32(0); ROWS];
            macro_rules! step {
                ($step:expr, $lane:literal) => {
                    for v in 0..PANELS {
                        for q in 0..4 {
                            let b = vld1q_u8(tile.panel(v).add(64 * ($step + $lane) + 16 * q));
                            for r in 0..ROWS {
                                sums[r][v][q] = s.dot::<$lane>(sums[r][v][q], b, a[r]);
                            }
                        }
                    }
                };
            }
            for r in 0..ROWS {
                sums[r] = [[quad(tile, r, steps); 4]; PANELS];
            }
            for four in 0..steps / 4 {
                for r in 0..ROWS {
                    a[r] = vreinterpretq_s32_u8(vld1q_u8(tile.row(r).add(16 * four)));
                }
                step!(4 * four, 0);
                step!(4 * four, 1);
                step!(4 * four, 2);
                step!(4 * four, 3);
            }
            for step in steps / 4 * 4..steps {
                for r in 0..ROWS {
                    a[r] = quad(tile, r, step);
                }
                step!(step, 0);
            }
        }
        sums
    }
}

impl Isa for NeonDotprod {
    const LAYOUT: Layout = UNSIGNED;

    #[inline(always)]
    fn stage<'a>(self, a: &Activations<'a>, _: Factor, scratch: &'a mut Staging) -> Staged<'a> {
        stage::corrected(self, a, &mut scratch.lines, 4)
    }

    #[inline(always)]
    unsafe fn tile(self, tile: &Tile, rows: usize, panels: usize) -> usize {
        // SAFETY: the tile is valid for `rows` × `panels`, and no shape below is larger.
        unsafe {
            match (rows, panels) {
                (1, 4..) => run_shape!(self, Self, tile, rows in [1] x 4 of panels),
                (2, 2..) => run_shape!(self, Self, tile, rows in [2] x 2 of panels),
                _ => run_shape!(self, Self, tile, rows in [1, 2, 3, 4] x 1 of panels),
            }
        }
    }
}

impl NeonI8mm {
    /// Adds to the 2 × 2 matrix `sum` the product of two rows and two columns of eight bytes.
    #[inline(always)]
    fn product(self, mut sum: int64x2_t, a: uint8x16_t, b: uint8x16_t) -> int64x2_t {
        // SAFETY: `self` proves the instruction, which touches only these registers.
        unsafe {
            asm!(".arch_extension i8mm", "usmmla {0:v}.4s, {1:v}.16b, {2:v}.16b",
                inout(vreg) sum, in(vreg) a, in(vreg) b, options(nomem, nostack, preserves_flags));
        }
        sum
    }
}

/// Up to 6 × 16 on `usmmla`. A register holds two columns of one row, then of the next. The row
/// that completes an odd height may hold anything, since its sums are dropped.
impl Microkernel<NeonI8mm> for NeonI8mm {
    #[inline(always)]
    unsafe fn multiply<const ROWS: usize, const PANELS: usize>(
        s: NeonI8mm,
        tile: &Tile,
    ) -> [[[int32x4_t; 4]; PANELS]; ROWS] {
        let (mut sums, steps) = ([[s.splat(0); PANELS]; ROWS], tile.depth / 8);
        // SAFETY: the tile is valid for this shape, so each panel has 128 bytes for every step, and
        // 64 for a last half step. It starts on an even row, and each pair of rows has 16 bytes for
        // every step and one more.
        unsafe {
            // Only the first half of the rows is used, one for each pair.
            let mut squares = [[[vdupq_n_s64(0); 8]; PANELS]; ROWS];
            let mut a = [vdupq_n_u8(0); ROWS];
            macro_rules! step {
                ($step:expr, |$at:ident, $two:ident| $b:expr) => {
                    for pair in 0..ROWS.div_ceil(2) {
                        a[pair] = vld1q_u8(tile.row(2 * pair).add(16 * $step));
                    }
                    for v in 0..PANELS {
                        for $two in 0..8 {
                            let $at = tile.panel(v).add(128 * $step);
                            let b = $b;
                            for pair in 0..ROWS.div_ceil(2) {
                                let square = &mut squares[pair][v][$two];
                                *square = s.product(*square, a[pair], b);
                            }
                        }
                    }
                };
            }
            for step in 0..steps {
                step!(step, |at, two| vld1q_u8(at.add(16 * two)));
            }
            if !tile.depth.is_multiple_of(8) {
                step!(steps, |at, two| {
                    vreinterpretq_u8_u64(vmovl_u32(vreinterpret_u32_u8(vld1_u8(at.add(8 * two)))))
                });
            }
            for r in 0..ROWS {
                for v in 0..PANELS {
                    for q in 0..4 {
                        let (left, right) =
                            (squares[r / 2][v][2 * q], squares[r / 2][v][2 * q + 1]);
                        let row = if r % 2 == 0 {
                            vzip1q_s64(left, right)
                        } else {
                            vzip2q_s64(left, right)
                        };
                        sums[r][v][q] = vreinterpretq_s32_s64(row);
                    }
                }
            }
        }
        sums
    }
}

impl Isa for NeonI8mm {
    const LAYOUT: Layout = Layout { group: 8, ..Layout::QUADS };

    #[inline(always)]
    fn stage<'a>(self, a: &Activations<'a>, _: Factor, scratch: &'a mut Staging) -> Staged<'a> {
        stage::pairs(self, a, &mut scratch.lines, 6)
    }

    /// Only the last tile may be odd.
    #[inline(always)]
    fn tile_rows(left: usize, most: usize) -> usize {
        if left == most + 1 || left == most + 2 { most - 2 } else { left.min(most) }
    }

    #[inline(always)]
    unsafe fn tile(self, tile: &Tile, rows: usize, panels: usize) -> usize {
        // SAFETY: the tile is valid for `rows` × `panels`, and no shape below is larger.
        unsafe {
            match (rows, panels) {
                (1 | 2, 2..) => run_shape!(self, Self, tile, rows in [1, 2] x 2 of panels),
                _ => run_shape!(self, Self, tile, rows in [1, 2, 3, 4, 5, 6] x 1 of panels),
            }
        }
    }
}
