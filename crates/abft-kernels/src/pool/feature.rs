//! A *feature*: some bags, the table that they read, and how they are checked.

use super::format::CHECK_BYTES;
use super::lookups::{Division, Lookups, Scaling, Span};
use super::plan::Plan;
use crate::error::{Error, within};
use crate::simd::Simd;
use std::ptr;

/// The check of each bag.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Check {
    /// None.
    Off,
    /// [`abft_core::paper::BagCheck`], with this relative bound.
    Paper(f32),
    /// [`abft_core::row`] for each row read, [`abft_core::pool`] for the outputs, and a check that
    /// the indices, offsets and weights used were the caller's.
    Full,
    /// As [`Check::Full`], and every output is computed a second time, in other lanes.
    Strict,
}

impl Check {
    /// Whether it is [`Check::Full`] or more.
    #[inline(always)]
    pub(super) fn is_full(self) -> bool {
        matches!(self, Self::Full | Self::Strict)
    }
}

/// Which check a bag failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cause {
    /// A row that it read does not match its check.
    Row,
    /// Its outputs do not add up, or two computations of them differ.
    Sum,
    /// An entry of the pruning map that it read does not match its check.
    Map,
    /// The indices, offsets, weights or addresses that were used are not the caller's.
    Bookkeeping,
}

/// How the sums of a feature are checked.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Scheme {
    Unchecked,
    Paper(f32),
    /// The sums must add up to the expected sum that the check words of their rows give.
    ExpectedSum,
    /// A second computation must give the same bits.
    Confirm,
    /// Both. Only the expected sum shows a defect that spoils two computations alike.
    Both,
}

impl Scheme {
    #[inline(always)]
    pub(super) fn has_expected_sums(self) -> bool {
        matches!(self, Self::ExpectedSum | Self::Both)
    }

    #[inline(always)]
    pub(super) fn computes_twice(self) -> bool {
        matches!(self, Self::Confirm | Self::Both)
    }
}

/// Bags of the rows of one table.
#[derive(Clone, Copy, Debug)]
pub struct Feature<'a> {
    pub(super) plan: &'a Plan,
    /// The rows, and the check words if they lie beside them.
    pub(super) rows: &'a [u8],
    pub(super) words: &'a [[u8; CHECK_BYTES]],
    /// The caller's own arguments, and the part of them that is this feature's.
    pub(super) lookups: &'a Lookups<'a>,
    pub(super) span: Span,
    /// Whether every bag has one index and no weight, as validation has found.
    pub(super) singles: bool,
    /// The [entries](super::word::map_entry) that send indices to rows, if the table is pruned.
    pub map: Option<&'a [[u8; 8]]>,
    /// Whether the index −1 is a pruned row, and not an error.
    pub allows_pruned: bool,
    /// See [`Check`].
    pub check: Check,
    /// Whether rows are prefetched ahead of their use.
    pub prefetch: bool,
    /// Called on the accumulators of each bag, with the number that the first bag has.
    #[cfg(feature = "inject")]
    pub hook: Option<(&'a crate::inject::Hook, usize)>,
}

impl<'a> Feature<'a> {
    /// The bags in `span`, fully checked, on a table that is not pruned.
    #[inline(always)]
    #[must_use]
    pub fn new(
        plan: &'a Plan,
        (rows, words): (&'a [u8], &'a [[u8; CHECK_BYTES]]),
        lookups: &'a Lookups<'a>,
        span: Span,
    ) -> Self {
        Self {
            plan,
            rows,
            words,
            lookups,
            span,
            singles: false,
            map: None,
            allows_pruned: false,
            check: Check::Full,
            prefetch: true,
            #[cfg(feature = "inject")]
            hook: None,
        }
    }

    /// The one rule for how strong the check is. It looks at the whole feature, and so at nothing
    /// that the backend, the number of bags or the split over threads could change.
    #[inline(always)]
    pub(super) fn scheme(&self) -> Scheme {
        match self.check {
            Check::Off => Scheme::Unchecked,
            Check::Paper(bound) => Scheme::Paper(bound),
            Check::Full | Check::Strict if self.singles => Scheme::Confirm,
            Check::Full => Scheme::ExpectedSum,
            Check::Strict => Scheme::Both,
        }
    }

    /// Checks all that the loops rely on, and that every index, offset and length is in range.
    #[inline(always)]
    pub(super) fn validate<S: Simd>(&mut self, s: S) -> Result<(), Error> {
        let (lookups, span) = (self.lookups, self.span);
        within("the number of corrupted plans", (!self.plan.matches_crc(s)).into(), 0, 0)?;
        self.plan.fits(self.rows, self.words)?;
        self.singles = lookups.are_singles(span);
        let limit = self.map.map_or(self.plan.rows as usize, <[_]>::len);
        let valid = lookups.holds(span)
            && (self.singles || lookups.divides(span))
            && lookups.padding.is_none_or(|padding| padding < limit)
            && (lookups.indices.slice(span.positions()))
                .are_in(-i64::from(self.allows_pruned)..limit as i64);
        within("the number of features with bags out of range", (!valid).into(), 0, 0)
    }

    /// Whether the plan and the other facts that both the writing and the checking side used still hold.
    #[inline(always)]
    pub(super) fn is_unchanged<S: Simd>(&self, s: S) -> bool {
        self.plan.matches_crc(s) && self.singles == self.lookups.are_singles(self.span)
    }

    /// Whether the loops read a copy of the indices, in which padding and pruning are resolved.
    #[inline(always)]
    pub(super) fn is_staged(&self) -> bool {
        self.map.is_some() || self.lookups.padding.is_some()
    }

    /// Whether the sums of each bag have a factor. The mean of one row is that row.
    #[inline(always)]
    pub(super) fn is_scaled(&self) -> bool {
        match self.lookups.scaling {
            Scaling::None => false,
            Scaling::Mean => !self.singles,
            Scaling::Each(_) => true,
        }
    }

    /// Whether its bags can share a chunk with those of `first`: both have the same number of singles, and
    /// use the same loops. A small call then sets up one chunk, and not one for each table.
    #[inline(always)]
    pub(super) fn joins(&self, first: &Self) -> bool {
        let key = |Self { plan, span, .. }: &Self| (plan.kind, plan.shape, plan.dim, span.count);
        (self.singles && !self.is_staged() && !self.is_scaled())
            && (key(self) == key(first) && self.check == first.check)
            && !matches!(self.check, Check::Paper(_))
    }

    /// What a sum of floats starts at: +0, or −0 where rows are copied, to keep the sign of a zero.
    #[inline(always)]
    pub(super) fn zero(&self) -> f32 {
        if self.singles && matches!(self.lookups.division, Division::Singles) { -0.0 } else { 0.0 }
    }

    /// Whether the two features would give the same outputs and checks, from the same memory.
    #[inline(always)]
    #[must_use]
    pub fn is_same(&self, other: &Self) -> bool {
        ptr::eq(self.plan, other.plan)
            && ptr::eq(self.lookups, other.lookups)
            && self.rows.as_ptr() == other.rows.as_ptr()
            && self.map.map(ptr::from_ref) == other.map.map(ptr::from_ref)
            && (self.span, self.check) == (other.span, other.check)
    }
}
