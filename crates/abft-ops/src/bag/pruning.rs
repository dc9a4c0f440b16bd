//! The map from indices to the rows that survived pruning. It lives as long as the rows and shapes
//! every output, so each entry has a check of its own.

use super::bags::Ints;
use crate::error::{ensure, resize};
use crate::{EmbeddingBag, Error};
use abft_core::row::crc32c;

/// In place of a row, for an index that has none.
pub(super) const PRUNED: u32 = u32::MAX;

pub(crate) struct PruningMap {
    /// The row, then its CRC-32C from the inverted index, both little-endian.
    pub(crate) entries: Vec<[u8; 8]>,
}

#[inline]
fn entry(index: usize, row: u32) -> [u8; 8] {
    let crc = crc32c(!(index as u32), &row.to_le_bytes());
    (u64::from(crc) << 32 | u64::from(row)).to_le_bytes()
}

impl PruningMap {
    pub(super) fn new(map: Ints<'_>, rows: usize) -> Result<Self, Error> {
        let (len, max) = (map.len(), EmbeddingBag::MAX_ROWS);
        ensure!(len <= max, Limit, "the pruning map has {len} entries, above the limit of {max}");
        let mut entries = Vec::new();
        resize(&mut entries, len, [0; 8])?;
        for (index, slot) in entries.iter_mut().enumerate() {
            let row = map.at(index);
            let valid = (-1..rows as i64).contains(&row);
            ensure!(valid, Index, "pruning_map[{index}] is {row}, outside -1..{rows}");
            *slot = entry(index, row as u32);
        }
        Ok(Self { entries })
    }

    /// The row of `index`, or [`PRUNED`].
    #[inline]
    pub(crate) fn row(&self, index: usize) -> u32 {
        u64::from_le_bytes(self.entries[index]) as u32
    }

    /// Whether the entry of `index` is intact, and names one of `rows` rows or none.
    #[inline]
    pub(crate) fn is_intact(&self, index: usize, rows: usize) -> bool {
        let row = self.row(index);
        self.entries[index] == entry(index, row) && (row == PRUNED || (row as usize) < rows)
    }
}

impl std::fmt::Debug for PruningMap {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "PruningMap({} entries)", self.entries.len())
    }
}
