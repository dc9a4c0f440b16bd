//! Where the rows of a table are, and fetching them ahead of their use.

use super::format::CHECK_BYTES;
use super::table::{Checks, Table};
use crate::simd::Simd;

/// The tables of a call are taken to be cached up to this size together.
pub(super) const CACHED_BYTES: usize = 256 << 10;

/// A table up to this size is fetched by its first few lookups, and is never prefetched.
const TINY_BYTES: usize = 2 << 10;

/// Rows longer than `NEAR_FROM` bytes are also moved to the first-level cache, `NEAR` rows ahead.
/// Missing it line after line would hold up their CRCs.
pub(super) const NEAR: usize = 8;
pub(super) const NEAR_FROM: usize = 48;

/// A validated [`Table`], as addresses.
#[derive(Clone, Copy)]
pub(super) struct Rows {
    /// Row 0, its codes or floats, and its scale and bias.
    pub(super) start: *const u8,
    pub(super) values: *const u8,
    pub(super) params: *const u8,
    pub(super) stride: usize,
    pub(super) count: u32,
    /// The check words, and whether they are in an array of their own.
    pub(super) checks: *const u8,
    pub(super) check_stride: usize,
    pub(super) beside: bool,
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
        let (checks, check_stride, beside) = match table.checks {
            Checks::Inline => (range.start.wrapping_add(format.row_bytes()), table.stride, false),
            Checks::Beside(checks) => (checks.as_ptr().cast(), CHECK_BYTES, true),
        };
        Self {
            start: range.start,
            values: range.start.wrapping_add(format.codes().start),
            params: range.start.wrapping_add(format.params().start),
            stride: table.stride,
            count: table.rows as u32,
            checks,
            check_stride,
            beside,
            end: range.end,
            dim: format.dim,
            last: format.row_bytes() + if checked && !beside { CHECK_BYTES } else { 0 } - 1,
        }
    }

    /// Whether the table is *dense*: each row starts with its values and is followed by its check
    /// word, and the next row follows that. All owned tables of fused rows are.
    #[inline(always)]
    pub(super) fn is_dense(&self) -> bool {
        let end_of_first = self.checks.wrapping_add(CHECK_BYTES);
        !self.beside
            && self.values == self.start
            && end_of_first == self.start.wrapping_add(self.stride)
    }

    /// The check word of row `index`.
    #[inline(always)]
    pub(super) fn check(&self, index: u32) -> *const u8 {
        self.checks.wrapping_add(index as usize * self.check_stride)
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
        let (mut at, len) = (0, len + if checked { CHECK_BYTES } else { 0 });
        while at + 1 < len {
            s.prefetch::<FAR>(row.wrapping_add(at));
            at += 64;
        }
        s.prefetch::<FAR>(row.wrapping_add(self.last));
        if checked && self.beside {
            s.prefetch::<FAR>(self.checks.wrapping_add((index as usize).wrapping_mul(CHECK_BYTES)));
        }
    }
}

/// How many rows ahead of their use the rows of `table` are requested: at least [`NEAR`], or 0 if
/// they are not. About two hundred lines on their way keep the memory system busy.
#[inline(always)]
pub(super) fn rows_ahead(table: &Table<'_>) -> usize {
    match table.stride {
        _ if table.bytes.len() <= TINY_BYTES => 0,
        ..=64 => 96,
        65..=160 => 64,
        161..=320 => 32,
        _ => 16,
    }
}
