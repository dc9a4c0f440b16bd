//! A copy of the indices in which padding and pruning are resolved, and the check of that copy.

use super::feature::Feature;
use super::lookups::{Ints, typed, wide};
use super::word::{self, PRUNED, payload};
use crate::enter::enter;
use crate::simd::Simd;
use std::ops::Range;

/// A pruning map of more bytes than this misses the cache as rows do, so its entries are prefetched.
const LARGE_MAP: usize = 256 << 10;
const AHEAD: usize = 96;

/// The padding index in 32 bits. Without one, −1 in 32 bits.
#[inline(always)]
fn skipped(feature: &Feature<'_>) -> u32 {
    feature.lookups.padding.map_or(PRUNED, |padding| padding as u32)
}

/// Fills the start of `rows` with the row that each index at `positions` names, or with [`PRUNED`]
/// if it is to be skipped. Returns whether there was memory for that.
pub(super) fn stage<S: Simd>(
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
        let (rows, skipped) = (&mut rows[..positions.len()], skipped(feature));
        typed!(feature.lookups.indices.slice(positions), indices => {
            for (row, &index) in rows.iter_mut().zip(indices) {
                *row = if wide(index) as u32 == skipped { PRUNED } else { wide(index) as u32 };
            }
        });
        let Some(map) = feature.map else { return };
        let prefetch =
            |index: u32| s.prefetch::<true>(map.as_ptr().wrapping_add(index as usize).cast());
        let prefetched = if size_of_val(map) > LARGE_MAP { rows.len() } else { 0 };
        rows[..prefetched.min(AHEAD)].iter().copied().for_each(prefetch);
        for at in 0..rows.len() {
            if let Some(&later) = rows[..prefetched].get(at + AHEAD) {
                prefetch(later);
            }
            rows[at] = map.get(rows[at] as usize).map_or(PRUNED, |&entry| payload(entry));
        }
    });
    true
}

/// Whether `copy` has the right row for each index at `positions`, and the map's entries are intact.
pub(super) fn is_true<S: Simd>(
    s: S,
    feature: &Feature<'_>,
    positions: Range<usize>,
    copy: Ints<'_>,
) -> bool {
    let Ints::I32(copy) = copy else { return false };
    enter!(s, || {
        let (skipped, mut difference) = (skipped(feature), 0);
        typed!(feature.lookups.indices.slice(positions), indices => match feature.map {
            None => for (&index, &copy) in indices.iter().zip(copy) {
                let index = wide(index) as u32;
                difference |= copy as u32 ^ if index == skipped { PRUNED } else { index };
            },
            Some(map) => for (&index, &copy) in indices.iter().zip(copy) {
                let (index, mut row) = (wide(index) as u32, PRUNED);
                if let Some(&entry) = map.get(index as usize).filter(|_| index != skipped) {
                    difference |= word::syndrome(s, word::seed(index).into(), entry) as u32;
                    row = payload(entry);
                } else if index != skipped {
                    difference |= index ^ PRUNED;
                }
                difference |= copy as u32 ^ row;
            },
        });
        difference == 0
    })
}

/// Whether an index at `positions` leads through a corrupted entry of the map.
#[cold]
pub(super) fn meets_bad_entry(feature: &Feature<'_>, mut positions: Range<usize>) -> bool {
    let Some(map) = feature.map else { return false };
    positions.any(|position| {
        let index = feature.lookups.indices.get(position).map_or(PRUNED, |index| index as u32);
        let entry = map.get(index as usize).filter(|_| index != skipped(feature));
        let rows = feature.plan.rows as usize;
        entry.is_some_and(|&entry| word::mapped_row(index as usize, entry, rows).is_none())
    })
}
