//! Plumbing for a front end whose host owns the rows, and may rewrite or move them.

use super::EmbeddingBag;
use super::rows::Memory;
use crate::Error;
use crate::error::{ensure, invalid};
use std::ops::Range;

#[doc(hidden)]
impl<'a> EmbeddingBag<'a> {
    /// Takes the check words of borrowed `rows` again, after their owner has written them.
    pub fn accept_rows(&mut self, rows: Range<usize>) -> Result<(), Error> {
        let Some(last) = rows.clone().next_back() else { return Ok(()) };
        self.rows.validate_row(last)?;
        self.rows.get(last)?;
        let (format, stride) = (self.rows.format, self.rows.stride);
        let checks = self.rows.beside.as_mut();
        let checks = checks.ok_or_else(|| invalid!(Value, "the table does not borrow its rows"))?;
        let slots = checks.as_chunks_mut().0;
        let bytes =
            &self.rows.memory.bytes()[rows.start * stride..last * stride + format.row_bytes()];
        Ok(self.kernels.encode_rows(format, (bytes, stride), rows.start, |row, _, check| {
            slots[row] = check.to_bytes();
        })?)
    }

    /// Reads borrowed rows from a new place. The check words stay, so a bad copy shows.
    pub fn follow_rows(&mut self, rows: impl AsRef<[u8]> + Send + Sync + 'a) -> Result<(), Error> {
        ensure!(self.rows.beside.is_some(), Value, "the table does not borrow its rows");
        self.rows.memory = Memory::Borrowed(Box::new(rows));
        Ok(())
    }
}
