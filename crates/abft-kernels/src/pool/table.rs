//! A view of a table, and the encoding of its rows.

use super::{Bits, RowFormat};
use crate::backend::dispatch;
use crate::simd::Simd;
use crate::{Error, Kernels, at_least, holds_rows, within};
use abft_core::row::RowCheck;

/// The size of a [`RowCheck`].
pub(super) const CHECK_BYTES: usize = 8;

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

    /// The scale and bias of a row of a validated table, and the stored sum of its codes.
    pub(super) fn summary(&self, index: usize) -> ([f32; 2], u32) {
        let row = &self.bytes[index * self.stride..];
        let params = match &row[self.format.params()] {
            &[a, b, c, d] => [[a, b], [c, d]].map(|half| half::f16::from_le_bytes(half).to_f32()),
            singles => [0, 1].map(|i| f32::from_le_bytes(singles.as_chunks().0[i])),
        };
        let check = match self.checks {
            Checks::Inline => row[self.format.row_bytes()..].as_chunks().0[0],
            Checks::Beside(checks) => checks[index],
        };
        (params, RowCheck::from_bytes(check).code_sum())
    }

    #[inline]
    pub(super) fn validate(&self) -> Result<(), Error> {
        self.format.validate()?;
        within("the number of rows", self.rows, 0, u32::MAX as usize)?;
        let inline = match self.checks {
            Checks::Inline => CHECK_BYTES,
            Checks::Beside(checks) => {
                at_least("the number of row checks", checks.len(), self.rows)?;
                0
            }
        };
        let shape = (self.rows, self.format.row_bytes() + inline);
        holds_rows("the size of the table", self.bytes.len(), shape, self.stride)
    }
}

impl Kernels {
    /// Calls `each` with the index, the bytes and the [`RowCheck::encode`] of every row in `bytes`.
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
        format.validate()?;
        at_least("the row stride", stride, format.row_bytes())?;
        dispatch!(self, s => s.enter(#[inline(always)] || {
            for (position, row) in bytes.chunks(stride).enumerate() {
                if let Some(row) = row.get(..format.row_bytes()) {
                    let index = first.wrapping_add(position);
                    each(index, row, encode(s, format, index as u32, row));
                }
            }
        }));
        Ok(())
    }
}

#[inline(always)]
fn encode<S: Simd>(s: S, format: RowFormat, index: u32, row: &[u8]) -> RowCheck {
    let codes = &row[format.codes()];
    let (words, rest) = codes.as_chunks::<8>();
    let mut sum = 0;
    for &word in words {
        sum += code_sum(format.bits, u64::from_le_bytes(word));
    }
    for &byte in rest {
        sum += code_sum(format.bits, byte.into());
    }
    // The last byte may end in bits that belong to no code.
    let used = format.dim * format.bits as usize % 8;
    if used != 0 {
        sum -= code_sum(format.bits, (codes[codes.len() - 1] >> used).into());
    }
    let crc = s.crc32(s.crc_bytes(s.crc_bytes(!index, codes), &row[format.params()]), sum);
    RowCheck::from_bytes((u64::from(crc) << 32 | u64::from(sum)).to_le_bytes())
}

/// Adds neighbouring fields of `word` until one is left.
#[inline(always)]
fn code_sum(bits: Bits, mut word: u64) -> u32 {
    #[inline(always)]
    fn pairs(word: u64, mask: u64, width: u32) -> u64 {
        (word & mask) + (word >> width & mask)
    }
    if bits == Bits::Two {
        word = pairs(word, 0x3333_3333_3333_3333, 2);
    }
    if bits != Bits::Eight {
        word = pairs(word, 0x0f0f_0f0f_0f0f_0f0f, 4);
    }
    (pairs(word, 0x00ff_00ff_00ff_00ff, 8).wrapping_mul(0x0001_0001_0001_0001) >> 48) as u32
}
