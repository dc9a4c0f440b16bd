//! Where the rows of a table are.

use super::format::{CHECK_BYTES, RowKind};
use super::table::{Checks, Table};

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

    /// The first byte of row `index`, which need not exist.
    #[inline(always)]
    pub(super) fn row(&self, index: u32) -> *const u8 {
        self.start.wrapping_add((index as usize).wrapping_mul(self.stride))
    }

    /// Its check word.
    #[inline(always)]
    pub(super) fn check(&self, index: u32) -> *const u8 {
        self.checks.wrapping_add((index as usize).wrapping_mul(self.check_stride))
    }
}
