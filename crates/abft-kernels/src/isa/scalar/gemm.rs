//! A tile of up to 2 × 16 in plain integer arithmetic.

use super::Scalar;
use crate::Backend;
use crate::buffer::Line;
use crate::gemm::Activations;
use crate::gemm::layout::Layout;
use crate::gemm::stage::{self, Staged};
use crate::gemm::tile::{Microkernel, Tile, run_shape};
use crate::isa::Isa;
use crate::simd::LANES;

impl Microkernel<Scalar> for Scalar {
    #[inline(always)]
    unsafe fn multiply<const ROWS: usize, const PANELS: usize>(
        _: Scalar,
        tile: &Tile<'_>,
    ) -> [[[i32; LANES]; PANELS]; ROWS] {
        let mut sums = [[[0_i32; LANES]; PANELS]; ROWS];
        for step in 0..tile.depth / 4 {
            for r in 0..ROWS {
                for v in 0..PANELS {
                    // SAFETY: the tile is valid for this shape, so each row has 4 bytes and each
                    // panel 64 bytes for every step.
                    let (a, b) = unsafe {
                        let b = tile.panel(v).add(64 * step).cast::<[[i8; 4]; LANES]>();
                        (tile.row(r).add(4 * step).cast::<[u8; 4]>().read(), &*b)
                    };
                    for (sum, b) in sums[r][v].iter_mut().zip(b) {
                        let products = (0..4).map(|p| i32::from(a[p]) * i32::from(b[p]));
                        *sum = sum.wrapping_add(products.sum());
                    }
                }
            }
        }
        sums
    }
}

impl Isa for Scalar {
    const LAYOUT: Layout = Layout::QUADS;

    fn backend(self) -> Backend {
        Backend::Scalar
    }

    #[inline(always)]
    fn stage<'a>(self, a: &Activations<'a>, scratch: &'a mut Vec<Line>) -> Staged<'a> {
        stage::bytes(self, a, scratch, 2)
    }

    #[inline(always)]
    unsafe fn tile(self, tile: &Tile<'_>, rows: usize, _: usize) -> usize {
        // SAFETY: the caller's contract is the macro's.
        unsafe { run_shape!(self, Scalar, tile, rows in [1, 2] x 1) }
    }
}
