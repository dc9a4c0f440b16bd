//! A tile of up to 6 × 64 on `vpdpbusd`: 24 accumulators, 4 vectors of weights and a broadcast.

use super::Avx512Vnni;
use crate::Backend;
use crate::buffer::Line;
use crate::gemm::Activations;
use crate::gemm::layout::Layout;
use crate::gemm::stage::{self, Staged};
use crate::gemm::tile::{Microkernel, Tile, run_shape};
use crate::isa::Isa;
use crate::simd::Simd;
use std::arch::x86_64::*;

struct Vnni;

impl Microkernel<Avx512Vnni> for Vnni {
    #[inline(always)]
    unsafe fn multiply<const ROWS: usize, const PANELS: usize>(
        s: Avx512Vnni,
        tile: &Tile<'_>,
    ) -> [[__m512i; PANELS]; ROWS] {
        let mut sums = [[s.splat(0); PANELS]; ROWS];
        for step in 0..tile.depth / 4 {
            // SAFETY: `s` proves the instructions. The tile is valid for this shape, so each panel
            // has 64 bytes and each row 4 bytes for every step.
            unsafe {
                let mut b = [s.splat(0); PANELS];
                for v in 0..PANELS {
                    b[v] = _mm512_loadu_si512(tile.panel(v).add(64 * step).cast());
                }
                for r in 0..ROWS {
                    let a = s.splat(tile.row(r).add(4 * step).cast::<i32>().read_unaligned());
                    for v in 0..PANELS {
                        sums[r][v] = _mm512_dpbusd_epi32(sums[r][v], a, b[v]);
                    }
                }
            }
        }
        sums
    }
}

/// One row, which is bound by reading the weights. It takes the panels one after the other, since
/// the hardware prefetches one long stream better than several short ones.
struct Streaming;

impl Microkernel<Avx512Vnni> for Streaming {
    #[inline(always)]
    unsafe fn multiply<const ROWS: usize, const PANELS: usize>(
        s: Avx512Vnni,
        tile: &Tile<'_>,
    ) -> [[__m512i; PANELS]; ROWS] {
        const { assert!(ROWS == 1) };
        const CHAINS: usize = 8;
        let (mut sums, steps) = ([s.splat(0); PANELS], tile.depth / 4);
        for v in 0..PANELS {
            let mut chains = [s.splat(0); CHAINS];
            macro_rules! step {
                ($chain:expr, $step:expr) => {
                    // SAFETY: `s` proves the instructions. The tile is valid for this shape, so
                    // each panel has 64 bytes and the row 4 bytes for every step.
                    unsafe {
                        let a = s.splat(tile.row(0).add(4 * $step).cast::<i32>().read_unaligned());
                        let b = _mm512_loadu_si512(tile.panel(v).add(64 * $step).cast());
                        chains[$chain] = _mm512_dpbusd_epi32(chains[$chain], a, b);
                    }
                };
            }
            for round in 0..steps / CHAINS {
                for chain in 0..CHAINS {
                    step!(chain, CHAINS * round + chain);
                }
            }
            for step in steps / CHAINS * CHAINS..steps {
                step!(0, step);
            }
            for chain in chains {
                sums[v] = s.add(sums[v], chain);
            }
        }
        [sums; ROWS]
    }
}

impl Isa for Avx512Vnni {
    const LAYOUT: Layout = Layout::QUADS;

    fn backend(self) -> Backend {
        Backend::Avx512Vnni
    }

    #[inline(always)]
    fn stage<'a>(self, a: &Activations<'a>, scratch: &'a mut Vec<Line>) -> Staged<'a> {
        stage::bytes(self, a, scratch, 6)
    }

    #[inline(always)]
    unsafe fn tile(self, tile: &Tile<'_>, rows: usize, panels: usize) -> usize {
        // SAFETY: the caller's contract is the macro's.
        unsafe {
            match panels {
                4.. if rows == 1 && tile.depth >= 64 => {
                    run_shape!(self, Streaming, tile, rows in [1] x 4)
                }
                1 if rows == 1 => run_shape!(self, Streaming, tile, rows in [1] x 1),
                1 => run_shape!(self, Vnni, tile, rows in [2, 3, 4, 5, 6] x 1),
                2 | 3 => run_shape!(self, Vnni, tile, rows in [1, 2, 3, 4, 5, 6] x 2),
                _ => run_shape!(self, Vnni, tile, rows in [1, 2, 3, 4, 5, 6] x 4),
            }
        }
    }
}
