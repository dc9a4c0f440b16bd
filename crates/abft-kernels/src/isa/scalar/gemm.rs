//! A tile of up to 2 × 16 in plain integer arithmetic.

use super::Scalar;
use crate::simd::LANES;
use crate::tile::layout::Layout;
use crate::tile::stage::{self, Activations, Factor, Staged, Staging};
use crate::tile::{Isa, Microkernel, Tile, run_shape};

impl Microkernel<Scalar> for Scalar {
    #[inline(always)]
    unsafe fn multiply<const ROWS: usize, const PANELS: usize>(
        _: Scalar,
        tile: &Tile,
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

    #[inline(always)]
    fn stage<'a>(self, a: &Activations<'a>, _: Factor, scratch: &'a mut Staging) -> Staged<'a> {
        stage::bytes(self, a, &mut scratch.lines, 2)
    }

    #[inline(always)]
    unsafe fn tile(self, tile: &Tile, rows: usize, panels: usize) -> usize {
        // SAFETY: the tile is valid for `rows` × `panels`, and no shape below is larger.
        unsafe { run_shape!(self, Scalar, tile, rows in [1, 2] x 1 of panels) }
    }
}
