//! The place of a tile's loop in its operands.

use crate::simd::{LANES, Simd, hidden, opaque};
use crate::tile::Tile;
use std::ops::Range;

/// All rows share one pointer and all panels another, and each has a fixed offset from it. Both are
/// hidden from the compiler, which would otherwise compute each address from the last in every step.
pub(super) struct Cursor<const ROWS: usize, const PANELS: usize> {
    a: *const u8,
    rows: [usize; ROWS],
    b: *const u8,
    panels: [usize; PANELS],
    ahead: (*const u8, usize),
}

impl<const ROWS: usize, const PANELS: usize> Cursor<ROWS, PANELS> {
    #[inline(always)]
    pub(super) fn new(tile: &Tile) -> Self {
        Self {
            a: tile.a,
            rows: offsets(tile.a_stride),
            b: tile.b,
            panels: offsets(LANES * tile.depth),
            ahead: tile.ahead,
        }
    }

    /// Moves on by `steps`, each of four values of k.
    #[inline(always)]
    pub(super) fn advance(&mut self, steps: usize) {
        self.a = hidden(self.a.wrapping_add(4 * steps));
        self.b = hidden(self.b.wrapping_add(64 * steps));
        self.ahead.0 = self.ahead.0.wrapping_add(steps * PANELS * self.ahead.1);
    }

    /// Prefetches these `lines` of the later weights, counted from the place that goes with this step.
    #[inline(always)]
    pub(super) fn fetch_ahead<S: Simd>(&self, s: S, lines: Range<usize>) {
        for line in lines {
            s.prefetch::<true>(self.ahead.0.wrapping_add(64 * line));
        }
    }

    /// The four activations of row `r`, so many steps on, in every lane.
    ///
    /// # Safety
    /// The tile must have that step, staged as bytes.
    #[inline(always)]
    pub(super) unsafe fn quad<S: Simd>(&self, s: S, r: usize, step: usize) -> S::I {
        // SAFETY: the staged row has four bytes for this step.
        s.splat(unsafe { self.a.add(self.rows[r] + 4 * step).cast::<i32>().read_unaligned() })
    }

    /// The weights of panel `v`, so many steps on.
    ///
    /// # Safety
    /// The tile must have that step.
    #[inline(always)]
    pub(super) unsafe fn weights<S: Simd>(&self, s: S, v: usize, step: usize) -> S::I {
        // SAFETY: the panel has 64 bytes for this step.
        s.load_bytes(unsafe { &*self.b.add(self.panels[v] + 64 * step).cast() })
    }
}

/// The multiples of `stride`. x86 scales an index by 2 or 4 for free, so only the odd ones take a register.
#[inline(always)]
fn offsets<const N: usize>(stride: usize) -> [usize; N] {
    let mut offsets = [0; N];
    for i in 1..N {
        offsets[i] = if i % 2 == 0 { 2 * offsets[i / 2] } else { opaque(i * stride) };
    }
    offsets
}
