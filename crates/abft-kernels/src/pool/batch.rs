//! A call on many features: validation, the split over threads, and what is checked at the end.

use super::chunk::Precision;
use super::driver::{self, Arrangement, Hit, Job, Outcome, Share};
use super::feature::{Cause, Feature};
use super::prefetch::{self, InitialPrefetch};
use crate::backend::dispatch;
use crate::cpus::current_cpu;
use crate::digest;
use crate::error::{Error, holds_rows, within};
use crate::failures::Failures;
use crate::kernels::{Kernels, vectorized};
use crate::scratch::{Line, scratch, with_local};
use crate::simd::Simd;
use crate::threads::{Shared, map_reduce, single_threaded, worth};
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
struct FeatureList(Vec<Feature<'static>>);

thread_local! {
    static FEATURES: Cell<Option<Box<FeatureList>>> = const { Cell::new(None) };
    #[expect(clippy::box_collection, reason = "`with_local` lends out a box")]
    static DIGESTS: Cell<Option<Box<Vec<Line>>>> = const { Cell::new(None) };
}

/// Lends out an empty list whose memory the thread keeps from call to call.
#[inline]
pub fn with_features<'a, R>(f: impl FnOnce(&mut Vec<Feature<'a>>) -> R) -> R {
    with_local(&FEATURES, |FeatureList(kept)| {
        let mut list: Vec<Feature<'a>> = std::mem::take(kept);
        let result = f(&mut list);
        list.clear();
        // SAFETY: the types differ only in a lifetime, and the list holds nothing that has it.
        *kept = unsafe { std::mem::transmute::<Vec<Feature<'a>>, Vec<Feature<'static>>>(list) };
        result
    })
}

/// Valid features that are pooled into one output.
#[derive(Clone, Copy, Debug)]
pub struct Batch<'a> {
    kernels: Kernels,
    features: &'a [Feature<'a>],
    arrangement: Arrangement,
    /// The rows and the width of the output.
    shape: (usize, usize),
    widest: usize,
    /// The sums of the features' indices, of the bytes of their tables, and of their [`nanoseconds`].
    indices: usize,
    stored: usize,
    cost: usize,
    initial: InitialPrefetch,
}

impl<'a> Batch<'a> {
    /// Validates `features`, which are in the order of their outputs.
    ///
    /// # Errors
    /// If a table does not fit its memory or its plan is corrupted, or if an index, an offset or a
    /// length is out of range. The caller finds and names the wrong value.
    pub fn new(
        kernels: Kernels,
        features: &'a mut [Feature<'_>],
        arrangement: Arrangement,
    ) -> Result<Self, Error> {
        vectorized!(kernels, s => {
            let (mut shape, mut widest, mut initial) = ((0_usize, 0_usize), 0, InitialPrefetch::default());
            let (mut indices, mut stored, mut cost) = (0_usize, 0_usize, 0_usize);
            prefetch::first_pages(s, features);
            for feature in &mut *features {
                feature.validate(s)?;
                let (count, dim) = (feature.span.count, feature.plan.dim());
                shape = match arrangement {
                    Arrangement::SideBySide => (shape.0.max(count), shape.1.saturating_add(dim)),
                    Arrangement::Stacked => (shape.0.saturating_add(count), shape.1.max(dim)),
                };
                widest = widest.max(dim);
                // These three totals only steer prefetching and the split, so a wrong one is harmless.
                indices = indices.wrapping_add(feature.span.stop - feature.span.start);
                stored = stored.saturating_add(feature.rows.len());
                cost = cost.saturating_add(nanoseconds(feature));
                // A small call spends most of its time waiting for rows, so prefetch them now.
                if initial.is_short() {
                    initial.extend(s, feature, feature.span, prefetch::ahead(feature, stored));
                }
            }
            Ok(Self { kernels, features, arrangement, shape, widest, indices, stored, cost, initial })
        })
    }

    /// Writes one row of outputs for each bag, `stride` apart, and returns the bags that failed, in
    /// order.
    ///
    /// # Errors
    /// If the output is too short for its shape, or memory is short.
    #[must_use = "the bags listed are wrong"]
    pub fn run(&self, destination: Destination<'_>, stride: usize) -> Result<Vec<Hit>, Error> {
        // SAFETY: there are no digests.
        unsafe { self.run_with(destination, stride, None) }
    }

    /// As [`Batch::run`], on this thread alone. It also writes the [`digest`] of each row. The digests are
    /// taken before the checks, so a row that passes has the digest of its right outputs.
    ///
    /// # Errors
    /// As for [`Batch::run`]; also unless the features are side by side, with a digest for each row.
    #[must_use = "the bags listed are wrong"]
    pub fn run_digesting(
        &self,
        (out, stride): (&mut [f32], usize),
        digests: &mut [i32],
    ) -> Result<Vec<Hit>, Error> {
        let stacked = self.arrangement == Arrangement::Stacked;
        within("the number of stacked batches with digests", stacked.into(), 0, 0)?;
        within("the number of digests", digests.len(), self.shape.0, self.shape.0)?;
        with_local(&DIGESTS, |lines| {
            let lines = scratch::<Line>(lines, digests.len());
            bytemuck::fill_zeroes(lines);
            let (out, first) = (Destination::F32(out), Shared(lines.as_mut_ptr()));
            // SAFETY: the outputs are f32 side by side, each row has a line, and one thread is one task.
            let hits = single_threaded(|| unsafe { self.run_with(out, stride, Some(first)) })?;
            vectorized!(self.kernels, s => for (to, line) in digests.iter_mut().zip(lines) {
                *to = digest::total(s, line.get(s));
            });
            Ok(hits)
        })
    }

    /// # Safety
    /// `digests` must be as [`Job`] requires.
    #[inline]
    unsafe fn run_with(
        &self,
        mut destination: Destination<'_>,
        stride: usize,
        digests: Option<Shared<Line>>,
    ) -> Result<Vec<Hit>, Error> {
        holds_rows("the number of outputs", destination.parts().1, self.shape, stride)?;
        let job = Job { digests, ..self.job(&mut destination, stride) };
        // SAFETY: `new` has validated the features, and the output holds all their bags.
        let outcome = unsafe { self.split(&job) };
        if let Some(bytes) = outcome.lacking {
            return Err(Error::Memory(bytes));
        }

        // The arguments are read again, so that the job's copies of them are checked too.
        let again = black_box(self).job(black_box(&mut destination), stride);
        let covered = vectorized!(self.kernels, s => {
            let (mut coverage, mut origin, mut unchanged) = (0_usize, 0_usize, true);
            for feature in again.features {
                if feature.check.is_full() {
                    unchanged &= feature.is_unchanged(s);
                    let own = driver::coverage(again.output(origin), again.pitch(), feature.span.count);
                    coverage = coverage.wrapping_add(own);
                }
                origin = origin.wrapping_add(again.extent(feature));
            }
            unchanged && coverage == outcome.coverage && again.precision == job.precision
        });
        let mut hits = outcome.hits.into_all()?;
        // Tasks that share the features of a batch list their bags out of order.
        hits.sort_unstable_by_key(|hit| (hit.feature, hit.bag));
        if covered { Ok(hits) } else { self.with_all_checked_bags(hits) }
    }

    #[inline]
    fn job(&self, destination: &mut Destination<'_>, stride: usize) -> Job<'a> {
        let (Self { features, arrangement, .. }, (out, _, precision)) =
            (*self, destination.parts());
        Job {
            features,
            arrangement,
            out: Shared(out),
            stride,
            precision,
            widest: self.widest,
            stored: self.stored,
            digests: None,
        }
    }

    /// Runs `job` on as many threads as it is worth.
    ///
    /// # Safety
    /// `job` must be as [`Job`] requires.
    unsafe fn split(&self, job: &Job<'_>) -> Outcome {
        let (features, rows, threads) = (self.features, self.shape.0, worth(self.cost));
        // A task starts with nothing prefetched. Some hundreds of rows make up for that slow start.
        let mut tasks =
            if threads == 1 { 1 } else { (self.indices / 512).clamp(threads, 8 * threads) };
        // Tasks that write to the same output rows would contend for their cache lines.
        let by_rows =
            tasks > 1 && self.arrangement == Arrangement::SideBySide && rows >= TASK_ROWS * threads;
        if by_rows {
            tasks = (rows / (4 * TASK_ROWS)).clamp(threads, tasks);
        }
        let border = |task: usize| match task {
            0 => (0, 0),
            _ if task == tasks => (features.len(), 0),
            _ => place_at(features, self.cost / tasks * task),
        };
        let row = |task: usize| (rows as u128 * task as u128 / tasks as u128) as usize;
        let task = |task: usize| {
            let share = if by_rows {
                Share {
                    from: border(0),
                    to: border(tasks),
                    rows: row(task)..row(task + 1),
                    initial: None,
                }
            } else {
                Share {
                    from: border(task),
                    to: border(task + 1),
                    rows: 0..usize::MAX,
                    initial: (tasks == 1).then_some(self.initial),
                }
            };
            // SAFETY: neither borders nor rows ever go backwards, so no other task has these bags.
            dispatch!(self.kernels, isa => unsafe { driver::run(isa.base(), job, &share) })
        };
        map_reduce(threads, 0..tasks, &task, &Outcome::merge)
    }

    /// The features.
    #[inline]
    #[must_use]
    pub fn features(&self) -> &'a [Feature<'a>] {
        self.features
    }

    /// Adds every fully checked bag to `hits`, with [`Cause::Bookkeeping`]. A wrong coverage
    /// checksum or a changed plan cannot be traced to particular bags.
    ///
    /// # Errors
    /// If there is no memory for the list.
    #[cold]
    pub fn with_all_checked_bags(&self, mut hits: Vec<Hit>) -> Result<Vec<Hit>, Error> {
        let checked =
            self.features.iter().enumerate().filter(|(_, feature)| feature.check.is_full());
        let bags =
            checked.flat_map(|(feature, it)| (0..it.span.count).map(move |bag| (feature, bag)));
        hits.retain(|hit| self.features.get(hit.feature).is_some_and(|it| !it.check.is_full()));
        // Name a CPU only if the call ran on one thread.
        let (cause, cpu) = (Cause::Bookkeeping, current_cpu().filter(|_| worth(self.cost) == 1));
        let mut all = Failures::from(hits);
        all.extend(bags.map(|(feature, bag)| Hit { feature, bag, cause, cpu }));
        all.into_all()
    }
}

/// About how long a feature takes on one thread. A cached row takes 2 ns and 1 ns more for every 24
/// values, and a row of a large table or a bag about twice that.
#[inline]
fn nanoseconds(feature: &Feature<'_>) -> usize {
    let rows = feature.span.positions().len() << usize::from(feature.rows.len() > 1 << 20);
    rows.wrapping_add(feature.span.count.wrapping_mul(2)).wrapping_mul(2 + feature.plan.dim() / 24)
}

/// The feature and the bag that one thread would reach after `time`. The result never decreases as
/// `time` grows, so tasks that are cut at these places do not overlap.
fn place_at(features: &[Feature<'_>], mut time: usize) -> (usize, usize) {
    for (number, feature) in features.iter().enumerate() {
        let whole = nanoseconds(feature);
        if time < whole {
            return (number, (time as u128 * feature.span.count as u128 / whole as u128) as usize);
        }
        time -= whole;
    }
    (features.len(), 0)
}
