//! The position of a scrub.

use std::ops::Range;

/// How far a scrub of one layer or table has come. Start with [`ScrubCursor::new`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ScrubCursor {
    next: usize,
    passes: u64,
}

impl ScrubCursor {
    /// A cursor at the start.
    #[must_use]
    pub const fn new() -> Self {
        Self { next: 0, passes: 0 }
    }

    /// A cursor at a [`position`](Self::position) that another had, with no passes.
    #[doc(hidden)]
    #[must_use]
    pub const fn at(position: usize) -> Self {
        Self { next: position, passes: 0 }
    }

    /// Where the scrub goes on.
    #[doc(hidden)]
    #[must_use]
    pub const fn position(&self) -> usize {
        self.next
    }

    /// How many times the scrub has reached the end and started over.
    #[must_use]
    pub const fn passes(&self) -> u64 {
        self.passes
    }

    /// Skips the rest of a pass over an operator whose own sizes cannot be trusted.
    pub(crate) fn end_pass(&mut self) {
        (self.next, self.passes) = (0, self.passes + 1);
    }

    /// Takes the next of `count` items of `size` bytes: about `budget` bytes, and at least one item.
    #[doc(hidden)]
    pub fn advance(&mut self, count: usize, size: usize, budget: usize) -> Range<usize> {
        let start = if self.next < count { self.next } else { 0 };
        let end = start.saturating_add((budget / size.max(1)).max(1)).min(count);
        self.next = if end == count { 0 } else { end };
        self.passes += u64::from(end == count);
        start..end
    }
}
