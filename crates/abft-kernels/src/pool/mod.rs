//! Checked pooling of quantized embedding rows.
//!
//! [`Pool::run`] hands ranges of bags to `bags`, which finishes and judges each bag; `rows` adds
//! rows to a bag and checks their bytes on the way.

mod bags;
mod format;
mod rows;
mod table;

pub use format::{Bits, RowFormat, RowLayout};
pub use table::{Checks, Table};

use crate::backend::dispatch;
use crate::simd::Simd;
use crate::threads::{Shared, concat, map_reduce, worth};
use crate::{Error, Kernels, at_least, holds_rows, within};
use half::{bf16, f16};

/// The check of each bag.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Check {
    /// None.
    Off,
    /// [`abft_core::paper::BagCheck`], with this relative bound.
    Paper(f32),
    /// [`abft_core::row`] for each row read, and [`abft_core::pool`] for the sums.
    Full,
}

/// Which check a bag failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cause {
    /// A row that it read does not match its check.
    Row,
    /// Its outputs do not add up.
    Sum,
}

/// Where the result goes, and as what. Sums are made in f32, and rounded once at the end.
#[derive(Debug)]
#[non_exhaustive]
pub enum Destination<'a> {
    /// Single precision.
    F32(&'a mut [f32]),
    /// Half precision.
    F16(&'a mut [f16]),
    /// Brain floating point.
    Bf16(&'a mut [bf16]),
}

#[derive(Clone, Copy)]
enum Out {
    F32(Shared<f32>),
    F16(Shared<f16>),
    Bf16(Shared<bf16>),
}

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
    /// Whether rows are requested ahead of their use. On unless changed.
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
        let (out, len) = match destination {
            Destination::F32(out) => (Out::F32(Shared(out.as_mut_ptr())), out.len()),
            Destination::F16(out) => (Out::F16(Shared(out.as_mut_ptr())), out.len()),
            Destination::Bf16(out) => (Out::Bf16(Shared(out.as_mut_ptr())), out.len()),
        };
        let (count, dim) = (self.offsets.len().saturating_sub(1), self.table.format.dim);
        holds_rows("the number of outputs", len, (count, dim), stride)?;
        dispatch!(kernels, s => s.enter(#[inline(always)] || self.validate()))?;
        let job = bags::Job { pool: self, out, stride };

        // A cached row takes about 3 ns, and 1 ns more for every 24 values.
        let read = self.offsets.last().map_or(0, |last| last - self.offsets[0]);
        let threads = worth((read + count).saturating_mul(3 + dim / 24));
        // A task starts with nothing prefetched, so it gets some hundreds of rows if there are any.
        let most = (read / 512).clamp(threads, 8 * threads);
        let tasks = if threads == 1 { 1 } else { count.clamp(1, most) };
        let task = |task: usize| {
            let bags = task * count / tasks..(task + 1) * count / tasks;
            // SAFETY: all that `Job` requires was checked above. No other task has these bags.
            dispatch!(kernels, s => unsafe { bags::run(s, &job, bags) })
        };
        Ok(map_reduce(threads.min(tasks), 0..tasks, &task, &concat))
    }

    #[inline(always)]
    fn validate(&self) -> Result<(), Error> {
        self.table.validate()?;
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

impl Kernels {
    /// Copies `indices` into the start of `rows`, and returns whether all are in `0..limit`.
    #[doc(hidden)]
    pub fn narrow_indices<I>(self, indices: &[I], limit: u32, rows: &mut [u32]) -> bool
    where
        I: Copy + Into<i64>,
    {
        dispatch!(self, s => s.enter(#[inline(always)] || {
            // With no branch, this vectorizes.
            let (last, mut signs) = (i64::from(limit) - 1, 0);
            for (row, &index) in rows.iter_mut().zip(indices) {
                let index: i64 = index.into();
                signs |= index | last.wrapping_sub(index);
                *row = index as u32;
            }
            signs >= 0
        }))
    }
}
