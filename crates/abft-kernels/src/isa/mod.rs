//! The backends. Each folder has a token in `mod.rs`, vectors in `simd.rs` and tiles in `gemm.rs`.

use crate::Backend;
use crate::buffer::Line;
use crate::gemm::Activations;
use crate::gemm::layout::Layout;
use crate::gemm::stage::Staged;
use crate::gemm::tile::Tile;
use crate::simd::Simd;

mod scalar;
pub(crate) use scalar::Scalar;

cfg_if::cfg_if! {
    if #[cfg(target_arch = "x86_64")] {
        mod avx2;
        mod avx512;
        mod x86;
        pub(crate) use avx2::Avx2;
        pub(crate) use avx512::Avx512Vnni;
    } else if #[cfg(target_arch = "aarch64")] {
        mod neon;
        pub(crate) use neon::{Neon, NeonDotprod, NeonI8mm};
    }
}

/// What a backend adds to its vectors: the tiles of the product.
pub(crate) trait Isa: Simd {
    /// How its tiles want the weights packed.
    const LAYOUT: Layout;

    fn backend(self) -> Backend;

    /// Makes a block of activations readable by the tiles, in place if it can.
    fn stage<'a>(self, a: &Activations<'a>, scratch: &'a mut Vec<Line>) -> Staged<'a>;

    /// The height of the next tile, when `left` rows of the block remain and a tile has at most
    /// `most`. Even heights keep every tile clear of the limit on loads.
    #[inline(always)]
    fn tile_rows(left: usize, most: usize) -> usize {
        if left <= most { left } else { left.div_ceil(left.div_ceil(most)) }
    }

    /// Computes `rows` rows of at least one and at most `panels` panels, and returns how many.
    ///
    /// # Safety
    /// `tile` must be valid for `rows` × `panels`, as [`Tile`] defines it, with activations from
    /// this backend's `stage` and a height from its `tile_rows`.
    unsafe fn tile(self, tile: &Tile<'_>, rows: usize, panels: usize) -> usize;
}
