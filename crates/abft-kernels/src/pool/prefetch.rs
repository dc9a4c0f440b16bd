//! Requesting rows ahead of their use.
//!
//! A prefetch holds up the CPU until its page is found, and only those that follow each other closely
//! search for their pages at the same time. So where much work lies between the rows, their
//! prefetches are gathered into *bursts*.

use super::address::Rows;
use super::decode::read;
use super::format::CHECK_BYTES;
use super::table::Table;
use super::work::{Level, Walk};
use crate::simd::{RowOps, opaque};
use std::hint::cold_path;

/// The tables of a call are taken to be cached up to this size together.
pub(super) const CACHED_BYTES: usize = 256 << 10;

/// A table up to this size is fetched by its first few lookups, and is never prefetched.
const TINY_BYTES: usize = 2 << 10;

/// Rows are requested again this many ahead, for the first-level cache. Missing that line after line
/// would hold up their CRCs, and at times a CPU ignores the requests for its second level.
pub(super) const NEAR: usize = 8;

/// The first lines of rows longer than this are requested in bursts. Half of it is enough where the
/// check words lie elsewhere, and so each row has two pages to find.
const BURST_FROM: usize = 64;

/// How many rows ahead of their use the rows of `table` are requested: an even number from [`NEAR`]
/// up, or 0 if they are not. About two hundred lines on their way keep the memory system busy.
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

/// Calls `each` with an address in every line of row `index`, which has `len` bytes, and with `checked`
/// of its check word. Any index will do. `len` is a constant unless `VECTORS` is 0.
#[inline(always)]
pub(super) fn lines<const VECTORS: usize>(
    rows: &Rows,
    index: u32,
    (len, checked): (usize, bool),
    mut each: impl FnMut(*const u8),
) {
    let (row, mut at) = (rows.row(index), 0);
    while at + 1 < len + if checked { CHECK_BYTES } else { 0 } {
        each(row.wrapping_add(at));
        // Rows have few lines, so unrolling this for any number of them would be a loss.
        at = if VECTORS == 0 { opaque(at + 64) } else { at + 64 };
    }
    each(row.wrapping_add(rows.last));
    if checked && rows.beside {
        each(rows.check(index));
    }
}

/// Prefetches for a loop that follows a valid [`Walk`].
pub(super) struct Scout {
    ahead: usize,
    /// The indices below this have a row to prefetch.
    end: *const u8,
    /// The index at which the next burst is due.
    burst: *const u8,
}

impl Scout {
    #[inline(always)]
    pub(super) fn new(walk: &Walk) -> Self {
        let end = if walk.ahead == 0 { 0 } else { walk.limit.addr().saturating_sub(walk.ahead) };
        Self { ahead: walk.ahead, end: walk.limit.with_addr(end), burst: walk.first }
    }

    /// Requests the rows that lie ahead of the `R` indices from `at` on. Each has `len` bytes.
    ///
    /// # Safety
    /// The walk must have these indices, `step` apart.
    #[inline(always)]
    pub(super) unsafe fn request<S: RowOps, L: Level, const VECTORS: usize, const R: usize>(
        &mut self,
        s: S,
        (rows, len): (&Rows, usize),
        (at, step): (*const u8, usize),
    ) {
        // SAFETY: the indices up to `ahead` of one below `end` exist, and no others are read.
        // `ahead` is at least `NEAR` indices.
        let later =
            |at: *const u8, bytes: usize| u32::from_ne_bytes(unsafe { read(at.add(bytes)) });
        if len > BURST_FROM >> usize::from(rows.beside) && at >= self.burst {
            cold_path();
            let last = self.burst.wrapping_add(self.ahead / 2).min(self.end);
            while self.burst < last {
                let index = later(self.burst, self.ahead);
                s.prefetch::<true>(rows.row(index));
                if L::READS_CHECKS && rows.beside {
                    s.prefetch::<true>(rows.check(index));
                }
                self.burst = self.burst.with_addr(opaque(self.burst.addr() + step));
            }
            if last == self.end {
                self.burst = last.with_addr(usize::MAX);
            }
        }
        if at.wrapping_add((R - 1) * step) >= self.end {
            return;
        }
        let (size, mut r) = ((len, L::READS_CHECKS), 0);
        while r < R {
            let at = at.wrapping_add(r * step);
            lines::<VECTORS>(rows, later(at, self.ahead), size, |line| s.prefetch::<true>(line));
            // A pass that confirms comes behind the one that writes, and so fetches for that.
            let index = later(at, if L::SECOND { self.ahead / 2 } else { NEAR * step });
            lines::<VECTORS>(rows, index, size, |line| s.prefetch::<false>(line));
            r = if VECTORS == 0 && R > 1 { opaque(r + 1) } else { r + 1 };
        }
    }
}

/// The lines of a burst over several tables.
pub(super) struct Burst {
    lines: [*const u8; 64],
    count: usize,
}

impl Burst {
    pub(super) const EMPTY: Self = Self { lines: [std::ptr::null(); _], count: 0 };

    #[inline(always)]
    pub(super) fn push<S: RowOps>(&mut self, s: S, line: *const u8) {
        if self.count >= self.lines.len() {
            self.issue(s);
        }
        self.lines[self.count] = line;
        self.count += 1;
    }

    #[inline(always)]
    pub(super) fn issue<S: RowOps>(&mut self, s: S) {
        for &line in self.lines.iter().take(std::mem::take(&mut self.count)) {
            s.prefetch::<true>(line);
        }
    }
}
