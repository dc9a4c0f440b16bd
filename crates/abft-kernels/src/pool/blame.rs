//! After a chunk has failed a check: which of its bags are at fault, and why.

use super::chunk::Chunk;
use super::feature::{Cause, Feature};
use super::lookups::Span;
use super::loops::Loops;
use super::{staging, word};
use crate::enter::enter;
use crate::simd::RowOps;

/// The checks that a chunk has failed. The default value means that it has passed them all.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Findings {
    /// One bit for each bag whose sums or outputs are wrong.
    pub(super) wrong: u64,
    /// For some bag of the chunk, a second computation gave other bits.
    pub(super) differs: bool,
    /// Some row did not match its check word.
    pub(super) bad_row: bool,
    /// The indices, offsets or weights that a loop read are not the caller's.
    pub(super) misread: bool,
    /// The number of joined features after the failing one. The other fields describe the failing one.
    pub(super) left: u16,
}

impl Findings {
    /// Adds what a second computation of `chunk` finds.
    #[inline(always)]
    pub(super) fn confirm<S: RowOps>(&mut self, s: S, chunk: &Chunk<'_>) {
        let confirm = Loops::of(chunk.feature.plan).confirm[usize::from(chunk.feature.singles)];
        // SAFETY: the loop is one of the chunk's plan, for bags of its kind.
        let second = unsafe { confirm(s, chunk) };
        self.differs |= second.differs;
        self.bad_row |= second.bad_row;
        self.misread |= second.index_checksum != 0;
        self.left = second.left;
    }
}

/// Whether a second computation of one bag gives the sums that were stored. All NaNs count as equal.
#[cold]
pub(super) fn confirms<S: RowOps>(s: S, chunk: &Chunk<'_>, bag: usize) -> bool {
    let positions = chunk.positions(bag);
    let (start, mut stop) = (positions.start, positions.end);
    // A lookup that is skipped gives +0, as any other bag without rows does.
    let feature =
        &Feature { singles: chunk.feature.singles && chunk.row(start).is_some(), ..*chunk.feature };
    let alone = Chunk {
        feature,
        bags: Span { first: chunk.bags.first + bag, count: 1, start, stop },
        ends: &raw mut stop,
        joined: &[],
        ahead: 0,
        sums: chunk.sums.wrapping_add(bag * chunk.stride),
        ..*chunk
    };
    // SAFETY: the loop is for this plan and any bags. It reads the one end and the sums of this bag.
    !unsafe { Loops::lenient(chunk.feature.plan)(s, &alone) }.differs
}

/// Which stored data of a bag is corrupted, if any: an entry of the pruning map, or a row.
fn corruption<S: RowOps>(s: S, chunk: &Chunk<'_>, bag: usize) -> Option<Cause> {
    if staging::meets_bad_entry(chunk.feature, chunk.positions(bag)) {
        return Some(Cause::Map);
    }
    enter!(s, || {
        for position in chunk.positions(bag) {
            if let Some((index, (row, word))) = chunk.row(position)
                && !word::matches(s, index, row, word)
            {
                return Some(Cause::Row);
            }
        }
        None
    })
}

/// For each feature of a chunk, the check that each of its bags failed, if any. The loop that found
/// the failure stopped at that feature, so the features after it are checked here.
#[cold]
#[inline(never)]
pub(super) fn causes<S: RowOps>(
    s: S,
    mut chunk: Chunk<'_>,
    mut found: Findings,
) -> Vec<Vec<Option<Cause>>> {
    let mut all = Vec::new();
    loop {
        let has_passed = chunk.joined.len() > found.left.into() || found == Findings::default();
        all.push(if has_passed { Vec::new() } else { of_feature(s, &chunk, found) });
        if !chunk.next_feature() {
            return all;
        } else if !has_passed {
            found = Findings::default();
            found.confirm(s, &chunk);
        }
    }
}

/// The cause for each bag of one feature. A chunk-wide failure marks every bag, unless a recheck
/// finds the bags at fault.
fn of_feature<S: RowOps>(s: S, chunk: &Chunk<'_>, found: Findings) -> Vec<Option<Cause>> {
    let (bags, full) = (0..chunk.bags.count, chunk.feature.check.is_full());
    let stored = Vec::from_iter(bags.clone().map(|bag| full.then(|| corruption(s, chunk, bag))?));
    let explained = |cause| stored.contains(&Some(cause));
    let mut wrong = found.wrong;
    if found.differs {
        let differing = bags.clone().filter(|&bag| !confirms(s, chunk, bag));
        let has_nan = |bag: usize| chunk.sums(bag).iter().any(|sum| sum.is_nan());
        wrong |= match differing.fold(0, |bits, bag| bits | 1 << bag) {
            // Two right computations can differ in which NaN they give, but in nothing else.
            0 if !bags.clone().any(has_nan) => u64::MAX,
            bits => bits,
        };
    }
    let of_all = if found.misread && !explained(Cause::Map) {
        Some(Cause::Bookkeeping)
    } else if found.bad_row && !explained(Cause::Row) && !explained(Cause::Map) {
        Some(Cause::Row)
    } else {
        None
    };
    bags.map(|bag| stored[bag].or(of_all).or((wrong >> bag & 1 != 0).then_some(Cause::Sum)))
        .collect()
}
