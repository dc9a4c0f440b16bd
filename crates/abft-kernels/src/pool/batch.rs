//! A call on many features: validation, the split over threads, and dispatch.

use super::feature::{Cause, Feature};
use super::finish::Precision;
use super::job::{Arrangement, Hit, Job, Outcome, Place};
use super::prefetch::CACHED_BYTES;
use super::task::{self, Share};
use crate::backend::dispatch;
use crate::enter::enter;
use crate::error::{Error, holds_rows, within};
use crate::kernels::Kernels;
use crate::scratch::with_local;
use crate::simd::{RowOps, Simd};
use crate::threads::{Shared, map_reduce, worth};
use half::{bf16, f16};
use std::cell::Cell;
use std::hint::black_box;

/// The fewest rows of the output that are worth a task of their own, over all features.
const TASK_ROWS: usize = 32;

/// Where the result goes, and as what. Sums are made in f32, and rounded once at the end.
#[derive(Debug)]
#[non_exhaustive]
pub enum Destination<'a> {
    /// Single precision.
    F32(&'a mut [f32]),
    /// Half precision.
    F16(&'a mut [f16]),
    /// Brain floating point.
    Bf16(&'a mut [bf16]),
}

impl Destination<'_> {
    #[inline]
    fn parts(&mut self) -> (*mut u8, usize, Precision) {
        match self {
            Self::F32(out) => (out.as_mut_ptr().cast(), out.len(), Precision::F32),
            Self::F16(out) => (out.as_mut_ptr().cast(), out.len(), Precision::F16),
            Self::Bf16(out) => (out.as_mut_ptr().cast(), out.len(), Precision::Bf16),
        }
    }
}

#[derive(Default)]
struct Kept(Vec<Feature<'static>>);

thread_local! {
    static FEATURES: Cell<Option<Box<Kept>>> = const { Cell::new(None) };
}

/// Lends out an empty list whose memory the thread keeps from call to call.
#[inline]
pub fn with_features<'a, R>(f: impl FnOnce(&mut Vec<Feature<'a>>) -> R) -> R {
    with_local(&FEATURES, |Kept(kept)| {
        let mut list: Vec<Feature<'a>> = std::mem::take(kept);
        let result = f(&mut list);
        list.clear();
        // SAFETY: the types differ only in a lifetime, and the list holds nothing that has it.
        *kept = unsafe { std::mem::transmute::<Vec<Feature<'a>>, Vec<Feature<'static>>>(list) };
        result
    })
}

/// Features that are pooled into one output.
#[derive(Clone, Copy, Debug)]
pub struct Batch<'a> {
    /// The features, in the order of their outputs.
    pub features: &'a [Feature<'a>],
    /// See [`Arrangement`].
    pub arrangement: Arrangement,
}

impl Batch<'_> {
    /// Whether every index, offset and length is in range. Otherwise, [`Batch::run`] gives outputs
    /// that mean nothing.
    #[must_use]
    pub fn is_valid(&self, kernels: Kernels) -> bool {
        dispatch!(kernels, isa => all_valid(isa.base(), self.features))
    }

    /// Writes one row of outputs for each bag, `stride` apart, and returns the bags that failed, in
    /// order.
    ///
    /// # Errors
    /// If a slice is too short for its shape, or memory is short.
    #[must_use = "the bags listed are wrong"]
    pub fn run(
        &self,
        kernels: Kernels,
        mut destination: Destination<'_>,
        stride: usize,
    ) -> Result<Vec<Hit>, Error> {
        let (out, len, precision) = destination.parts();
        let (mut shape, mut cost, mut indices) = ((0_usize, 0_usize), 0_usize, 0_usize);
        let mut stored = 0_usize;
        for feature in self.features {
            stored = stored.saturating_add(feature.table.bytes.len());
            feature.table.validate()?;
            within(
                "the number of arrays of the wrong length",
                usize::from(!feature.lookups.has_its_arrays()),
                0,
                0,
            )?;
            let (count, dim) = (feature.lookups.count, feature.table.format.dim);
            shape = match self.arrangement {
                Arrangement::SideBySide => (shape.0.max(count), shape.1.saturating_add(dim)),
                Arrangement::Stacked => (shape.0.saturating_add(count), shape.1.max(dim)),
            };
            cost = cost.saturating_add(nanoseconds(feature));
            indices = indices.saturating_add(feature.lookups.indices.len());
        }
        holds_rows("the number of outputs", len, shape, stride)?;
        let Self { features, arrangement } = *self;
        let fetches_rows = stored > CACHED_BYTES;
        let job = Job { features, arrangement, out: Shared(out), stride, precision, fetches_rows };

        let threads = worth(cost);
        // A task starts with nothing prefetched, so it gets some hundreds of rows if there are any.
        let mut tasks = if threads == 1 { 1 } else { (indices / 512).clamp(threads, 8 * threads) };
        // Tasks that share rows of the output take its cache lines from each other.
        let by_rows =
            tasks > 1 && arrangement == Arrangement::SideBySide && shape.0 >= TASK_ROWS * threads;
        if by_rows {
            tasks = (shape.0 / (4 * TASK_ROWS)).clamp(threads, tasks);
        }
        let border = |task: usize| match task {
            0 => (0, 0),
            _ if task == tasks => (features.len(), 0),
            _ => place_at(features, cost / tasks * task),
        };
        let row = |task: usize| (shape.0 as u128 * task as u128 / tasks as u128) as usize;
        let task = |task: usize| {
            let share = if by_rows {
                Share { from: border(0), to: border(tasks), rows: row(task)..row(task + 1) }
            } else {
                Share { from: border(task), to: border(task + 1), rows: 0..usize::MAX }
            };
            // SAFETY: all that `Job` requires was checked above. Neither borders nor rows ever go
            // backwards, so no other task has these bags.
            dispatch!(kernels, isa => unsafe { task::run(isa.base(), &job, &share) })
        };
        let mut outcome = map_reduce(threads, 0..tasks, &task, &Outcome::merge);
        if by_rows {
            outcome.hits.sort_unstable_by_key(|hit| (hit.feature, hit.bag));
        }
        if let Some(bytes) = outcome.lacking {
            return Err(Error::Memory(bytes));
        }

        // The arguments are read again, so that the job's copies of them are checked too.
        let (Self { features, arrangement }, (out, _, precision)) =
            (*black_box(self), black_box(&mut destination).parts());
        let same_type = precision == job.precision;
        let job = Job { features, arrangement, out: Shared(out), stride, precision, ..job };
        let (mut receipt, mut origin) = (0_usize, 0_usize);
        for feature in features {
            receipt =
                receipt.wrapping_add(job.receipt(job.output(origin, 0), feature.lookups.count));
            origin = origin.wrapping_add(job.extent(feature));
        }
        Ok(if same_type && receipt == outcome.receipt {
            outcome.hits
        } else {
            self.with_all_checked_bags(outcome.hits)
        })
    }

    /// `hits`, but with every bag of every feature that is fully checked as having failed its
    /// bookkeeping.
    #[cold]
    #[must_use]
    pub fn with_all_checked_bags(&self, mut hits: Vec<Hit>) -> Vec<Hit> {
        let checked =
            self.features.iter().enumerate().filter(|(_, feature)| feature.check.is_full());
        let bags =
            checked.flat_map(|(feature, it)| (0..it.lookups.count).map(move |bag| (feature, bag)));
        hits.retain(|hit| self.features.get(hit.feature).is_some_and(|it| !it.check.is_full()));
        hits.extend(bags.map(|(feature, bag)| Hit { feature, bag, cause: Cause::Bookkeeping }));
        hits
    }
}

fn all_valid<S: RowOps>(s: S, features: &[Feature<'_>]) -> bool {
    enter!(s, move || {
        let mut valid = true;
        for feature in features {
            valid &= feature.is_valid();
        }
        valid
    },)
}

/// About how long a feature takes on one thread. A cached row takes 2 ns and 1 ns more for every 24
/// values, and a row of a large table or a bag about twice that.
#[inline]
fn nanoseconds(feature: &Feature<'_>) -> usize {
    let rows = feature.lookups.indices.len() << usize::from(feature.table.bytes.len() > 1 << 20);
    rows.saturating_add(feature.lookups.count.saturating_mul(2))
        .saturating_mul(2 + feature.table.format.dim / 24)
}

/// The bag that one thread would reach after `time`. It never goes backwards as `time` grows.
fn place_at(features: &[Feature<'_>], mut time: usize) -> Place {
    for (number, feature) in features.iter().enumerate() {
        let whole = nanoseconds(feature);
        if time < whole {
            return (
                number,
                (time as u128 * feature.lookups.count as u128 / whole as u128) as usize,
            );
        }
        time -= whole;
    }
    (features.len(), 0)
}
