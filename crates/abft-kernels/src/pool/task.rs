//! One thread's share of a batch: its bags are pooled, finished and judged a chunk at a time.

use super::address::{Rows, rows_ahead};
use super::feature::{Cause, Check, Feature};
use super::finish::{self, Matrix, Precision};
use super::format::RowKind;
use super::lookups::{Division, Ints, typed, wide};
use super::pruning::{PRUNED, unchecked_row};
use super::work::{Bags, CHUNK, Entry, Evidence, Work};
use super::{exact, judge, sum};
use crate::scratch::{Line, scratch, with_local};
use crate::simd::{LANES, Simd};
use crate::threads::{Shared, concat};
use abft_core::Verdict;
use std::cell::Cell;
use std::hint::black_box;
use std::ops::Range;

/// A chunk has about this many outputs at most, so that they are judged from the first-level cache.
const CHUNK_VALUES: usize = 4096;

/// The features after the current one are prefetched until this many of their rows are on the way.
const LEAD: usize = 48;

/// Where each feature's outputs are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arrangement {
    /// In the columns after those of the feature before. Row b has bag b of every feature.
    SideBySide,
    /// In the rows after those of the feature before.
    Stacked,
}

/// A bag that failed a check.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hit {
    /// The position of its feature.
    pub feature: usize,
    /// Its position in that feature.
    pub bag: usize,
    /// See [`Cause`].
    pub cause: Cause,
}

/// Features whose tables have been validated and that have their arrays. `out` must be writable for
/// all their outputs in this arrangement, with rows `stride` apart.
pub(super) struct Job<'a> {
    pub(super) features: &'a [Feature<'a>],
    pub(super) arrangement: Arrangement,
    pub(super) out: Shared<u8>,
    pub(super) stride: usize,
    pub(super) precision: Precision,
}

impl Job<'_> {
    /// How many values lie between the first output of `feature` and that of the next.
    #[inline(always)]
    pub(super) fn extent(&self, feature: &Feature<'_>) -> usize {
        match self.arrangement {
            Arrangement::SideBySide => feature.table.format.dim,
            Arrangement::Stacked => feature.lookups.count.wrapping_mul(self.stride),
        }
    }

    /// The first output of `bag`, in a feature that starts `origin` values into the output.
    #[inline(always)]
    pub(super) fn output(&self, origin: usize, bag: usize) -> *mut u8 {
        let at = origin.wrapping_add(bag.wrapping_mul(self.stride));
        self.out.0.wrapping_add(at.wrapping_mul(self.precision.size()))
    }

    /// The sum of the addresses of `count` rows of outputs from `first` on. The receipts of all
    /// chunks add up to those of all features, so a wrong loop counter or address shows.
    #[inline(always)]
    pub(super) fn receipt(&self, first: *mut u8, count: usize) -> usize {
        let steps = (count as u64).wrapping_mul((count as u64).wrapping_sub(1)) / 2;
        let stride = self.stride.wrapping_mul(self.precision.size());
        first.addr().wrapping_mul(count).wrapping_add(stride.wrapping_mul(steps as usize))
    }
}

/// What some tasks found.
#[derive(Default)]
pub(super) struct Outcome {
    pub(super) hits: Vec<Hit>,
    pub(super) receipt: usize,
    /// The bytes of an allocation that failed.
    pub(super) lacking: Option<usize>,
}

impl Outcome {
    pub(super) fn merge(self, later: Self) -> Self {
        let (receipt, lacking) =
            (self.receipt.wrapping_add(later.receipt), self.lacking.or(later.lacking));
        Self { hits: concat(self.hits, later.hits), receipt, lacking }
    }
}

/// A bag of a job, as its feature and its position in that.
pub(super) type Place = (usize, usize);

/// One thread's working memory.
#[derive(Default)]
struct Scratch {
    /// The rows that a feature's indices name, where padding or pruning stands between them.
    rows: Vec<u32>,
    /// Sums that are not outputs: in the making, computed twice, or yet to be rounded.
    floats: Vec<Line>,
    fixed: Fixed,
}

/// What the bags of a chunk need.
#[repr(C, align(64))]
struct Fixed {
    bags: Bags,
    factors: [[f32; LANES]; CHUNK / LANES],
    own: Own,
}

/// What the checks derive for themselves.
#[repr(C)]
struct Own {
    factors: [[f32; LANES]; CHUNK / LANES],
    sums: [[f32; 4]; CHUNK / 4],
    /// It puts the ends of the bags, which follow the first start, on a cache line.
    _gap: [usize; 7],
    bounds: [usize; CHUNK + 1],
}

impl Default for Fixed {
    fn default() -> Self {
        Self {
            factors: [[1.0; _]; _],
            own: Own { factors: [[1.0; _]; _], sums: [[0.0; _]; _], _gap: [0; _], bounds: [0; _] },
            bags: Bags { ends: [std::ptr::null(); _], ledger: [Entry { totals: [0.0; 2] }; _] },
        }
    }
}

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
                        lead += request_first_rows(s, &features[requested], bag);
                        requested += 1;
                    }
                    lead = lead.saturating_sub(
                        feature.lookups.indices.len().min(rows_ahead(&feature.table)),
                    );
                    let part = Part { s, job, number, origin };
                    // SAFETY: the caller's contract; these are some of its bags.
                    unsafe {
                        part.run(start..end.min(feature.lookups.count), scratch, &mut outcome)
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
fn request_first_rows<S: Simd>(s: S, feature: &Feature<'_>, bag: usize) -> usize {
    let ahead = if feature.prefetch { rows_ahead(&feature.table) } else { 0 };
    if ahead == 0 {
        return 0;
    }
    let first = feature.lookups.indices.split_at(feature.lookups.start(bag)).1.split_at(ahead).0;
    let (checked, len) = (feature.check != Check::Off, feature.table.format.row_bytes());
    let rows = Rows::new(&feature.table, checked);
    for position in 0..first.len() {
        let index = first.get(position).unwrap_or(0) as u32;
        let entry = feature.map.and_then(|map| map.get(index as usize));
        rows.prefetch(s, entry.map_or(index, |&entry| unchecked_row(entry)), len, checked);
    }
    first.len()
}

/// Writes the row that each index at `positions` names, or [`PRUNED`] if it is to be skipped.
#[inline(always)]
fn stage(feature: &Feature<'_>, positions: Range<usize>, rows: &mut [u32]) {
    let skipped = feature.lookups.skipped();
    typed!(feature.lookups.indices, indices => {
        for (row, &index) in rows.iter_mut().zip(&indices[positions]) {
            *row = if wide(index) as u32 == skipped { PRUNED } else { wide(index) as u32 };
        }
    });
    if let Some(map) = feature.map {
        for row in rows {
            *row = map.get(*row as usize).map_or(PRUNED, |&entry| unchecked_row(entry));
        }
    }
}

/// The bags of one feature that a task has.
struct Part<'a, S> {
    s: S,
    job: &'a Job<'a>,
    /// The position of the feature, and of its first output.
    number: usize,
    origin: usize,
}

/// A chunk of bags after it is pooled.
struct Pooled<'a> {
    bags: Range<usize>,
    work: &'a Work,
    /// The address that position 0 has, among the indices that the loop read.
    origin: *const u8,
    evidence: Evidence,
    kind: RowKind,
}

impl<S: Simd> Part<'_, S> {
    /// # Safety
    /// As for [`run`].
    #[inline(always)]
    unsafe fn run(&self, bags: Range<usize>, memory: &mut Scratch, outcome: &mut Outcome) {
        let (s, job, feature) = (self.s, self.job, &self.job.features[self.number]);
        let (lookups, format) = (&feature.lookups, feature.table.format);
        let (Some(kind), false) = (format.kind(), bags.is_empty()) else { return };
        let Fixed { bags: chunk, factors, own } = &mut memory.fixed;
        let (start, len) = (lookups.start(bags.start), lookups.indices.len());
        let stop = if bags.end == lookups.count { len } else { lookups.start(bags.end).max(start) };
        own.bounds[0] = black_box(lookups).start(bags.start);

        let (mut origin, mut step) = lookups.indices.low_halves();
        if feature.map.is_some() || lookups.padding.is_some() {
            if memory.rows.try_reserve((stop - start).saturating_sub(memory.rows.len())).is_err() {
                outcome.lacking = Some(4 * (stop - start));
                return;
            }
            memory.rows.resize(memory.rows.len().max(stop - start), 0);
            stage(feature, start..stop, &mut memory.rows[..stop - start]);
            (origin, step) = (memory.rows.as_ptr().wrapping_sub(start).cast(), 4);
        }

        let (dim, vectors) = (format.dim, format.dim.div_ceil(LANES));
        let most = if vectors * LANES * CHUNK <= CHUNK_VALUES {
            CHUNK
        } else {
            (CHUNK_VALUES / (vectors * LANES)).max(1)
        };
        let most = if most >= LANES { most & !(LANES - 1) } else { most };
        let floats =
            scratch::<[f32; LANES]>(&mut memory.floats, 2 * vectors * (most + 1)).as_mut_ptr();
        let [unrounded, twin] =
            [2, 2 + most].map(|row| (floats.wrapping_add(row * vectors).cast(), vectors * LANES));
        let rows = Rows::new(&feature.table, feature.check != Check::Off);
        let sum = sum::select::<S>(kind, &rows, feature.check);
        let keeps_sign = matches!(lookups.division, Division::Singles)
            && format.is_float()
            && lookups.weights.is_none();

        let (mut first, mut at) = (bags.start, start);
        while first < bags.end {
            let count = most.min(bags.end - first);
            // Ends beyond this task's indices are cut off, and so are those before them, which wrap.
            let (from, shift, most_indices) =
                (origin.wrapping_add(at * step), step.trailing_zeros(), stop - at);
            let address =
                |end: usize| from.wrapping_add(end.wrapping_sub(at).min(most_indices) << shift);
            lookups.fill_ends((first, at), &mut chunk.ends[..count], address);
            let out = job.output(self.origin, first);
            let work = Work {
                rows,
                first: from,
                step,
                limit: origin.wrapping_add(stop * step),
                count,
                bags: &raw mut *chunk,
                weights: lookups.weights.map_or(std::ptr::null(), |weights| weights[at..].as_ptr()),
                ahead: if feature.prefetch { rows_ahead(&feature.table) * step } else { 0 },
                zero: if keeps_sign { -0.0 } else { 0.0 },
                out: if job.precision == Precision::F32 {
                    (out.cast(), job.stride)
                } else {
                    unrounded
                },
                twin,
                sums: floats,
            };
            // SAFETY: the work is valid. Its addresses lie among the indices from `start` to `stop`,
            // each of which has a weight. Its outputs are this task's, or have room in the scratch.
            let (evidence, mut sums) =
                unsafe { (sum(s, &work), Matrix::new(work.out, count, dim)) };
            #[cfg(feature = "inject")]
            if let Some((hook, number)) = feature.hook {
                for bag in 0..count {
                    let values = sums.row_mut(bag);
                    hook.call(crate::inject::Site::Pooling { bag: number + first + bag, values });
                }
            }
            if let Check::Paper(bound) = feature.check {
                for bag in 0..count {
                    // SAFETY: the paper's loop has written this field for each of these bags.
                    if unsafe { chunk.ledger[bag].paper }.verify(sums.row(bag), bound)
                        == Verdict::Fault
                    {
                        outcome.hits.push(Hit {
                            feature: self.number,
                            bag: first + bag,
                            cause: Cause::Sum,
                        });
                    }
                }
            }
            let position = |address: *const u8| at + ((address.addr() - from.addr()) >> shift);
            let ends = &chunk.ends[..count];
            let positions = |bag: usize| {
                position(if bag == 0 { from } else { ends[bag - 1] }).min(position(ends[bag]))
                    ..position(ends[bag])
            };
            let next = position(ends[count - 1]);
            if let Some(factors) =
                finish::factors::<S, false>(s, lookups, (first, count), positions, factors)
            {
                finish::scale::<S, false>(s, &mut sums, factors);
            }
            if job.precision != Precision::F32 {
                // SAFETY: these outputs are this task's.
                let mut out = unsafe { Matrix::new((out.cast(), job.stride), count, dim) };
                finish::narrow(s, &sums, &mut out, job.precision);
            }
            if feature.check.is_full() {
                let pooled =
                    Pooled { bags: first..first + count, work: &work, origin, evidence, kind };
                // SAFETY: these bags have just been pooled.
                unsafe { black_box(self).judge(&pooled, own, outcome) };
                own.bounds[0] = own.bounds[count];
            } else {
                outcome.receipt = outcome.receipt.wrapping_add(job.receipt(out, count));
            }
            (first, at) = (first + count, next);
        }
    }

    /// Checks a chunk. It finds the bags, their factors and their outputs again, from the job.
    ///
    /// # Safety
    /// The chunk must just have been pooled with [`Check::Full`] or more.
    #[inline(always)]
    unsafe fn judge(&self, pooled: &Pooled<'_>, own: &mut Own, outcome: &mut Outcome) {
        let (s, job, feature, work) =
            (self.s, self.job, &self.job.features[self.number], pooled.work);
        let (first, count, format) = (pooled.bags.start, pooled.bags.len(), feature.table.format);
        let lookups = &feature.lookups;
        lookups.fill_ends((first, own.bounds[0]), &mut own.bounds[1..=count], |end| end);
        let bounds = &own.bounds[..=count];
        let positions = |bag: usize| lookups.positions(bounds[bag], bounds[bag + 1]);
        let factors =
            finish::factors::<S, true>(s, lookups, (first, count), positions, &mut own.factors);
        let out = job.output(self.origin, first);
        outcome.receipt = outcome.receipt.wrapping_add(job.receipt(out, count));
        let place =
            if job.precision == Precision::F32 { (out.cast(), job.stride) } else { work.out };
        // SAFETY: the loop has written these sums and entries, and nothing else touches them.
        let (sums, ledger) =
            unsafe { (Matrix::new(place, count, format.dim), &(*work.bags).ledger) };

        // The rounding is checked first, so that the sums are checked after their last use.
        let mut wrong = 0;
        if job.precision != Precision::F32 {
            // SAFETY: these outputs are this task's, and have been written.
            let out = unsafe { Matrix::new((out.cast(), job.stride), count, format.dim) };
            for bag in 0..count {
                wrong |=
                    u64::from(!finish::is_narrowed(s, sums.row(bag), out.row(bag), job.precision))
                        << bag;
            }
        }
        let (mut doubtful, mut undecided) = (
            judge::doubtful(
                s,
                &sums,
                (ledger, format.is_float()),
                (bounds, factors),
                &mut own.sums,
            ),
            0_u64,
        );
        while doubtful != 0 {
            let bag = doubtful.trailing_zeros() as usize;
            doubtful &= doubtful - 1;
            let factor = factors.map_or(1.0, |factors| factors[bag]);
            match exact::verify_sum(s, feature, (positions(bag), factor), sums.row(bag)) {
                Verdict::Clean => {}
                Verdict::Inconclusive => undecided |= 1 << bag,
                _ => wrong |= 1 << bag,
            }
        }
        if feature.check == Check::Strict || undecided != 0 {
            // SAFETY: the work is valid, and stays so with both computations going to the twin.
            let mut twin = unsafe {
                if feature.check != Check::Strict {
                    sum::select::<S>(pooled.kind, &work.rows, Check::Strict)(
                        s,
                        &Work { out: work.twin, ..*work },
                    );
                }
                Matrix::new(work.twin, count, format.dim)
            };
            if let Some(factors) = factors {
                finish::scale::<S, true>(s, &mut twin, factors);
            }
            for bag in 0..count {
                wrong |= u64::from(!finish::agree(s, sums.row(bag), twin.row(bag))) << bag;
            }
        }
        let trail = judge::trail(s, feature, bounds, (pooled.origin, work.step));
        if wrong != 0 || pooled.evidence.syndrome != 0 || trail != Some(pooled.evidence.trail) {
            self.blame(pooled, bounds, (wrong, trail), &mut outcome.hits);
        }
    }

    /// Lists the bags of a chunk that failed. The syndrome and the trail stand for all its bags, so
    /// all are listed unless corrupted stored data explains the failure.
    #[cold]
    #[inline(never)]
    fn blame(
        &self,
        pooled: &Pooled<'_>,
        bounds: &[usize],
        (wrong, trail): (u64, Option<u32>),
        hits: &mut Vec<Hit>,
    ) {
        let feature = &self.job.features[self.number];
        let stored: Vec<_> = bounds
            .windows(2)
            .map(|bag| {
                exact::corruption(self.s, feature, feature.lookups.positions(bag[0], bag[1]))
            })
            .collect();
        let explained = |cause| stored.contains(&Some(cause));
        let of_all = if trail != Some(pooled.evidence.trail) && !explained(Cause::Map) {
            Some(Cause::Bookkeeping)
        } else if pooled.evidence.syndrome != 0 && !explained(Cause::Row) && !explained(Cause::Map)
        {
            Some(Cause::Row)
        } else {
            None
        };
        for (at, bag) in pooled.bags.clone().enumerate() {
            if let Some(cause) =
                stored[at].or(of_all).or((wrong >> at & 1 != 0).then_some(Cause::Sum))
            {
                hits.push(Hit { feature: self.number, bag, cause });
            }
        }
    }
}
