//! A validated batch, and what its tasks find.

use super::feature::{Cause, Feature};
use super::finish::Precision;
use super::prefetch::rows_ahead;
use crate::threads::{Shared, concat};

/// Where each feature's outputs are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arrangement {
    /// In the columns after those of the feature before. Row b has bag b of every feature.
    SideBySide,
    /// In the rows after those of the feature before.
    Stacked,
}

/// A bag that failed a check.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hit {
    /// The position of its feature.
    pub feature: usize,
    /// Its position in that feature.
    pub bag: usize,
    /// See [`Cause`].
    pub cause: Cause,
}

/// Features whose tables have been validated and that have their arrays. `out` must be writable for
/// all their outputs in this arrangement, with rows `stride` apart.
pub(super) struct Job<'a> {
    pub(super) features: &'a [Feature<'a>],
    pub(super) arrangement: Arrangement,
    pub(super) out: Shared<u8>,
    pub(super) stride: usize,
    pub(super) precision: Precision,
    /// Whether the tables together are too large to be taken as cached.
    pub(super) fetches_rows: bool,
}

impl Job<'_> {
    /// How many rows ahead of their use the rows of `feature` are requested, or 0 if they are not.
    #[inline(always)]
    pub(super) fn rows_ahead(&self, feature: &Feature<'_>) -> usize {
        if self.fetches_rows && feature.prefetch { rows_ahead(&feature.table) } else { 0 }
    }

    /// How many values lie between the first output of `feature` and that of the next.
    #[inline(always)]
    pub(super) fn extent(&self, feature: &Feature<'_>) -> usize {
        match self.arrangement {
            Arrangement::SideBySide => feature.table.format.dim,
            Arrangement::Stacked => feature.lookups.count.wrapping_mul(self.stride),
        }
    }

    /// The first output of `bag`, in a feature that starts `origin` values into the output.
    #[inline(always)]
    pub(super) fn output(&self, origin: usize, bag: usize) -> *mut u8 {
        let at = origin.wrapping_add(bag.wrapping_mul(self.stride));
        self.out.0.wrapping_add(at.wrapping_mul(self.precision.size()))
    }

    /// The sum of the addresses of `count` rows of outputs from `first` on. The receipts of all
    /// chunks add up to those of all features, so a wrong loop counter or address shows.
    #[inline(always)]
    pub(super) fn receipt(&self, first: *mut u8, count: usize) -> usize {
        let steps = (count as u64).wrapping_mul((count as u64).wrapping_sub(1)) / 2;
        let stride = self.stride.wrapping_mul(self.precision.size());
        first.addr().wrapping_mul(count).wrapping_add(stride.wrapping_mul(steps as usize))
    }
}

/// What some tasks found.
#[derive(Default)]
pub(super) struct Outcome {
    pub(super) hits: Vec<Hit>,
    pub(super) receipt: usize,
    /// The bytes of an allocation that failed.
    pub(super) lacking: Option<usize>,
}

impl Outcome {
    pub(super) fn merge(self, later: Self) -> Self {
        let (receipt, lacking) =
            (self.receipt.wrapping_add(later.receipt), self.lacking.or(later.lacking));
        Self { hits: concat(self.hits, later.hits), receipt, lacking }
    }
}

/// A bag of a job, as its feature and its position in that.
pub(super) type Place = (usize, usize);

/// The feature that a task is at.
pub(super) struct Part<'a> {
    pub(super) job: &'a Job<'a>,
    pub(super) feature: &'a Feature<'a>,
    /// The position of the feature, and of its first output.
    pub(super) number: usize,
    pub(super) origin: usize,
}
