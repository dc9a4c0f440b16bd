//! Work on a table's stored rows: scrubbing, reading and replacing.

use super::EmbeddingBag;
use super::quantize::quantize_row;
use crate::error::filled;
use crate::matrix::one_each;
use crate::{Cause, Error, Fault, Operator, ScrubCursor};
use std::ops::Range;

impl EmbeddingBag<'_> {
    /// Verifies about `bytes` of the rows from `cursor` on, and a like share of the pruning map.
    /// It finds faults in rows that no call has read.
    ///
    /// # Errors
    /// [`Error::Fault`] if that part is corrupted. The cursor has moved on all the same.
    pub fn scrub(&self, cursor: &mut ScrubCursor, bytes: usize) -> Result<(), Error> {
        self.verify_sizes().inspect_err(|_| cursor.end_pass())?;
        let count = self.rows();
        let rows = cursor.advance(count, self.format().row_bytes(), bytes);
        let map_intact = self.pruning.as_ref().is_none_or(|map| {
            let share =
                |row: usize| (map.entries.len() as u64 * row as u64 / count as u64) as usize;
            let mut entries =
                if count == 0 { 0..map.entries.len() } else { share(rows.start)..share(rows.end) };
            entries.all(|at| map.row(at, count).is_some_and(|row| map.original_has(at, row)))
        });
        self.verify_rows(rows, map_intact)
    }

    /// Scrubs the whole table.
    ///
    /// # Errors
    /// [`Error::Fault`] if it is corrupted.
    pub fn verify(&self) -> Result<(), Error> {
        self.scrub(&mut ScrubCursor::new(), usize::MAX)
    }

    /// The bytes of a stored row, verified: what a healthy replica gives to
    /// [`set_row`](Self::set_row).
    ///
    /// # Errors
    /// If there is no such row, or it is corrupted.
    pub fn row(&self, row: usize) -> Result<&[u8], Error> {
        self.verify_sizes()?;
        self.rows.validate_row(row)?;
        self.verify_rows(row..row + 1, true)?;
        Ok(self.rows.get(row)?.0)
    }

    /// Replaces a stored row by its bytes in the table's format, and protects it.
    ///
    /// # Errors
    /// If there is no such row, `bytes` is not one row, or the table is borrowed.
    pub fn set_row(&mut self, row: usize, bytes: &[u8]) -> Result<(), Error> {
        self.verify_sizes()?;
        self.rows.validate_row(row)?;
        one_each("bytes", bytes.len(), self.format().row_bytes(), "in a row")?;
        self.rows.write(self.kernels, row, (bytes, bytes.len()))
    }

    /// Quantizes or rounds `values`, and replaces a stored row by them.
    ///
    /// # Errors
    /// As for [`set_row`](Self::set_row) and [`quantize_rows`](crate::quantize_rows).
    pub fn set_row_f32(&mut self, row: usize, values: &[f32]) -> Result<(), Error> {
        self.verify_sizes()?;
        one_each("values", values.len(), self.format().dim, "in a row")?;
        let mut bytes = filled(self.format().row_bytes(), 0)?;
        quantize_row(self.format(), row, values, &mut bytes)?;
        self.set_row(row, &bytes)
    }

    /// With a wrong number of rows, a scrub would pass and a save would lose some.
    fn verify_sizes(&self) -> Result<(), Error> {
        if self.is_intact() {
            return Ok(());
        }
        Err(Fault::stored(Operator::EmbeddingBag, Cause::Parameters, Vec::new()).into())
    }

    fn verify_rows(&self, rows: Range<usize>, map_intact: bool) -> Result<(), Error> {
        let bad = self.rows.corrupted(self.kernels, rows)?;
        if map_intact && bad.is_empty() {
            return Ok(());
        }
        let cause = if map_intact { Cause::TableRow } else { Cause::Parameters };
        Err(Fault::stored(Operator::EmbeddingBag, cause, bad).into())
    }
}

#[test]
fn a_corrupted_number_of_rows_is_a_fault_and_ends_the_pass() {
    for flip in [1, 4] {
        let builder = EmbeddingBag::builder(crate::RowFormat::f32(1));
        let (mut table, mut cursor) = (builder.quantize(&[1.0; 3]).unwrap(), ScrubCursor::new());
        table.rows.count ^= flip;
        let scrubbed = table.scrub(&mut cursor, 1);
        for result in [scrubbed, table.row(0).map(drop), table.set_row_f32(0, &[2.0])] {
            assert!(matches!(result, Err(Error::Fault(it)) if it.cause == Cause::Parameters));
        }
        assert_eq!(cursor.passes(), 1);
    }
}
