//! Two exact tiles on one packing.
//!
//! `vpmaddubsw` saturates the sum of two products at 16 bits. With activations of at most 128 that
//! sum lies in -32768..=32512, so a block of such activations takes [`Bytes`]. Any other block is
//! widened once, and takes [`Words`].

use super::Avx2;
use crate::Backend;
use crate::buffer::{Line, scratch};
use crate::gemm::Activations;
use crate::gemm::layout::Layout;
use crate::gemm::stage::{self, Form, Staged};
use crate::gemm::tile::{Microkernel, Tile, run_shape};
use crate::isa::Isa;
use crate::simd::Simd;
use std::arch::x86_64::*;

/// Up to 4 × 16 on `vpmaddubsw`, `vpmaddwd` by one, and `vpaddd`.
struct Bytes;

impl Microkernel<Avx2> for Bytes {
    #[inline(always)]
    unsafe fn multiply<const ROWS: usize, const PANELS: usize>(
        s: Avx2,
        tile: &Tile<'_>,
    ) -> [[[__m256i; 2]; PANELS]; ROWS] {
        let mut sums = [[s.splat(0); PANELS]; ROWS];
        for step in 0..tile.depth / 4 {
            // SAFETY: `s` proves AVX2. The tile is valid for this shape, so each panel has 64
            // bytes and each row 4 bytes for every step.
            unsafe {
                let ones = _mm256_set1_epi16(1);
                for r in 0..ROWS {
                    let a = tile.row(r).add(4 * step).cast::<i32>().read_unaligned();
                    for v in 0..PANELS {
                        for half in 0..2 {
                            let b = tile.panel(v).add(64 * step + 32 * half);
                            let b = _mm256_loadu_si256(b.cast());
                            let pairs = _mm256_maddubs_epi16(_mm256_set1_epi32(a), b);
                            let sum = &mut sums[r][v][half];
                            *sum = _mm256_add_epi32(*sum, _mm256_madd_epi16(pairs, ones));
                        }
                    }
                }
            }
        }
        sums
    }
}

/// Up to 6 × 8 on `vpmaddwd` and `vpaddd`, with the weights sign-extended as they are loaded.
/// A register holds two partial sums for each of four columns.
struct Words;

impl Words {
    /// The sums of `EIGHTS` × 8 columns of the tile, from column `8·first` on.
    ///
    /// # Safety
    /// As for [`Microkernel::multiply`], on a tile that has these columns.
    #[inline(always)]
    unsafe fn columns<const ROWS: usize, const EIGHTS: usize>(
        s: Avx2,
        tile: &Tile<'_>,
        first: usize,
    ) -> [[__m256i; EIGHTS]; ROWS] {
        let mut sums = [[s.splat(0); EIGHTS]; ROWS];
        // SAFETY: `s` proves AVX2. For every step, each panel has 64 bytes, and each row has four
        // words, since these activations were staged as words.
        unsafe {
            for step in 0..tile.depth / 4 {
                // The second pass over a panel finds it cached, and fetches the next one meanwhile.
                if first == 1 {
                    s.prefetch::<false>(tile.panel(1).wrapping_add(64 * step));
                }
                for e in 0..EIGHTS {
                    let b = tile.panel((first + e) / 2).add(64 * step + 32 * ((first + e) % 2));
                    let b = [
                        _mm256_cvtepi8_epi16(_mm_loadu_si128(b.cast())),
                        _mm256_cvtepi8_epi16(_mm_loadu_si128(b.add(16).cast())),
                    ];
                    for r in 0..ROWS {
                        let a = tile.row(r).add(8 * step).cast::<i64>().read_unaligned();
                        sums[r][e] = s.dot_words(sums[r][e], [_mm256_set1_epi64x(a); 2], b);
                    }
                }
            }
            let mut columns = [[_mm256_setzero_si256(); EIGHTS]; ROWS];
            for r in 0..ROWS {
                for e in 0..EIGHTS {
                    let mixed = _mm256_hadd_epi32(sums[r][e][0], sums[r][e][1]);
                    columns[r][e] = _mm256_permute4x64_epi64::<0b11_01_10_00>(mixed);
                }
            }
            columns
        }
    }
}

impl Microkernel<Avx2> for Words {
    #[inline(always)]
    unsafe fn multiply<const ROWS: usize, const PANELS: usize>(
        s: Avx2,
        tile: &Tile<'_>,
    ) -> [[[__m256i; 2]; PANELS]; ROWS] {
        let mut sums = [[s.splat(0); PANELS]; ROWS];
        // SAFETY: the caller's contract holds, and every column asked for is in the tile.
        unsafe {
            if PANELS == 2 {
                let all = Self::columns::<ROWS, 4>(s, tile, 0);
                for r in 0..ROWS {
                    for v in 0..PANELS {
                        sums[r][v] = [all[r][2 * v], all[r][2 * v + 1]];
                    }
                }
            } else if ROWS <= 2 {
                let all = Self::columns::<ROWS, 2>(s, tile, 0);
                for r in 0..ROWS {
                    sums[r][0] = all[r];
                }
            } else {
                let left = Self::columns::<ROWS, 1>(s, tile, 0);
                let right = Self::columns::<ROWS, 1>(s, tile, 1);
                for r in 0..ROWS {
                    sums[r][0] = [left[r][0], right[r][0]];
                }
            }
        }
        sums
    }
}

#[inline(always)]
fn cannot_saturate(a: &Activations<'_>) -> bool {
    for r in 0..a.m {
        let mut largest = 0;
        for &byte in a.row(r) {
            largest = largest.max(byte ^ a.flip());
        }
        if largest > 128 {
            return false;
        }
    }
    true
}

impl Isa for Avx2 {
    const LAYOUT: Layout = Layout::QUADS;

    fn backend(self) -> Backend {
        Backend::Avx2
    }

    #[inline(always)]
    fn stage<'a>(self, a: &Activations<'a>, lines: &'a mut Vec<Line>) -> Staged<'a> {
        if cannot_saturate(a) {
            return stage::bytes(self, a, lines, 4);
        }
        let stride = stage::stride_for(2 * a.k) / 2;
        let words = scratch::<u16>(lines, a.m * stride);
        for r in 0..a.m {
            let (row, padding) = words[r * stride..].split_at_mut(a.k);
            for (word, &byte) in row.iter_mut().zip(a.row(r)) {
                *word = (byte ^ a.flip()).into();
            }
            padding[..3].fill(0);
        }
        let data = bytemuck::cast_slice(words);
        Staged { data, stride: 2 * stride, tile_rows: 6, form: Form::Words }
    }

    #[inline(always)]
    unsafe fn tile(self, tile: &Tile<'_>, rows: usize, panels: usize) -> usize {
        // SAFETY: the caller's contract is the macro's, and each form goes to its microkernel.
        unsafe {
            match (tile.form, rows, panels) {
                (Form::Words, 1, 2..) => run_shape!(self, Words, tile, rows in [1] x 2),
                (Form::Words, ..) => run_shape!(self, Words, tile, rows in [1, 2, 3, 4, 5, 6] x 1),
                (_, 1, 4..) => run_shape!(self, Bytes, tile, rows in [1] x 4),
                _ => run_shape!(self, Bytes, tile, rows in [1, 2, 3, 4] x 1),
            }
        }
    }
}
