//! A validated product, and the parts that it is cut into.

use super::params::{Kind, Requantize};
use super::weights::Weights;
use crate::simd::LANES;
use crate::threads::Shared;
use crate::tile::stage::Activations;
use bytemuck::{Pod, Zeroable};
use std::ops::Range;

/// The panels of a *strip*: the columns that a whole block is multiplied by before the next ones.
pub(super) const STRIP_PANELS: usize = 4;
pub(super) const STRIP: usize = STRIP_PANELS * LANES;
/// The most rows in a block.
pub(super) const BLOCK_ROWS: usize = 132;

/// The check of the product.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Check {
    /// None.
    Off,
    /// Row sums modulo 127. The weights must be packed with the paper's column.
    Paper,
    /// The keyed sums of [`abft_core::gemm`], and a second computation, in other lanes, of every
    /// output that is more than its accumulator.
    Keyed,
    /// As [`Check::Keyed`], and no output is written straight from a tile.
    Strict,
}

/// Which check a row failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cause {
    /// The activations do not match the checksum that came with them.
    Input,
    /// The accumulators do not match the checksums of the weights.
    Product,
    /// Two computations of the outputs differ.
    Output,
    /// The outputs that were checked do not make up the whole result.
    Coverage,
}

/// A product whose arguments have been validated, with m and n above 0.
///
/// `out` must be writable for m rows of n values of `kind`, `out_stride` apart, and
/// `out_checksums` for m values.
pub(super) struct Job<'a> {
    pub(super) weights: &'a Weights,
    pub(super) a: &'a Activations<'a>,
    pub(super) check: Check,
    pub(super) requantize: &'a Requantize<'a>,
    pub(super) out: Shared<u8>,
    pub(super) out_stride: usize,
    pub(super) kind: Kind,
    pub(super) out_checksums: Option<Shared<i64>>,
    #[cfg(feature = "inject")]
    pub(super) hook: Option<&'a crate::inject::Hook>,
}

impl Job<'_> {
    /// The strips to compute: those of n columns, and of the paper's if it is used.
    #[inline(always)]
    pub(super) fn strips(&self) -> usize {
        (self.weights.n + usize::from(self.check == Check::Paper)).div_ceil(STRIP)
    }

    /// Whether the product is held to the keyed sums.
    #[inline(always)]
    pub(super) fn is_keyed(&self) -> bool {
        matches!(self.check, Check::Keyed | Check::Strict)
    }

    /// The address of an output, and the bytes between rows.
    #[inline(always)]
    pub(super) fn output(&self, row: usize, column: usize) -> (*mut u8, usize) {
        let (at, size) = (row * self.out_stride + column, self.kind.size());
        // A stride too large to scale belongs to a single row, and is multiplied by 0.
        (self.out.0.wrapping_add(at * size), self.out_stride.wrapping_mul(size))
    }
}

/// The accumulators of one row of a strip.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(64))]
pub(super) struct StripRow(pub(super) [[i32; LANES]; STRIP_PANELS]);

/// Some strips of a block, once they are multiplied. All but a lone one have 64 outputs.
pub(super) struct Span<'a> {
    pub(super) job: &'a Job<'a>,
    pub(super) rows: Range<usize>,
    pub(super) strips: Range<usize>,
    /// All rows of the first strip, then of the next.
    pub(super) accumulators: &'a [StripRow],
}

impl Span<'_> {
    /// The accumulators of one of its strips.
    #[inline(always)]
    pub(super) fn strip(&self, strip: usize) -> &[StripRow] {
        &self.accumulators[(strip - self.strips.start) * self.rows.len()..][..self.rows.len()]
    }

    /// The columns of the output that it has.
    #[inline(always)]
    pub(super) fn columns(&self) -> Range<usize> {
        self.strips.start * STRIP..self.job.weights.n.min(self.strips.end * STRIP)
    }

    /// Its part of the [`coverage`].
    #[inline(always)]
    pub(super) fn coverage(&self) -> u64 {
        coverage(self.job.out.0, self.job.out_stride, &self.rows, &self.strips)
    }
}

/// The coverage checksum of a rectangle of the output. The checksums of rectangles that tile another
/// one add up to its checksum, so a wrong loop counter that skips or repeats a part of the output shows.
#[inline(always)]
pub(super) fn coverage(
    out: *mut u8,
    stride: usize,
    rows: &Range<usize>,
    strips: &Range<usize>,
) -> u64 {
    let square = |x: usize| (x as u64).wrapping_mul(x as u64);
    let side = |range: &Range<usize>| square(range.end).wrapping_sub(square(range.start));
    let place = (out.addr() as u64).wrapping_add(stride as u64).wrapping_mul(2) | 1;
    side(rows).wrapping_mul(side(strips)).wrapping_mul(place)
}
