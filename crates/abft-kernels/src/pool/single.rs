//! A call on one table, whose indices are its rows.

use super::batch::{Batch, Destination};
use super::driver::Arrangement;
use super::feature::{Cause, Check, Feature};
use super::lookups::{Division, Ints, Lookups, Scaling, Span};
use super::table::Table;
use crate::error::{Error, at_least, within};
use crate::failures::Failures;
use crate::kernels::Kernels;
use bytemuck::cast_slice;

/// One batch of bags, ready to run. Bag b has the rows `indices[offsets[b]..offsets[b + 1]]`.
#[derive(Debug)]
#[non_exhaustive]
pub struct Pool<'a> {
    /// The table.
    pub table: Table<'a>,
    /// The rows to read. Those before the first bag are ignored.
    pub indices: &'a [u32],
    /// One more than there are bags, in ascending order.
    pub offsets: &'a [usize],
    /// One factor for each index.
    pub weights: Option<&'a [f32]>,
    /// One factor for each finished bag, at most 1 in size: `1/len` gives the mean.
    pub factors: Option<&'a [f32]>,
    /// [`Check::Full`] unless changed.
    pub check: Check,
    /// Whether rows are prefetched ahead of their use. On unless changed.
    pub prefetch: bool,
    /// Called on the accumulators of each bag.
    #[cfg(feature = "inject")]
    pub hook: Option<&'a crate::inject::Hook>,
}

impl<'a> Pool<'a> {
    /// The checked plain sum of each bag.
    #[inline]
    #[must_use]
    pub fn new(table: Table<'a>, indices: &'a [u32], offsets: &'a [usize]) -> Self {
        Self {
            table,
            indices,
            offsets,
            weights: None,
            factors: None,
            check: Check::Full,
            prefetch: true,
            #[cfg(feature = "inject")]
            hook: None,
        }
    }

    /// Writes one row for each bag, `stride` apart, and returns the bags that failed, in order.
    ///
    /// # Errors
    /// If a slice is too short for its shape, or an index or an offset is out of range.
    #[must_use = "the bags listed are wrong"]
    pub fn run(
        &self,
        kernels: Kernels,
        destination: Destination<'_>,
        stride: usize,
    ) -> Result<Vec<(usize, Cause)>, Error> {
        let (plan, words) = self.table.plan()?;
        self.validate()?;
        let [start, stop] = [self.offsets.first(), self.offsets.last()].map(|at| *at.unwrap_or(&0));
        let (count, own) = (self.offsets.len().saturating_sub(1), &self.indices[..stop]);
        // Only a table of more than 2^31 rows can have indices that are no i32, and need a copy.
        let mut wide = Vec::new();
        if i32::try_from(self.table.rows).is_err() {
            wide.try_reserve_exact(stop).map_err(|_| Error::Memory(stop.saturating_mul(8)))?;
            wide.extend(own.iter().map(|&index| i64::from(index)));
        }
        let indices = if wide.is_empty() { Ints::I32(cast_slice(own)) } else { Ints::I64(&wide) };
        let offsets = if size_of::<usize>() == 8 {
            Ints::I64(cast_slice(self.offsets))
        } else {
            Ints::I32(cast_slice(self.offsets))
        };
        let lookups = Lookups {
            weights: self.weights.map(|weights| &weights[..stop]),
            scaling: self.factors.map_or(Scaling::None, |factors| Scaling::Each(&factors[..count])),
            ..Lookups::new(indices, Division::Offsets(offsets), count)
        };
        let span = Span { first: 0, count, start, stop };
        let mut features = [Feature {
            check: self.check,
            prefetch: self.prefetch,
            #[cfg(feature = "inject")]
            hook: self.hook.map(|hook| (hook, 0)),
            ..Feature::new(&plan, (self.table.bytes, words), &lookups, span)
        }];
        let batch = Batch::new(kernels, &mut features, Arrangement::Stacked)?;
        let mut hits = batch.run(destination, stride)?;
        if wide.iter().zip(own).any(|(&copy, &index)| copy != i64::from(index)) {
            hits = batch.with_all_checked_bags(hits)?;
        }
        Failures::from_iter(hits.iter().map(|hit| (hit.bag, hit.cause))).into_all()
    }

    fn validate(&self) -> Result<(), Error> {
        let (len, count) = (self.indices.len(), self.offsets.len().saturating_sub(1));
        at_least("the number of weights", self.weights.map_or(len, <[_]>::len), len)?;
        at_least("the number of factors", self.factors.map_or(count, <[_]>::len), count)?;
        let mut previous = 0;
        for &offset in self.offsets {
            within("an offset", offset, previous, len)?;
            previous = offset;
        }
        let mut largest = 0;
        let used = &self.indices[self.offsets.first().map_or(len, |&first| first)..];
        for &index in used {
            largest = largest.max(index);
        }
        let needed = if used.is_empty() { 0 } else { (largest as usize).saturating_add(1) };
        within("the largest index plus one", needed, 0, self.table.rows)
    }
}
