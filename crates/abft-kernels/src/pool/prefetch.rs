//! Where the rows of a table are, and how they are prefetched.

use super::feature::{Check, Feature};
use super::format::CHECK_BYTES;
use super::lookups::{Ints, Span, typed, wide};
use super::word::payload;
use crate::simd::{Simd, opaque};

/// The tables of a call are taken to be cached up to this size together.
const CACHED_BYTES: usize = 256 << 10;

/// How many rows ahead of their use the rows of `feature` are prefetched, or 0 if they are not. The
/// tables of its call have `stored` bytes.
#[inline(always)]
pub(super) fn ahead(feature: &Feature<'_>, stored: usize) -> usize {
    if stored > CACHED_BYTES && feature.prefetch { feature.plan.ahead.into() } else { 0 }
}

/// The rows and the check words of a feature, as addresses.
#[derive(Clone, Copy)]
pub(super) struct Addresses {
    pub(super) rows: *const u8,
    pub(super) stride: usize,
    words: *const u8,
    word_stride: usize,
    pub(super) dense: bool,
}

impl Addresses {
    #[inline(always)]
    pub(super) fn new(feature: &Feature<'_>) -> Self {
        let (plan, rows) = (feature.plan, feature.rows.as_ptr());
        let behind = rows.wrapping_add(plan.len as usize);
        let words = if plan.beside == 0 { behind } else { feature.words.as_ptr().cast() };
        Self {
            rows,
            stride: plan.stride as usize,
            words,
            word_stride: plan.word_stride as usize,
            dense: false,
        }
    }

    /// As [`Self::new`], for dense rows of `len` bytes.
    #[inline(always)]
    pub(super) fn dense(feature: &Feature<'_>, len: usize) -> Self {
        let (rows, stride) = (feature.rows.as_ptr(), len + CHECK_BYTES);
        Self { rows, stride, words: rows.wrapping_add(len), word_stride: stride, dense: true }
    }

    /// The first byte of row `index`, which need not exist.
    #[inline(always)]
    pub(super) fn row(&self, index: u32) -> *const u8 {
        self.rows.wrapping_add((index as usize).wrapping_mul(self.stride))
    }

    /// The check word of row `index`.
    #[inline(always)]
    pub(super) fn word(&self, index: u32) -> *const u8 {
        self.words.wrapping_add((index as usize).wrapping_mul(self.word_stride))
    }

    /// Prefetches every line of row `index`, which has `len` bytes, and with `checked` its check word.
    /// Any index will do. `len` is a constant unless `WIDTH` is 0.
    #[inline(always)]
    pub(super) fn prefetch<S: Simd, const WIDTH: usize>(
        &self,
        s: S,
        index: u32,
        (len, checked): (usize, bool),
    ) {
        let (row, mut at) = (self.row(index), 0);
        let (len, checked) =
            if self.dense && checked { (self.stride, false) } else { (len, checked) };
        while at < len {
            s.prefetch::<false>(row.wrapping_add(at));
            // Rows have few lines, so unrolling this for any number of them would be a loss.
            at = if WIDTH > 0 { at + 64 } else { opaque(at + 64) };
        }
        s.prefetch::<false>(row.wrapping_add(len - 1));
        if checked {
            s.prefetch::<false>(self.word(index).wrapping_add(CHECK_BYTES - 1));
        }
    }
}

/// The features after the current one are prefetched until this many of their rows are on the way.
pub(super) const INITIAL_ROWS: usize = 64;

/// The progress of the initial prefetch. A loop prefetches only rows that lie ahead of its index, so
/// the first rows of each feature are prefetched here, before its loop starts.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct InitialPrefetch {
    /// The first feature that has not been prefetched, and how many rows are in flight for earlier ones.
    pub(super) next: usize,
    pub(super) rows: usize,
}

impl InitialPrefetch {
    #[inline(always)]
    pub(super) fn is_short(self) -> bool {
        self.rows < INITIAL_ROWS
    }

    /// Prefetches the first `ahead` rows of `bags`, which are of the next feature.
    #[inline(always)]
    pub(super) fn extend<S: Simd>(
        &mut self,
        s: S,
        feature: &Feature<'_>,
        bags: Span,
        ahead: usize,
    ) {
        self.next += 1;
        if ahead > 0 {
            self.rows += ahead.min(bags.positions().len());
            first_rows(s, feature, bags, ahead);
        }
    }

    /// Stops counting the rows of features that are `done` as in flight, in a call whose tables have `stored` bytes.
    #[inline(always)]
    pub(super) fn pass<'a>(&mut self, done: impl Iterator<Item = &'a Feature<'a>>, stored: usize) {
        for feature in done {
            let own = feature.span.positions().len().min(ahead(feature, stored));
            self.rows = self.rows.saturating_sub(own);
        }
    }
}

/// Prefetches one line of the first row of large tables. Their features need not be valid.
///
/// A prefetch that misses the TLB stalls for a page walk, and page walks overlap only if their
/// prefetches are issued close together.
#[inline(always)]
pub(super) fn first_pages<S: Simd>(s: S, features: &[Feature<'_>]) {
    for feature in features.iter().take(INITIAL_ROWS) {
        if feature.rows.len() > CACHED_BYTES
            && feature.prefetch
            && feature.map.is_none()
            && let Some(index) = feature.lookups.indices.get(feature.span.start)
        {
            s.prefetch::<false>(Addresses::new(feature).row(index as u32));
        }
    }
}

#[inline(always)]
fn first_rows<S: Simd>(s: S, feature: &Feature<'_>, bags: Span, ahead: usize) {
    let (table, size) =
        (Addresses::new(feature), (feature.plan.len as usize, feature.check != Check::Off));
    let first = feature.lookups.indices.slice(bags.start..bags.stop.min(bags.start + ahead));
    typed!(first, indices => for &index in indices {
        let index = wide(index) as u32;
        let entry = feature.map.and_then(|map| map.get(index as usize));
        table.prefetch::<S, 0>(s, entry.map_or(index, |&entry| payload(entry)), size);
    });
}
