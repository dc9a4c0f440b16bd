//! One thread's share of a batch: its features one after the other, with the next ones prefetched.

use super::address::Rows;
use super::chunk::{self, Scratch};
use super::feature::{Check, Feature};
use super::job::{Job, Outcome, Part, Place};
use super::lookups::{Ints, typed, wide};
use super::pruning::unchecked_row;
use crate::scratch::with_local;
use crate::simd::Simd;
use std::cell::Cell;

/// The features after the current one are prefetched until this many of their rows are on the way.
const LEAD: usize = 64;

thread_local! {
    static SCRATCH: Cell<Option<Box<Scratch>>> = const { Cell::new(None) };
}

/// Pools and judges the bags from `from` up to `to`.
///
/// # Safety
/// `job` must be as [`Job`] requires, and nothing else may touch the outputs of these bags.
pub(super) unsafe fn run<S: Simd>(s: S, job: &Job<'_>, from: Place, to: Place) -> Outcome {
    with_local(&SCRATCH, |scratch| {
        s.enter(
            #[inline(always)]
            move || {
                let features =
                    &job.features[..job.features.len().min(to.0 + usize::from(to.1 > 0))];
                let mut origin =
                    features.iter().take(from.0).map(|feature| job.extent(feature)).sum();
                let (mut outcome, mut requested, mut lead) = (Outcome::default(), from.0, 0);
                for (number, feature) in features.iter().enumerate().skip(from.0) {
                    let start = if number == from.0 { from.1 } else { 0 };
                    let end = if number == to.0 { to.1 } else { feature.lookups.count };
                    while requested < features.len() && (requested <= number + 1 || lead < LEAD) {
                        let bag = if requested == from.0 { from.1 } else { 0 };
                        lead += request_first_rows(s, job, &features[requested], bag);
                        requested += 1;
                    }
                    lead = lead
                        .saturating_sub(feature.lookups.indices.len().min(job.rows_ahead(feature)));
                    let part = Part { job, feature, number, origin };
                    // SAFETY: the caller's contract; these are some of its bags.
                    unsafe {
                        chunk::run(
                            s,
                            &part,
                            start..end.min(feature.lookups.count),
                            scratch,
                            &mut outcome,
                        )
                    };
                    origin = job.extent(feature).wrapping_add(origin);
                }
                outcome
            },
        )
    })
}

/// Prefetches the rows from `bag` on that the loop itself will not, and returns how many they are.
#[inline(always)]
fn request_first_rows<S: Simd>(s: S, job: &Job<'_>, feature: &Feature<'_>, bag: usize) -> usize {
    let ahead = job.rows_ahead(feature);
    if ahead == 0 {
        return 0;
    }
    let first = feature.lookups.indices.split_at(feature.lookups.start(bag)).1.split_at(ahead).0;
    let (checked, len) = (feature.check != Check::Off, feature.table.format.row_bytes());
    let rows = Rows::new(&feature.table, checked);
    typed!(first, indices => for &index in indices {
        let index = wide(index) as u32;
        let entry = feature.map.and_then(|map| map.get(index as usize));
        rows.prefetch::<S, true>(s, entry.map_or(index, |&entry| unchecked_row(entry)), len, checked);
    });
    first.len()
}
