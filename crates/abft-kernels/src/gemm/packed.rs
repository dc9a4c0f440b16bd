//! Weights packed for one backend, with their checksums.

use super::keys;
use super::source::{MAX_WIDE_K, Source};
use super::weights::Weights;
use crate::backend::dispatch;
use crate::error::{Error, within};
use crate::kernels::{Kernels, vectorized};
use crate::simd::Simd;
use crate::tile::Isa;
use crate::tile::layout::Layout;
use abft_core::gemm::MAX_N;

/// Packed weights. They can only be multiplied by the backend that packed them.
#[derive(Debug)]
pub struct Packed {
    pub(super) kernels: Kernels,
    pub(super) weights: Weights,
}

/// The longest product with the paper's column, whose weights go up to 126.
#[doc(hidden)]
pub const MAX_PAPER_K: usize = i32::MAX as usize / (255 * 126);

fn layout_of<S: Isa>(_: S) -> Layout {
    S::LAYOUT
}

impl Packed {
    /// Packs and encodes `source`. `paper_column` adds what [`Check::Paper`](super::Check) needs.
    ///
    /// # Errors
    /// If n is above [`MAX_N`], k is above [`MAX_WIDE_K`], the bytes do not fit the shape, or a
    /// product could overflow, which none can up to a k of [`abft_core::gemm::MAX_K`]. With the
    /// paper's column, k is at most 66,837.
    pub fn new(kernels: Kernels, source: &Source<'_>, paper_column: bool) -> Result<Self, Error> {
        let &Source { bytes, n, k, .. } = source;
        within("n", n, 0, MAX_N)?;
        within("k", k, 0, MAX_WIDE_K)?;
        within("the number of weights", bytes.len(), n.saturating_mul(k), n.saturating_mul(k))?;
        let longest = if paper_column { MAX_PAPER_K } else { k };
        within("k, for the paper's check", k, 0, longest)?;
        if let Some((column, reach)) = source.overflow(|_| 0) {
            return Err(Error::Overflow { column, reach });
        }
        let layout = dispatch!(kernels, isa => layout_of(isa));
        Ok(Self { kernels, weights: Weights::new(layout, source, paper_column)? })
    }

    /// The kernels that these weights are packed for.
    #[inline]
    #[must_use]
    pub fn kernels(&self) -> Kernels {
        self.kernels
    }

    /// `(n, k)`.
    #[inline]
    #[must_use]
    pub fn shape(&self) -> (usize, usize) {
        (self.weights.n, self.weights.k)
    }

    /// The bytes held, checksums and padding included.
    #[must_use]
    pub fn size_bytes(&self) -> usize {
        self.weights.bytes.len() + self.weights.planes.len()
    }

    /// Reads back the `n` weights that input `p` is multiplied by, and returns whether they match
    /// what is stored as their checksums.
    ///
    /// # Errors
    /// If there is no such row, or `row` has another length.
    pub fn read_row(&self, p: usize, row: &mut [i8]) -> Result<StoredRow, Error> {
        let (n, k) = self.shape();
        within("the row of weights plus one", p.saturating_add(1), 1, k)?;
        within("the length of the row", row.len(), n, n)?;
        let (checksum, intact) = self.weights.read_row(p, row);
        Ok(StoredRow { checksum, intact })
    }
}

impl Packed {
    /// Flips the bits of `mask` in the weight from input `p` to output `j`, for a fault drill.
    /// Returns whether there is such a weight.
    #[doc(hidden)]
    pub fn flip_weight(&mut self, p: usize, j: usize, mask: u8) -> bool {
        let (n, k) = self.shape();
        let offset = (p < k && j < n).then(|| self.weights.place(p, j).offset);
        offset.map(|offset| self.weights.bytes[offset] ^= mask).is_some()
    }
}

#[cfg(feature = "inject")]
impl Packed {
    /// The packed weights, with their padding.
    pub fn weight_bytes_mut(&mut self) -> &mut [u8] {
        &mut self.weights.bytes
    }

    /// The checksums of the weights.
    pub fn checksum_bytes_mut(&mut self) -> &mut [u8] {
        &mut self.weights.planes
    }

    /// Where the weight from input `p` to output `j` is in [`Self::weight_bytes_mut`].
    #[must_use]
    pub fn weight_offset(&self, p: usize, j: usize) -> Option<usize> {
        let (n, k) = self.shape();
        (p < k && j < n).then(|| self.weights.place(p, j).offset)
    }
}

/// What [`Packed::read_row`] found beside the weights.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct StoredRow {
    /// The stored checksum, as [`abft_core::gemm::encode`] defines it.
    pub checksum: i64,
    /// Whether the weights and their checksums agree.
    pub intact: bool,
}

impl Kernels {
    /// [`abft_core::gemm::keyed_sum`] of per-column values, which come in panels of 16.
    #[must_use]
    pub fn keyed_sum(self, words: &[[i32; 16]]) -> i64 {
        vectorized!(self, s => keys::sum_words(s, words))
    }
}
