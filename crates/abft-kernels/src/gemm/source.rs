//! Weights as the caller has them.

use abft_core::gemm::MAX_K;

/// The longest product of any weights. Above [`MAX_K`], they must be small enough for it.
pub const MAX_WIDE_K: usize = 1 << 20;

/// Weights before packing.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Source<'a> {
    /// One byte per weight, row-major.
    pub bytes: &'a [u8],
    /// The number of outputs.
    pub n: usize,
    /// The number of inputs.
    pub k: usize,
    /// Whether the matrix is `[k, n]` and not `[n, k]`.
    pub k_major: bool,
    /// Whether the bytes are u8, and stand for weights 128 lower, and not i8.
    pub unsigned: bool,
}

impl<'a> Source<'a> {
    /// An `[n, k]` matrix of i8.
    #[must_use]
    pub const fn new(bytes: &'a [u8], n: usize, k: usize) -> Self {
        Self { bytes, n, k, k_major: false, unsigned: false }
    }

    /// The weight from input `p` to output `j`, as an i8.
    #[inline]
    pub(super) fn at(&self, p: usize, j: usize) -> i8 {
        let at = if self.k_major { p * self.n + j } else { j * self.k + p };
        (self.bytes[at] ^ u8::from(self.unsigned) << 7).cast_signed()
    }

    /// The first column whose product could leave an i32, and the size that it could reach. The
    /// zero points refer to the weights as i8, and the bytes must fit the shape.
    ///
    /// Activations less their zero point span 255 and include 0. So the product is largest where
    /// they are 255 for the weights of one sign, and 0 for the others.
    #[doc(hidden)]
    pub fn overflow(&self, zero_point: impl Fn(usize) -> i32) -> Option<(usize, i64)> {
        if self.k <= MAX_K {
            return None;
        }
        (0..self.n).find_map(|j| {
            let weights = (0..self.k).map(|p| i64::from(self.at(p, j)) - i64::from(zero_point(j)));
            let (up, down) = weights.fold((0, 0), |(up, down), b| (up + b.max(0), down - b.min(0)));
            let reach = 255 * up.max(down);
            (reach > i32::MAX.into()).then_some((j, reach))
        })
    }
}
