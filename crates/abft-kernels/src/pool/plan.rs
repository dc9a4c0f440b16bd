//! What is resolved once for a table: its kind, its geometry and its loops.

use super::format::{CHECK_BYTES, RowFormat, RowKind, RowLayout};
use crate::error::{Error, at_least, within};
use crate::isa::Scalar;
use crate::simd::{LANES, Simd};
use bytemuck::NoUninit;

/// The row shapes that have specialized loops: a number of whole vectors, and whether rows are *dense*.
/// Dense rows are fused, and have nothing between them but their check words, so that all their
/// offsets are constants. That makes them a tenth faster. The first entry stands for any other rows.
#[rustfmt::skip]
pub(super) const SHAPES: [(usize, bool); 12] = [
    (0, false), (1, false), (2, false), (4, false), (8, false),
    (1, true), (2, true), (3, true), (4, true), (6, true), (8, true), (10, true),
];

/// The most bags in a chunk, and the most vectors in the sums of a chunk plus those of one more bag.
/// A chunk of one very wide bag may exceed the second limit.
pub(super) const CHUNK: usize = 64;
pub(super) const CHUNK_VECTORS: usize = 320;

/// The values of a row with its scale and bias, and its check word.
pub(super) type StoredRow<'a> = ([&'a [u8]; 2], [u8; CHECK_BYTES]);

/// How the rows of one table are read, on any backend.
///
/// A plan stays in memory, so a fault can reach it. It holds numbers and no pointers, under a CRC that each
/// call verifies twice: before it reads a row by them, and after their last use.
#[derive(Clone, Copy, Debug, NoUninit)]
#[repr(C)]
pub struct Plan {
    /// The bytes from one row to the next, and from one check word to the next.
    pub(super) stride: u64,
    pub(super) word_stride: u64,
    /// The bytes from the start of the first row to the end of the last.
    pub(super) size: u64,
    pub(super) rows: u32,
    pub(super) dim: u32,
    /// The bytes of a row. Its values start at `values`, and its scale and bias at `params`.
    pub(super) len: u32,
    pub(super) values: u32,
    pub(super) params: u32,
    /// Whether the check words are in an array of their own. Otherwise each follows its row.
    pub(super) beside: u16,
    /// The most bags in a chunk, so that its sums are checked from the first-level cache.
    pub(super) bags: u16,
    /// The positions of the rows in [`RowKind::ALL`] and in [`SHAPES`], which together pick the loops.
    pub(super) kind: u8,
    pub(super) shape: u8,
    /// How many rows ahead of their use its rows are prefetched, or 0 if they never are.
    pub(super) ahead: u16,
    pub(super) crc: u32,
}

impl Plan {
    /// The plan for `rows` rows that are `stride` bytes apart, with their check words `beside` them
    /// or else behind each.
    ///
    /// # Errors
    /// If the format or the number of rows is out of range, or the rows overlap.
    pub fn new(
        format: RowFormat,
        (rows, stride): (usize, usize),
        beside: bool,
    ) -> Result<Self, Error> {
        let kind = format.validate()?;
        within("the number of rows", rows, 0, u32::MAX as usize)?;
        let reach = format.row_bytes() + if beside { 0 } else { CHECK_BYTES };
        at_least("the row stride", stride, reach)?;
        let size =
            rows.checked_sub(1).map_or(0, |r| r.saturating_mul(stride).saturating_add(reach));
        let dense = format.layout == RowLayout::Fused && !beside && stride == reach;
        let shape = SHAPES.iter().position(|it| (it.0 * LANES, it.1) == (format.dim, dense));
        let mut plan = Self {
            stride: stride as u64,
            word_stride: if beside { CHECK_BYTES } else { stride } as u64,
            size: size as u64,
            rows: rows as u32,
            dim: format.dim as u32,
            len: format.row_bytes() as u32,
            values: format.codes().start as u32,
            params: format.params().start as u32,
            beside: beside.into(),
            bags: match format.dim.div_ceil(LANES) {
                ..=4 => CHUNK as u16,
                5..=8 => 32,
                9..=16 => 16,
                17..=64 => 4,
                _ => 1,
            },
            kind: kind as u8,
            shape: shape.unwrap_or(0) as u8,
            ahead: rows_ahead(size, reach),
            crc: 0,
        };
        let bytes = bytemuck::bytes_of(&plan);
        plan.crc = Scalar.crc_bytes(!0, &bytes[..bytes.len() - 4]).to_le();
        Ok(plan)
    }

    /// Whether the plan still matches its CRC.
    #[must_use]
    pub fn is_intact(&self) -> bool {
        self.matches_crc(Scalar)
    }

    /// A CRC that goes on over its own right value ends at zero.
    #[inline(always)]
    pub(super) fn matches_crc<S: Simd>(&self, s: S) -> bool {
        s.crc_bytes(!0, bytemuck::bytes_of(self)) == 0
    }

    /// Checks that `bytes` holds all rows, and `words` all check words that lie beside them.
    #[inline(always)]
    pub(super) fn fits(&self, bytes: &[u8], words: &[[u8; CHECK_BYTES]]) -> Result<(), Error> {
        at_least(
            "the number of row checks",
            words.len(),
            (self.rows * u32::from(self.beside)) as usize,
        )?;
        at_least("the size of the table", bytes.len(), self.size as usize)
    }

    /// The bytes of one row. The row must exist, and the memory must have passed the check above.
    #[inline(always)]
    pub(super) fn row<'a>(
        &self,
        bytes: &'a [u8],
        words: &[[u8; CHECK_BYTES]],
        index: usize,
    ) -> StoredRow<'a> {
        let (row, after) = bytes[index * self.stride as usize..].split_at(self.len as usize);
        let (first, second) = row.split_at(self.values.max(self.params) as usize);
        let word = if self.beside == 0 { after.as_chunks().0[0] } else { words[index] };
        (if self.values == 0 { [first, second] } else { [second, first] }, word)
    }

    #[inline(always)]
    pub(super) fn dim(&self) -> usize {
        self.dim as usize
    }

    #[inline(always)]
    pub(super) fn is_float(&self) -> bool {
        self.kind >= RowKind::F32 as u8
    }
}

/// The prefetch distance for a table of `size` bytes whose rows have `len`.
fn rows_ahead(size: usize, len: usize) -> u16 {
    /// A table up to this size is fetched by its first few lookups.
    const TINY_BYTES: usize = 2 << 10;
    match len {
        _ if size <= TINY_BYTES => 0,
        ..=80 => 128,
        81..=160 => 64,
        161..=320 => 32,
        _ => 16,
    }
}
