//! A *feature*: some bags, the table that they read, and how they are checked.

use super::lookups::{Division, Lookups};
use super::table::Table;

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

/// Bags of the rows of one table.
#[derive(Clone, Copy, Debug)]
pub struct Feature<'a> {
    /// The table.
    pub table: Table<'a>,
    /// The [entries](super::pruning::map_entry) that send indices to rows, if the table is pruned.
    pub map: Option<&'a [[u8; 8]]>,
    /// The bags.
    pub lookups: Lookups<'a>,
    /// See [`Check`].
    pub check: Check,
    /// Whether rows are requested ahead of their use.
    pub prefetch: bool,
    /// Called on the accumulators of each bag, with the number that the first bag has.
    #[cfg(feature = "inject")]
    pub hook: Option<(&'a crate::inject::Hook, usize)>,
}

impl<'a> Feature<'a> {
    /// Bags that are fully checked, on a table that is not pruned.
    #[inline(always)]
    #[must_use]
    pub fn new(table: Table<'a>, lookups: Lookups<'a>) -> Self {
        Self {
            table,
            map: None,
            lookups,
            check: Check::Full,
            prefetch: true,
            #[cfg(feature = "inject")]
            hook: None,
        }
    }

    /// Whether the loops read a copy of the indices, in which padding and pruning are resolved.
    #[inline(always)]
    pub(super) fn is_staged(&self) -> bool {
        self.map.is_some() || self.lookups.padding.is_some()
    }

    /// What its sums start at: +0, or −0 where rows of floats are copied, to keep the sign of a zero.
    #[inline(always)]
    pub(super) fn zero(&self) -> f32 {
        let copies =
            matches!(self.lookups.division, Division::Singles) && self.lookups.weights.is_none();
        if copies && self.table.format.is_float() { -0.0 } else { 0.0 }
    }

    /// Whether every index, offset and length is in range.
    #[inline(always)]
    pub(super) fn is_valid(&self) -> bool {
        self.lookups.is_valid(self.map.map_or(self.table.rows, <[_]>::len))
    }

    /// Whether both would give the same outputs and checks, from the same memory.
    #[inline(always)]
    #[must_use]
    pub fn is_same(&self, other: &Self) -> bool {
        self.table.is_same(&other.table)
            && self.lookups.is_same(&other.lookups)
            && self.map.map(<[_]>::as_ptr) == other.map.map(<[_]>::as_ptr)
            && self.check == other.check
    }
}
