//! The entries of a map from indices to the rows that survived pruning.
//!
//! An entry is the row, and then the CRC-32C of that from the inverted index, both little-endian.

use super::word::{self, seed};
use crate::isa::Scalar;
use crate::simd::{RowOps, Simd};

/// In place of a row, for an index that has none.
pub const PRUNED: u32 = u32::MAX;

/// The entry that sends `index` to `row`.
#[must_use]
pub fn map_entry(index: usize, row: u32) -> [u8; 8] {
    (u64::from(Scalar.crc32(seed(index as u32), row)) << 32 | u64::from(row)).to_le_bytes()
}

/// The row of an entry, whether or not it is intact.
#[inline(always)]
pub(super) fn unchecked_row(entry: [u8; 8]) -> u32 {
    u64::from_le_bytes(entry) as u32
}

/// The row of `index` in a table of `rows` rows, or [`PRUNED`], or `None` if its entry is corrupted.
#[must_use]
pub fn mapped_row(index: usize, entry: [u8; 8], rows: usize) -> Option<u32> {
    checked_row(Scalar, index as u32, entry, rows)
}

/// Zero if this is the intact entry of `index`.
#[inline(always)]
pub(super) fn syndrome<S: RowOps>(s: S, index: u32, entry: [u8; 8]) -> u32 {
    word::syndrome(s, seed(index).into(), entry) as u32
}

/// [`mapped_row`], on the CPU's CRC instruction.
#[inline(always)]
pub(super) fn checked_row<S: RowOps>(s: S, index: u32, entry: [u8; 8], rows: usize) -> Option<u32> {
    let row = unchecked_row(entry);
    let exists = row == PRUNED || (row as usize) < rows;
    (syndrome(s, index, entry) == 0 && exists).then_some(row)
}
