//! What an inner loop is given, and what it leaves for the checks.

use super::address::Rows;
use crate::simd::LANES;
use abft_core::paper;

/// A *chunk* is the bags that are pooled, finished and judged together: at most this many.
pub(super) const CHUNK: usize = 64;

/// The indices that a loop walks, and their table. It is *valid* if:
///
/// - `first + n·step` starts a u32 for every n that keeps it below `limit`. That is a row of the
///   table, or is skipped;
/// - `weights` is null, or has one f32 for each of those.
#[derive(Clone, Copy)]
pub(super) struct Walk {
    pub(super) rows: Rows,
    pub(super) first: *const u8,
    pub(super) step: usize,
    pub(super) limit: *const u8,
    pub(super) weights: *const f32,
    /// How many bytes further on the index to prefetch is: 0 for none, or else an even number of
    /// steps, and at least [`NEAR`](super::prefetch::NEAR).
    pub(super) ahead: usize,
}

/// Some bags to add up. It is *valid* if `walk` is, and:
///
/// - `bags` is writable, and each of its first `count` ends is the address of an index, or the limit;
/// - `out` and `twin` are writable for `count` rows of outputs, at their strides;
/// - `sums` has room for two rows in whole vectors.
#[derive(Clone, Copy)]
pub(super) struct Work {
    pub(super) walk: Walk,
    /// The number of bags, and their ends and entries.
    pub(super) count: usize,
    pub(super) bags: *mut Bags,
    /// See [`Feature::zero`](super::feature::Feature::zero).
    pub(super) zero: f32,
    pub(super) out: (*mut f32, usize),
    /// Where [`Strict`] puts its second computation.
    pub(super) twin: (*mut f32, usize),
    pub(super) sums: *mut [f32; LANES],
}

/// The bags of a chunk. One pointer walks both arrays.
#[repr(C)]
pub(super) struct Bags {
    /// The address of the index after each bag.
    pub(super) ends: [*const u8; CHUNK],
    pub(super) ledger: [Entry; CHUNK],
}

/// The *ledger* has an entry for each bag: what its rows say that its outputs add up to.
#[derive(Clone, Copy)]
pub(super) union Entry {
    /// For codes, `Σ w·scale·Σq` and `Σ w·bias`. For floats, `Σ w·sum` and `Σ w·size`.
    pub(super) totals: [f32; 2],
    pub(super) paper: paper::BagCheck,
}

/// What a loop has really read.
#[derive(Clone, Copy)]
pub(super) struct Evidence {
    /// Zero if every row matched its check word.
    pub(super) syndrome: u32,
    /// The *trail*: the sum of each row's CRC seed, the bits of each weight, and the address
    /// at which each bag ended.
    pub(super) trail: u32,
}

/// What a loop does besides adding.
pub(super) trait Level {
    /// Whether it takes CRCs and the trail.
    const FULL: bool = false;
    const PAPER: bool = false;
    const TWICE: bool = false;
    const SECOND: bool = false;
    const READS_CHECKS: bool = Self::FULL || Self::PAPER;
}

pub(super) struct Off;
pub(super) struct Paper;
pub(super) struct Full;
pub(super) struct Strict;
/// Only the second computation, and the CRCs.
pub(super) struct Confirm;

impl Level for Off {}
impl Level for Paper {
    const PAPER: bool = true;
}
impl Level for Full {
    const FULL: bool = true;
}
impl Level for Strict {
    const FULL: bool = true;
    const TWICE: bool = true;
}
impl Level for Confirm {
    const FULL: bool = true;
    const SECOND: bool = true;
}
