//! A view of a table, and the encoding of its rows.

use super::format::RowFormat;
use super::plan::Plan;
use super::word;
use crate::FloatMode;
use crate::error::{Error, at_least, within};
use crate::failures::Failures;
use crate::kernels::{Kernels, vectorized};
use crate::simd::Simd;
use abft_core::row::RowCheck;
use std::ops::Range;

/// Where the [`RowCheck`] of each row is.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Checks<'a> {
    /// Right behind the row, where it costs no cache miss of its own.
    Inline,
    /// In an array beside the table.
    Beside(&'a [[u8; 8]]),
}

/// The rows of a table, and their checks.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Table<'a> {
    /// The rows.
    pub bytes: &'a [u8],
    /// Their format.
    pub format: RowFormat,
    /// Their number, at most `u32::MAX`.
    pub rows: usize,
    /// The distance between them.
    pub stride: usize,
    /// See [`Checks`].
    pub checks: Checks<'a>,
}

impl<'a> Table<'a> {
    /// `rows` rows that are `stride` bytes apart.
    #[inline]
    #[must_use]
    pub const fn new(
        bytes: &'a [u8],
        format: RowFormat,
        (rows, stride): (usize, usize),
        checks: Checks<'a>,
    ) -> Self {
        Self { bytes, format, rows, stride, checks }
    }

    /// Its plan and the check words beside it, if its slices are long enough.
    pub(super) fn plan(&self) -> Result<(Plan, &'a [[u8; 8]]), Error> {
        let beside = if let Checks::Beside(words) = self.checks { Some(words) } else { None };
        let plan = Plan::new(self.format, (self.rows, self.stride), beside.is_some())?;
        let words = beside.unwrap_or_default();
        plan.fits(self.bytes, words).map(|()| (plan, words))
    }
}

impl Kernels {
    /// Calls `each` with the index, the bytes and the check word of every row in `bytes`: for
    /// codes, their [`RowCheck::encode`].
    /// The rows are `stride` apart, and the first has index `first`.
    ///
    /// # Errors
    /// If the format is out of range, or the rows overlap.
    pub fn encode_rows(
        self,
        format: RowFormat,
        (bytes, stride): (&[u8], usize),
        first: usize,
        mut each: impl FnMut(usize, &[u8], RowCheck),
    ) -> Result<(), Error> {
        self.encode_each(format, (bytes, stride), first, &mut each)
    }

    /// [`Self::encode_rows`], compiled once for all its callers.
    fn encode_each(
        self,
        format: RowFormat,
        (bytes, stride): (&[u8], usize),
        first: usize,
        each: &mut dyn FnMut(usize, &[u8], RowCheck),
    ) -> Result<(), Error> {
        let kind = format.validate()?;
        at_least("the row stride", stride, format.row_bytes())?;
        // The word of a float row holds a rounded sum.
        FloatMode::nearest(|| {
            vectorized!(self, s => {
                for (position, row) in bytes.chunks(stride).enumerate() {
                    if let Some(row) = row.get(..format.row_bytes()) {
                        let index = first.wrapping_add(position);
                        let word = word::encode(s, (format, kind), index as u32, row);
                        each(index, row, RowCheck::from_bytes(word));
                    }
                }
            })
        });
        Ok(())
    }

    /// Appends to `corrupted` those of `rows` that do not match their check word.
    ///
    /// # Errors
    /// If the table does not fit its bytes, or lacks one of `rows`.
    #[doc(hidden)]
    pub fn verify_rows(
        self,
        table: &Table<'_>,
        rows: Range<usize>,
        corrupted: &mut Failures<usize>,
    ) -> Result<(), Error> {
        let ((plan, words), format) = (table.plan()?, table.format);
        within("the end of the rows", rows.end, 0, table.rows)?;
        let stored = |index: usize| plan.row(table.bytes, words, index);
        if format.is_float() {
            // The sum of floats depends on whether subnormals are flushed, so it is not taken again.
            vectorized!(self, s => for index in rows {
                let (row, word) = stored(index);
                if !word::matches(s, index as u32, row, word) {
                    corrupted.push(index);
                }
            });
        } else if !rows.is_empty() {
            let bytes =
                rows.start * table.stride..(rows.end - 1) * table.stride + format.row_bytes();
            self.encode_rows(
                format,
                (&table.bytes[bytes], table.stride),
                rows.start,
                |index, _, check| {
                    if check.to_bytes() != stored(index).1 {
                        corrupted.push(index);
                    }
                },
            )?;
        }
        Ok(())
    }
}
