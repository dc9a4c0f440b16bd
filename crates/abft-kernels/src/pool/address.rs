//! Where the rows of a table are, and fetching them ahead of their use.

use super::format::CHECK_BYTES;
use super::table::{Checks, Table};
use crate::simd::Simd;

/// A table up to this size is taken to be cached, and is not prefetched.
const CACHED_BYTES: usize = 256 << 10;

/// A validated [`Table`], as addresses.
#[derive(Clone, Copy)]
pub(super) struct Rows {
    /// Row 0, its codes or floats, and its scale and bias.
    pub(super) start: *const u8,
    pub(super) values: *const u8,
    pub(super) params: *const u8,
    pub(super) stride: usize,
    pub(super) count: u32,
    /// The check words, or null if each follows its row.
    pub(super) beside: *const u8,
    /// The end of the table's memory.
    pub(super) end: *const u8,
    pub(super) dim: usize,
    /// The last byte that is needed of a row and the check word behind it.
    pub(super) last: usize,
}

impl Rows {
    #[inline(always)]
    pub(super) fn new(table: &Table<'_>, checked: bool) -> Self {
        let (range, format) = (table.bytes.as_ptr_range(), table.format);
        let (beside, behind) = match table.checks {
            Checks::Inline => (std::ptr::null(), if checked { CHECK_BYTES } else { 0 }),
            Checks::Beside(checks) => (checks.as_ptr().cast(), 0),
        };
        Self {
            start: range.start,
            values: range.start.wrapping_add(format.codes().start),
            params: range.start.wrapping_add(format.params().start),
            stride: table.stride,
            count: table.rows as u32,
            beside,
            end: range.end,
            dim: format.dim,
            last: format.row_bytes() + behind - 1,
        }
    }

    /// The check word of row `index`, which has `len` bytes and lies at `offset`.
    #[inline(always)]
    pub(super) fn check(&self, index: u32, offset: usize, len: usize) -> *const u8 {
        if self.beside.is_null() {
            self.start.wrapping_add(offset).wrapping_add(len)
        } else {
            self.beside.wrapping_add(index as usize * CHECK_BYTES)
        }
    }

    /// Requests a row of `len` bytes, and with `checked` its check word. Any index will do.
    #[inline(always)]
    pub(super) fn prefetch<S: Simd, const FAR: bool>(
        &self,
        s: S,
        index: u32,
        len: usize,
        checked: bool,
    ) {
        let row = self.start.wrapping_add((index as usize).wrapping_mul(self.stride));
        let mut at = 0;
        while at + 1 < len + if checked { CHECK_BYTES } else { 0 } {
            s.prefetch::<FAR>(row.wrapping_add(at));
            at += 64;
        }
        s.prefetch::<FAR>(row.wrapping_add(self.last));
        if checked && !self.beside.is_null() {
            s.prefetch::<FAR>(self.beside.wrapping_add((index as usize).wrapping_mul(CHECK_BYTES)));
        }
    }
}

/// How many rows ahead of their use the rows of `table` are requested, or 0 if they are not.
#[inline(always)]
pub(super) fn rows_ahead(table: &Table<'_>) -> usize {
    match table.stride {
        _ if table.bytes.len() <= CACHED_BYTES => 0,
        ..=96 => 48,
        97..=192 => 32,
        193..=384 => 24,
        _ => 12,
    }
}
