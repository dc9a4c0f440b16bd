//! The indices that the loops read: the caller's own, or a copy with padding and pruning resolved.

use super::feature::Feature;
use super::job::Outcome;
use super::lookups::{Ints, typed, wide};
use super::prefetch::CACHED_BYTES;
use super::pruning::{PRUNED, unchecked_row};
use crate::enter::enter;
use crate::simd::RowOps;
use std::ops::Range;

/// The address that position 0 has among the indices, and the bytes from one to the next. Only those
/// at `positions` may be read. If a copy in `rows` finds no memory, that is noted in `outcome`.
#[inline(always)]
pub(super) fn indices<S: RowOps>(
    s: S,
    feature: &Feature<'_>,
    positions: Range<usize>,
    rows: &mut Vec<u32>,
    outcome: &mut Outcome,
) -> Option<(*const u8, usize)> {
    if !feature.is_staged() {
        return Some(feature.lookups.indices.low_halves());
    }
    if !stage(s, feature, positions.clone(), rows) {
        outcome.lacking = Some(4 * positions.len());
        return None;
    }
    Some((rows.as_ptr().wrapping_sub(positions.start).cast(), 4))
}

/// Fills the start of `rows` with the row that each index at `positions` names, or with [`PRUNED`]
/// if it is to be skipped. Returns whether there was memory for that.
fn stage<S: RowOps>(
    s: S,
    feature: &Feature<'_>,
    positions: Range<usize>,
    rows: &mut Vec<u32>,
) -> bool {
    if rows.try_reserve(positions.len().saturating_sub(rows.len())).is_err() {
        return false;
    }
    rows.resize(rows.len().max(positions.len()), 0);
    enter!(s, || {
        let (rows, skipped) = (&mut rows[..positions.len()], feature.lookups.skipped());
        typed!(feature.lookups.indices, indices => {
            for (row, &index) in rows.iter_mut().zip(&indices[positions]) {
                *row = if wide(index) as u32 == skipped { PRUNED } else { wide(index) as u32 };
            }
        });
        if let Some(map) = feature.map {
            // The entries of a large map are as far apart as rows are.
            const AHEAD: usize = 96;
            let request =
                |index: u32| s.prefetch::<true>(map.as_ptr().wrapping_add(index as usize).cast());
            let requested = if size_of_val(map) > CACHED_BYTES { rows.len() } else { 0 };
            rows[..requested.min(AHEAD)].iter().copied().for_each(request);
            for at in 0..rows.len() {
                if let Some(&later) = rows[..requested].get(at + AHEAD) {
                    request(later);
                }
                let row = &mut rows[at];
                *row = map.get(*row as usize).map_or(PRUNED, |&entry| unchecked_row(entry));
            }
        }
    },);
    true
}
