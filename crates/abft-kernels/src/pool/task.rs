//! One thread's share of a batch: its features one after the other, with the next ones prefetched.

use super::address::Rows;
use super::chunk::{self, Scratch};
use super::feature::{Check, Feature};
use super::gather;
use super::job::{Job, Outcome, Part, Place};
use super::lookups::{Ints, typed, wide};
use super::prefetch::{self, Burst};
use super::pruning::unchecked_row;
use crate::enter::enter;
use crate::scratch::with_local;
use crate::simd::RowOps;
use std::cell::Cell;
use std::ops::Range;

/// The features after the current one are prefetched until this many of their rows are on the way.
const LEAD: usize = 64;

thread_local! {
    static SCRATCH: Cell<Option<Box<Scratch>>> = const { Cell::new(None) };
}

/// The bags of a task: those from `from` up to `to` that are also among the `rows` of their feature.
pub(super) struct Share {
    pub(super) from: Place,
    pub(super) to: Place,
    pub(super) rows: Range<usize>,
}

impl Share {
    #[inline(always)]
    fn bags(&self, number: usize, feature: &Feature<'_>) -> Range<usize> {
        let start = if number == self.from.0 { self.from.1 } else { 0 };
        let end = if number == self.to.0 { self.to.1 } else { usize::MAX };
        start.max(self.rows.start)..end.min(self.rows.end).min(feature.lookups.count)
    }
}

/// Pools and judges a share of the bags.
///
/// # Safety
/// `job` must be as [`Job`] requires, and nothing else may touch the outputs of these bags.
pub(super) unsafe fn run<S: RowOps>(s: S, job: &Job<'_>, share: &Share) -> Outcome {
    with_local(&SCRATCH, |scratch| {
        enter!(s, move || {
            let Share { from, to, .. } = *share;
            let features = &job.features[..job.features.len().min(to.0 + usize::from(to.1 > 0))];
            let mut origin = features.iter().take(from.0).map(|feature| job.extent(feature)).sum();
            let (mut outcome, mut requested, mut lead) = (Outcome::default(), from.0, 0);
            let mut burst = Burst::EMPTY;
            for (number, feature) in features.iter().enumerate().skip(from.0) {
                while requested < features.len() && (requested <= number + 1 || lead < LEAD) {
                    let later = &features[requested];
                    lead +=
                        request_first_rows(s, job, later, share.bags(requested, later), &mut burst);
                    requested += 1;
                }
                burst.issue(s);
                lead =
                    lead.saturating_sub(feature.lookups.indices.len().min(job.rows_ahead(feature)));
                let (part, bags) =
                    (Part { job, feature, number, origin }, share.bags(number, feature));
                // SAFETY: the caller's contract; these are some of its bags.
                unsafe {
                    if !bags.is_empty()
                        && !gather::run(s, &part, bags.clone(), scratch, &mut outcome)
                    {
                        chunk::run(s, &part, bags, scratch, &mut outcome);
                    }
                }
                origin = job.extent(feature).wrapping_add(origin);
            }
            outcome
        },)
    })
}

/// Prefetches the first rows of `bags`, which the loop itself will not, and returns how many they are.
#[inline(always)]
fn request_first_rows<S: RowOps>(
    s: S,
    job: &Job<'_>,
    feature: &Feature<'_>,
    bags: Range<usize>,
    burst: &mut Burst,
) -> usize {
    let ahead = job.rows_ahead(feature);
    let (Some(kind), 1..) = (feature.table.format.kind(), ahead) else { return 0 };
    let (lookups, mut first) = (&feature.lookups, feature.lookups.indices);
    if bags != (0..lookups.count) {
        first = first.split_at(lookups.start(bags.end)).0.split_at(lookups.start(bags.start)).1;
    }
    let first = first.split_at(ahead).0;
    let (checked, len) = (feature.check != Check::Off, feature.table.format.len_as(kind));
    let rows = Rows::new(&feature.table, kind, checked);
    typed!(first, indices => for &index in indices {
        let index = wide(index) as u32;
        let entry = feature.map.and_then(|map| map.get(index as usize));
        let row = entry.map_or(index, |&entry| unchecked_row(entry));
        prefetch::lines::<0>(&rows, row, (len, checked), |line| burst.push(s, line));
    });
    first.len()
}
