//! Where a weight lies once it is packed.
//!
//! The columns of B are cut into panels of 16, which follow one another in memory. Inside a panel,
//! each column keeps a few consecutive k together, as a dot-product instruction wants them:
//!
//! ```text
//!           column 0      column 1           column 15
//! step 0  | k0 k1 k2 k3 | k0 k1 k2 k3 | .. | k0 k1 k2 k3 |   one cache line
//! step 1  | k4 k5 k6 k7 | k4 k5 k6 k7 | .. | k4 k5 k6 k7 |
//! ```
//!
//! k is padded to a multiple of 4, and the last panel to 16 columns.

use crate::simd::LANES;

/// A backend's variant of the packing.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Layout {
    /// How many k a column keeps together: 4 or 8. With 8, a last group of 4 is packed as with 4.
    pub(crate) group: usize,
    /// XORed into every weight: 0x80 stores b + 128, for instructions that want both sides unsigned.
    pub(crate) flip: u8,
}

impl Layout {
    pub(crate) const QUADS: Self = Self { group: 4, flip: 0 };

    /// For row `p` of weights padded to `depth`: the offset of column 0 in a panel, and the
    /// distance from one column to the next.
    #[inline]
    pub(crate) fn row(self, p: usize, depth: usize) -> (usize, usize) {
        let start = p & !(self.group - 1);
        (start * LANES + (p - start), self.group.min(depth - start))
    }
}
