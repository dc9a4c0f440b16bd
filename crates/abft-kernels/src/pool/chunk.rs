//! A *chunk*: the bags that are pooled and checked together, with the addresses of their data.
//!
//! The side that computes and the side that checks each have a chunk of their own, which they make
//! from the caller's arguments and move on by themselves. So no fault misleads both.

use super::feature::Feature;
use super::lookups::{Ints, Span};
use super::plan::StoredRow;
use crate::simd::LANES;
use abft_core::paper;
use std::ops::Range;
use std::slice::from_raw_parts;

/// The type of an output.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Precision {
    F32,
    F16,
    Bf16,
}

impl Precision {
    #[inline(always)]
    pub(super) fn size(self) -> usize {
        if self == Self::F32 { 4 } else { 2 }
    }
}

/// A bag's expected sum, from the check words of its rows, in two parts. For codes, it is `Σ w·scale·Σq` and `Σ w·bias`. For
/// floats, it is `Σ w·sum` and `Σ w·size`.
pub(super) type Entry = [f32; 2];

/// Some bags of a validated feature, and all bags of the features joined to it. Only the driver makes
/// a chunk, and sees to it that each pointer leads to what its field says, in memory that no other thread
/// touches.
#[derive(Clone, Copy)]
pub(super) struct Chunk<'a> {
    pub(super) feature: &'a Feature<'a>,
    /// Up to [`CHUNK`](super::plan::CHUNK) bags, and the task's remaining bags of the feature.
    pub(super) bags: Span,
    pub(super) rest: Span,
    /// The following features whose bags are all in this chunk too: see [`Feature::joins`]. Their
    /// outputs follow those of `feature` in the same rows, and need no `finish`.
    pub(super) joined: &'a [Feature<'a>],
    /// The position at which each bag ends, from `bags.start` to `rest.stop`. Singles have none.
    pub(super) ends: *mut usize,
    /// The index at each position p of both spans is the u32 at `origin + p·step`. It names a row,
    /// or else is skipped.
    pub(super) origin: *const u8,
    pub(super) step: usize,
    /// How many rows ahead of their use a loop prefetches them, or 0 if it does not.
    pub(super) ahead: usize,
    /// Whether the outputs differ from the sums, and so are made by `finish`.
    pub(super) finishes: bool,
    /// A row of sums for each bag, `stride` values apart. Unless `finishes`, these are the outputs.
    pub(super) sums: *mut f32,
    pub(super) stride: usize,
    /// A row of outputs for each bag, `pitch` bytes apart.
    pub(super) out: *mut u8,
    pub(super) pitch: usize,
    pub(super) precision: Precision,
    /// The expected sum of each bag.
    pub(super) expected: *mut Entry,
    /// The paper's expected total of each bag.
    pub(super) paper: *mut paper::BagCheck,
    /// Room for one row of sums in whole vectors, followed by room for the sums of a chunk.
    pub(super) spare: *mut [f32; LANES],
}

impl<'a> Chunk<'a> {
    /// Positions the chunk before `bags` of a feature, whose first output is `out`. If the feature is
    /// staged, `staged` is the copy of its indices.
    #[inline(always)]
    pub(super) fn start(
        &mut self,
        feature: &'a Feature<'a>,
        bags: Span,
        out: *mut u8,
        staged: *const u32,
    ) {
        (self.feature, self.bags.count, self.rest, self.out) = (feature, 0, bags, out);
        (self.origin, self.step) = feature.lookups.indices.low_halves();
        if feature.is_staged() {
            (self.origin, self.step) = (staged.wrapping_sub(bags.start).cast(), 4);
        }
        self.finishes = self.precision != Precision::F32 || feature.is_scaled();
        self.stride = self.pitch / 4;
        if self.finishes {
            let vectors = feature.plan.dim().div_ceil(LANES);
            (self.sums, self.stride) = (self.spare.wrapping_add(vectors).cast(), vectors * LANES);
        }
    }

    /// Moves on to the next bags, of which there must be some, and takes up to `most`.
    ///
    /// # Safety
    /// There must be room for the ends, the entries and the sums of `most` bags, which is not 0. If
    /// features are joined to the chunk, `most` must cover all its bags.
    #[inline(always)]
    pub(super) unsafe fn advance(&mut self, most: usize) {
        let (rest, count) = (self.rest, self.rest.count.min(most));
        debug_assert!(self.joined.is_empty() || count == self.feature.span.count);
        self.out = self.out.wrapping_add(self.bags.count.wrapping_mul(self.pitch));
        if !self.finishes {
            self.sums = self.out.cast();
        }
        let stop = if self.feature.singles {
            rest.stop.min(rest.start + count)
        } else {
            // SAFETY: there is room for the ends of `most` bags, and nothing else refers to it.
            let ends = unsafe { std::slice::from_raw_parts_mut(self.ends, count) };
            self.feature.lookups.fill_ends(rest, ends);
            ends[count - 1]
        };
        self.bags = Span { count, stop, ..rest };
        self.rest =
            Span { first: rest.first + count, count: rest.count - count, start: stop, ..rest };
    }

    /// Moves on to the bags of the first joined feature, if there is one.
    #[inline(always)]
    pub(super) fn next_feature(&mut self) -> bool {
        let Some((feature, later)) = self.joined.split_first() else { return false };
        (self.feature, self.joined, self.ahead) = (feature, later, 0);
        (self.bags, self.rest) = (feature.span, feature.span);
        (self.origin, self.step) = feature.lookups.indices.low_halves();
        self.sums = self.sums.wrapping_add(feature.plan.dim());
        self.out = self.sums.cast();
        true
    }

    /// Calls `each` on the chunk's own feature, and then on each joined one.
    #[inline(always)]
    pub(super) fn each_part(mut self, mut each: impl FnMut(&Self)) {
        each(&self);
        while self.next_feature() {
            each(&self);
        }
    }

    /// The end of each bag, unless they are singles.
    #[inline(always)]
    pub(super) fn ends(&self) -> &[usize] {
        // SAFETY: there is an initialized end for each bag.
        unsafe { from_raw_parts(self.ends, self.bags.count) }
    }

    /// The positions of the indices of a bag.
    #[inline(always)]
    pub(super) fn positions(&self, bag: usize) -> Range<usize> {
        if self.feature.singles {
            return self.bags.start + bag..self.bags.stop.min(self.bags.start + bag + 1);
        }
        let (start, end) = (bag.checked_sub(1).map(|before| self.ends()[before]), self.ends()[bag]);
        start.unwrap_or(self.bags.start).min(end)..end
    }

    /// The address that the index at `position` has, or would have.
    #[inline(always)]
    pub(super) fn address(&self, position: usize) -> *const u8 {
        self.origin.wrapping_add(position.wrapping_mul(self.step))
    }

    /// The indices that the loops read for its bags.
    #[inline(always)]
    pub(super) fn indices(&self) -> Ints<'_> {
        let positions = self.bags.positions();
        if !self.feature.is_staged() {
            return self.feature.lookups.indices.slice(positions);
        }
        // SAFETY: a staged feature has a copy of its indices as aligned u32, with no gaps.
        Ints::I32(unsafe { from_raw_parts(self.address(positions.start).cast(), positions.len()) })
    }

    /// The row that the loops read for `position`, with its number, unless they skip it.
    #[inline(always)]
    pub(super) fn row(&self, position: usize) -> Option<(u32, StoredRow<'a>)> {
        let (index, feature) =
            (self.indices().get(position - self.bags.start)? as u32, self.feature);
        if index >= feature.plan.rows {
            return None;
        }
        Some((index, feature.plan.row(feature.rows, feature.words, index as usize)))
    }

    /// The sums of a bag.
    #[inline(always)]
    pub(super) fn sums(&self, bag: usize) -> &[f32] {
        assert!(bag < self.bags.count);
        // SAFETY: each bag has a row of initialized sums.
        unsafe { from_raw_parts(self.sums.add(bag * self.stride), self.feature.plan.dim()) }
    }

    /// The paper's expected total of each bag.
    #[inline(always)]
    pub(super) fn paper(&self) -> &[paper::BagCheck] {
        // SAFETY: there is an initialized total for each bag.
        unsafe { from_raw_parts(self.paper, self.bags.count) }
    }

    /// The expected sum of each bag.
    #[inline(always)]
    pub(super) fn expected(&self) -> &[Entry] {
        // SAFETY: there is an initialized entry for each bag.
        unsafe { from_raw_parts(self.expected, self.bags.count) }
    }
}
