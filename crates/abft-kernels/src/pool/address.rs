//! Where the rows of a table are, and fetching them ahead of their use.

use super::format::{CHECK_BYTES, RowKind};
use super::table::{Checks, Table};
use crate::simd::{Simd, opaque};

/// The tables of a call are taken to be cached up to this size together.
pub(super) const CACHED_BYTES: usize = 256 << 10;

/// A table up to this size is fetched by its first few lookups, and is never prefetched.
const TINY_BYTES: usize = 2 << 10;

/// Rows longer than `NEAR_FROM` bytes are also moved to the first-level cache, `NEAR` rows ahead.
/// Missing it line after line would hold up their CRCs.
pub(super) const NEAR: usize = 8;
pub(super) const NEAR_FROM: usize = 48;

/// A prefetch holds up the CPU until its page is found, and only those that follow each other closely
/// search for theirs at the same time. Rows longer than this take too many instructions each for that,
/// so their first lines are requested in bursts.
pub(super) const BURST_FROM: usize = 64;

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
    pub(super) fn new(table: &Table<'_>, kind: RowKind, checked: bool) -> Self {
        let (range, format) = (table.bytes.as_ptr_range(), table.format);
        let (codes, params) = format.places(kind);
        let row_bytes = format.len_as(kind);
        let (checks, check_stride, beside) = match table.checks {
            Checks::Inline => (range.start.wrapping_add(row_bytes), table.stride, false),
            Checks::Beside(checks) => (checks.as_ptr().cast(), CHECK_BYTES, true),
        };
        Self {
            start: range.start,
            values: range.start.wrapping_add(codes.start),
            params: range.start.wrapping_add(params.start),
            stride: table.stride,
            count: table.rows as u32,
            checks,
            check_stride,
            beside,
            end: range.end,
            dim: format.dim,
            last: row_bytes + if checked && !beside { CHECK_BYTES } else { 0 } - 1,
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

    /// Requests the first line of a row, and with `checked` a check word that lies elsewhere.
    #[inline(always)]
    pub(super) fn find_page<S: Simd>(&self, s: S, index: u32, checked: bool) {
        s.prefetch::<true>(self.start.wrapping_add((index as usize).wrapping_mul(self.stride)));
        if checked && self.beside {
            s.prefetch::<true>(
                self.checks.wrapping_add((index as usize).wrapping_mul(CHECK_BYTES)),
            );
        }
    }

    /// Calls `each` with an address in every line of a row of `len` bytes, and with `checked` of its
    /// check word. Any index will do. `len` is a constant unless `VECTORS` is 0.
    #[inline(always)]
    pub(super) fn lines<const VECTORS: usize>(
        &self,
        index: u32,
        len: usize,
        checked: bool,
        mut each: impl FnMut(*const u8),
    ) {
        let row = self.start.wrapping_add((index as usize).wrapping_mul(self.stride));
        let (mut at, len) = (0, len + if checked { CHECK_BYTES } else { 0 });
        while at + 1 < len {
            each(row.wrapping_add(at));
            // Rows have few lines, so unrolling this for any number of them would be a loss.
            at = if VECTORS == 0 { opaque(at + 64) } else { at + 64 };
        }
        each(row.wrapping_add(self.last));
        if checked && self.beside {
            each(self.checks.wrapping_add((index as usize).wrapping_mul(CHECK_BYTES)));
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
