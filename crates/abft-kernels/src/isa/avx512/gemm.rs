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
                1 => run_shape!(self, Vnni, tile, rows in [1, 2, 3, 4, 5, 6] x 1),
                2 | 3 => run_shape!(self, Vnni, tile, rows in [1, 2, 3, 4, 5, 6] x 2),
                _ => run_shape!(self, Vnni, tile, rows in [1, 2, 3, 4, 5, 6] x 4),
            }
        }
    }
}
