//! The bags of a call, as the caller describes them.

use abft_kernels::pool::plumbing::{Division, Ints, Lookups, Scaling};

/// The type of an index, an offset or a length: `i32` or `i64`.
pub trait Index: sealed::Index {}
impl Index for i32 {}
impl Index for i64 {}

mod sealed {
    use super::Ints;

    pub trait Index: Sized {
        fn ints(values: &[Self]) -> Ints<'_>;
    }

    impl Index for i32 {
        fn ints(values: &[Self]) -> Ints<'_> {
            Ints::I32(values)
        }
    }

    impl Index for i64 {
        fn ints(values: &[Self]) -> Ints<'_> {
            Ints::I64(values)
        }
    }
}

/// A batch of bags of row indices. The bags take all indices, in order. An empty bag gives zeros.
///
/// In a table of [`RowLayout::Tbe`](crate::RowLayout::Tbe) rows, the index −1 is a pruned row and
/// is skipped.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Bags<'a> {
    /// The kernels read this in place.
    pub(super) lookups: Lookups<'a>,
    pub(super) pruned: bool,
}

impl<'a> Bags<'a> {
    fn new<I: Index>(indices: &'a [I], division: Division<'a>, count: usize) -> Self {
        Self { lookups: Lookups::new(I::ints(indices), division, count), pruned: false }
    }

    /// Bag b is `indices[offsets[b]..offsets[b + 1]]`, as with PyTorch's `include_last_offset`.
    pub fn with_offsets<I: Index, O: Index>(indices: &'a [I], offsets: &'a [O]) -> Self {
        Self::new(indices, Division::Offsets(O::ints(offsets)), offsets.len().saturating_sub(1))
    }

    /// Bag b starts at `indices[starts[b]]` and the last runs to the end, as is PyTorch's default.
    pub fn with_starts<I: Index, O: Index>(indices: &'a [I], starts: &'a [O]) -> Self {
        Self::new(indices, Division::Offsets(O::ints(starts)), starts.len())
    }

    /// Bag b has the next `lengths[b]` indices.
    pub fn with_lengths<I: Index, O: Index>(indices: &'a [I], lengths: &'a [O]) -> Self {
        Self::new(indices, Division::Lengths(O::ints(lengths)), lengths.len())
    }

    /// No pooling: each index gives one row of the output.
    pub fn lookup<I: Index>(indices: &'a [I]) -> Self {
        Self::new(indices, Division::Singles, indices.len())
    }

    /// Multiplies each row by the weight at the position of its index.
    pub fn weights(self, weights: &'a [f32]) -> Self {
        Self { lookups: Lookups { weights: Some(weights), ..self.lookups }, ..self }
    }

    /// Whether each sum is multiplied by one over its bag's length. Pruned indices count towards
    /// the length, as in FBGEMM; the padding index does not, as in PyTorch.
    pub fn mean(self, mean: bool) -> Self {
        let scaling = if mean { Scaling::Mean } else { Scaling::None };
        Self { lookups: Lookups { scaling, ..self.lookups }, ..self }
    }

    /// Leaves this index out wherever it occurs.
    pub fn padding_idx(self, index: usize) -> Self {
        Self { lookups: Lookups { padding: Some(index), ..self.lookups }, ..self }
    }

    /// Whether the index −1 is a pruned row in a table of any layout, as it is in FBGEMM's
    /// table-batched embeddings.
    pub fn pruned(self, pruned: bool) -> Self {
        Self { pruned, ..self }
    }

    /// The number of bags, which is the number of rows of the output.
    #[inline]
    #[must_use]
    pub fn count(&self) -> usize {
        self.lookups.count
    }

    /// Whether each output is one row as it is.
    #[inline]
    pub(super) fn is_plain_lookup(&self) -> bool {
        matches!(self.lookups.division, Division::Singles) && self.lookups.weights.is_none()
    }
}
