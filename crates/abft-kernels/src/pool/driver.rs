//! The one driver. It takes a thread's share of a batch feature by feature, and chunk by chunk:
//! write the sums, finish the outputs, check both, and blame. Small features can share a chunk.
//!
//! The checks start from the caller's arguments again and end at the outputs in memory. Finishing is
//! confirmed first, so that the sums are checked after their last use. What both sides rely on, which
//! is the plan, the feature and the output's address, is verified when the batch is done.

use super::blame::{self, Findings};
use super::chunk::{Chunk, Entry, Precision};
use super::feature::{Cause, Feature, Scheme};
use super::lookups::Span;
use super::loops::Loops;
use super::plan::{CHUNK, CHUNK_VECTORS};
use super::prefetch::InitialPrefetch;
use super::reader::Evidence;
use super::{finish, prefetch, staging, sum_check};
use crate::cpus::current_cpu;
use crate::digest;
use crate::enter::enter;
use crate::failures::Failures;
use crate::scratch::{Line, reserve, scratch, trim, with_local};
use crate::simd::{DotOps, LANES, RowOps};
use crate::threads::Shared;
use abft_core::{Verdict, paper};
use std::cell::Cell;
use std::hint::black_box;
use std::ops::Range;
use std::ptr::{null, null_mut};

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
    /// The CPU that computed it, if that is known.
    pub cpu: Option<usize>,
}

/// Validated features. `out` must be writable for all their outputs in this arrangement, with rows
/// `stride` values apart. If there are `digests`, the job must be one task of f32 outputs side by
/// side, with a line for each row that nothing else touches.
pub(super) struct Job<'a> {
    pub(super) features: &'a [Feature<'a>],
    pub(super) arrangement: Arrangement,
    pub(super) out: Shared<u8>,
    pub(super) stride: usize,
    pub(super) precision: Precision,
    /// The most values that a row has.
    pub(super) widest: usize,
    /// The bytes of all the tables.
    pub(super) stored: usize,
    /// The lanes of each row's [`digest`]. Outputs are added to them before they are checked.
    pub(super) digests: Option<Shared<Line>>,
}

impl Job<'_> {
    /// How many values lie between the first output of `feature` and that of the next.
    #[inline(always)]
    pub(super) fn extent(&self, feature: &Feature<'_>) -> usize {
        match self.arrangement {
            Arrangement::SideBySide => feature.plan.dim(),
            Arrangement::Stacked => feature.span.count.wrapping_mul(self.stride),
        }
    }

    /// The output that is `origin` values after the first.
    #[inline(always)]
    pub(super) fn output(&self, origin: usize) -> *mut u8 {
        self.out.0.wrapping_add(origin.wrapping_mul(self.precision.size()))
    }

    /// The bytes from one row of outputs to the next.
    #[inline(always)]
    pub(super) fn pitch(&self) -> usize {
        self.stride.wrapping_mul(self.precision.size())
    }
}

/// The coverage checksum of `count` rows of outputs from `first` on: the sum of their addresses. The
/// checked chunks must add up to the checked features, so a wrong loop counter or address shows.
#[inline(always)]
pub(super) fn coverage(first: *mut u8, pitch: usize, count: usize) -> usize {
    let steps = (count as u64).wrapping_mul((count as u64).wrapping_sub(1)) / 2;
    first.addr().wrapping_mul(count).wrapping_add(pitch.wrapping_mul(steps as usize))
}

/// What some tasks found.
#[derive(Default)]
pub(super) struct Outcome {
    pub(super) hits: Failures<Hit>,
    pub(super) coverage: usize,
    /// The bytes of an allocation that failed.
    pub(super) lacking: Option<usize>,
}

impl Outcome {
    pub(super) fn merge(self, later: Self) -> Self {
        let (coverage, lacking) =
            (self.coverage.wrapping_add(later.coverage), self.lacking.or(later.lacking));
        Self { hits: self.hits.merge(later.hits), coverage, lacking }
    }

    /// Lists the bags that have a cause, of the features from `number` on and their bags from `first`
    /// on. All of a task's hits come through here, on the thread that computed them.
    #[cold]
    fn record(&mut self, (number, first): (usize, usize), causes: Vec<Vec<Option<Cause>>>) {
        let cpu = current_cpu();
        for (feature, causes) in (number..).zip(causes) {
            let hit =
                |(bag, cause): (usize, Option<_>)| Some(Hit { feature, bag, cause: cause?, cpu });
            self.hits.extend((first..).zip(causes).filter_map(hit));
        }
    }
}

/// The bags of a task: those from `from` up to `to` that are also among the `rows` of their feature.
/// `from` and `to` are pairs of a feature's position and a bag's position in that feature.
pub(super) struct Share {
    pub(super) from: (usize, usize),
    pub(super) to: (usize, usize),
    pub(super) rows: Range<usize>,
    /// If the task is the whole job, the initial prefetch that validation has started.
    pub(super) initial: Option<InitialPrefetch>,
}

impl Share {
    /// The task's bags of the feature at position `number`.
    #[inline(always)]
    fn of(&self, number: usize, feature: &Feature<'_>) -> Span {
        let Span { first, count, start, stop } =
            if self.initial.is_some() { feature.span } else { self.part(number, feature) };
        Span { first, count, start, stop }
    }

    #[inline(never)]
    fn part(&self, number: usize, Feature { lookups, span, .. }: &Feature<'_>) -> Span {
        let start = self.rows.start.max(if number == self.from.0 { self.from.1 } else { 0 });
        let end = self.rows.end.min(if number == self.to.0 { self.to.1 } else { usize::MAX });
        lookups.split(lookups.split(*span, start).1, end.saturating_sub(start)).0
    }
}

/// One thread's working memory.
#[repr(C, align(64))]
struct Scratch {
    /// The ends of a chunk's bags: one array for the writing chunk, and one for the checking chunk.
    ends: [[usize; CHUNK]; 2],
    expected: [Entry; CHUNK],
    paper: [paper::BagCheck; CHUNK],
    totals: [[f32; 4]; CHUNK / 4],
    /// The staged copy of a feature's indices, with padding and pruning resolved.
    staged: Vec<u32>,
    /// The running sums of one bag, followed by a chunk's sums that wait for `finish`.
    floats: Vec<Line>,
}

impl Default for Scratch {
    fn default() -> Self {
        let (ends, expected, totals) = ([[0; _]; _], [[0.0; _]; _], [[0.0; _]; _]);
        let paper = [paper::BagCheck::new(0); _];
        Self { ends, expected, paper, totals, staged: Vec::new(), floats: Vec::new() }
    }
}

thread_local! {
    static SCRATCH: Cell<Option<Box<Scratch>>> = const { Cell::new(None) };
}

/// Pools and checks a share of the bags.
///
/// # Safety
/// `job` must be as [`Job`] requires, and nothing else may touch the outputs of these bags.
pub(super) unsafe fn run<S: RowOps + DotOps>(s: S, job: &Job<'_>, share: &Share) -> Outcome {
    with_local(&SCRATCH, |memory| {
        enter!(s, move || {
            let Share { from, to, .. } = *share;
            let features = &job.features[..job.features.len().min(to.0 + usize::from(to.1 > 0))];
            let Some(first) = features.get(from.0) else { return Outcome::default() };
            let mut origin = features.iter().take(from.0).map(|feature| job.extent(feature)).sum();
            let Scratch { ends, expected, paper, totals, staged, floats } = memory;
            let vectors = CHUNK_VECTORS.max(2 * job.widest.div_ceil(LANES));
            if reserve(floats, vectors).is_err() {
                return Outcome { lacking: Some(4 * LANES * vectors), ..Outcome::default() };
            }
            let spare = scratch(floats, vectors).as_mut_ptr();
            let (expected, paper) = (expected.as_mut_ptr(), paper.as_mut_ptr());
            let [first_ends, second_ends] = ends;
            let side = |job: &Job<'_>, ends: &mut [usize; CHUNK]| Chunk {
                feature: first,
                bags: first.span,
                rest: first.span,
                joined: &[],
                ends: ends.as_mut_ptr(),
                origin: null(),
                step: 0,
                ahead: 0,
                finishes: false,
                sums: null_mut(),
                stride: 0,
                out: null_mut(),
                pitch: job.pitch(),
                precision: job.precision,
                expected,
                paper,
                spare,
            };
            let (mut writer, mut checker) =
                (side(job, first_ends), side(black_box(job), second_ends));
            let mut task = Task { s, job, share, totals, staged, outcome: Outcome::default() };
            let mut initial = share.initial.unwrap_or(InitialPrefetch { next: from.0, rows: 0 });
            let mut number = from.0;
            while let Some(feature) = features.get(number) {
                while let Some(later) = features.get(initial.next)
                    && (initial.next <= number + 1 || initial.is_short())
                {
                    initial.extend(
                        s,
                        later,
                        share.of(initial.next, later),
                        prefetch::ahead(later, job.stored),
                    );
                }
                // SAFETY: the job is valid, the share is ours, and both chunks have its scratch.
                unsafe { task.pool((number, origin), &mut writer, &mut checker) };
                let taken = 1 + writer.joined.len();
                if initial.next < features.len() {
                    initial.pass(features[number..].iter().take(taken), job.stored);
                }
                origin = job.extent(feature).wrapping_mul(taken).wrapping_add(origin);
                number += taken;
            }
            trim(task.staged);
            task.outcome
        })
    })
}

struct Task<'a, S> {
    s: S,
    job: &'a Job<'a>,
    share: &'a Share,
    totals: &'a mut [[f32; 4]; CHUNK / 4],
    staged: &'a mut Vec<u32>,
    outcome: Outcome,
}

impl<'a, S: RowOps + DotOps> Task<'a, S> {
    /// Pools and checks its share of the feature at position `number`, whose first output is `origin`
    /// values into the job's, and the features that the chunks join to it.
    ///
    /// # Safety
    /// As for [`run`]. The chunks must have the job's output type, and scratch for its widest rows.
    #[inline(always)]
    unsafe fn pool(
        &mut self,
        (number, origin): (usize, usize),
        writer: &mut Chunk<'a>,
        checker: &mut Chunk<'a>,
    ) {
        let (s, feature) = (self.s, &self.job.features[number]);
        if feature.is_staged() {
            let positions = self.share.of(number, feature).positions();
            if !staging::stage(s, feature, positions.clone(), self.staged) {
                (self.outcome.lacking, writer.joined) = (Some(4 * positions.len()), &[]);
                return;
            }
        }
        let (scheme, ahead) = (feature.scheme(), prefetch::ahead(feature, self.job.stored));
        let most = if scheme.computes_twice() {
            most_confirmed(feature, ahead)
        } else {
            feature.plan.bags.into()
        };
        self.start(self.job, (number, origin), most, writer);
        if scheme != Scheme::Unchecked {
            self.start(black_box(self.job), (number, origin), most, checker);
        }
        // Singles are read twice. The checking pass is the slower, so it prefetches for both.
        (writer.ahead, checker.ahead) =
            if scheme == Scheme::Confirm { (0, ahead) } else { (ahead, 0) };
        let loops = Loops::of(feature.plan);
        let write = if scheme.has_expected_sums() {
            loops.expected
        } else if matches!(scheme, Scheme::Paper(_)) && !feature.singles {
            loops.paper
        } else {
            loops.write[usize::from(feature.singles)]
        };
        while writer.rest.count > 0 {
            // SAFETY: the scratch has room for `most` bags, and nothing is joined to a feature with more.
            // The loop is one of this plan, for bags of this kind, and the outputs are this task's.
            unsafe {
                writer.advance(most);
                let evidence = write(s, writer);
                #[cfg(feature = "inject")]
                writer.each_part(|part| inject(part));
                if writer.finishes {
                    finish::run::<S, false>(s, writer);
                }
                if let Some(lines) = self.job.digests {
                    add_to_digests(s, writer, origin, lines);
                }
                if scheme != Scheme::Unchecked && checker.rest.count > 0 {
                    checker.advance(most);
                    self.check(number, checker, evidence);
                }
            }
        }
    }

    /// Positions a chunk at the task's first bag of a feature, and joins as many of the following
    /// features to it as fit among `most` bags.
    #[inline(always)]
    fn start(
        &self,
        job: &Job<'a>,
        (number, origin): (usize, usize),
        most: usize,
        chunk: &mut Chunk<'a>,
    ) {
        let (feature, later) = (&job.features[number], &job.features[number + 1..]);
        let bags = self.share.of(number, feature);
        let out = job
            .output(origin)
            .wrapping_add((bags.first - feature.span.first).wrapping_mul(chunk.pitch));
        chunk.start(feature, bags, out, self.staged.as_ptr());
        // No loop prefetches the rows of joined features, so the initial prefetch must cover them.
        let (most, mut count) = (most.min(prefetch::INITIAL_ROWS), 0);
        if 2 * bags.count <= most
            && self.share.initial.is_some()
            && job.arrangement == Arrangement::SideBySide
            && !chunk.finishes
            && feature.joins(feature)
        {
            while (count + 2) * bags.count <= most
                && later.get(count).is_some_and(|it| it.joins(feature))
            {
                count += 1;
            }
        }
        chunk.joined = &later[..count];
    }

    /// Checks a chunk that has just been written, by a loop that has left this `evidence`.
    ///
    /// # Safety
    /// The chunk's outputs must be this task's.
    #[inline(always)]
    unsafe fn check(&mut self, number: usize, chunk: &Chunk<'_>, evidence: Evidence) {
        let (s, feature, mut found) = (self.s, chunk.feature, Findings::default());
        if feature.check.is_full() {
            if chunk.finishes {
                // SAFETY: the outputs are this task's.
                found.wrong = unsafe { finish::run::<S, true>(s, chunk) };
            }
            if feature.scheme().has_expected_sums() {
                let index_checksum;
                (found.wrong, index_checksum) = audit(s, chunk, self.totals, found.wrong);
                (found.bad_row, found.misread) =
                    (evidence.bad_row, evidence.index_checksum != index_checksum);
            }
            if feature.scheme().computes_twice() {
                found.confirm(s, chunk);
            }
            found.misread |= feature.is_staged()
                && !staging::is_true(s, feature, chunk.bags.positions(), chunk.indices());
            chunk.each_part(|part| {
                let own = coverage(part.out, part.pitch, part.bags.count);
                self.outcome.coverage = self.outcome.coverage.wrapping_add(own);
            });
        } else if let Scheme::Paper(bound) = feature.scheme() {
            found.wrong = sum_check::fail_the_paper(s, chunk, bound);
        }
        if found != Findings::default() {
            let first = chunk.bags.first - feature.span.first;
            self.outcome.record((number, first), blame::causes(s, *chunk, found));
        }
    }
}

/// Adds the outputs of a chunk, which start at `column` of their rows, to the digests of those.
///
/// # Safety
/// The outputs must be f32 that this task has written, and `lines` the digests of its job.
#[inline(always)]
unsafe fn add_to_digests<S: DotOps>(s: S, chunk: &Chunk<'_>, column: usize, lines: Shared<Line>) {
    let len = 4 * chunk.feature.plan.dim() * (1 + chunk.joined.len());
    let first = chunk.bags.first - chunk.feature.span.first;
    for bag in 0..chunk.bags.count {
        // SAFETY: the outputs of joined features follow the chunk's own in each row, and the job has
        // a line for each row.
        let (row, line) = unsafe {
            let row = std::slice::from_raw_parts(chunk.out.add(bag * chunk.pitch), len);
            (row, &mut *lines.0.add(first + bag))
        };
        line.set(s, digest::add_row(s, line.get(s), 4 * column, row, len));
    }
}

/// Adds to `wrong` the bags that miss their expected sums. Also gives the right index checksum.
fn audit<S: RowOps>(
    s: S,
    chunk: &Chunk<'_>,
    totals: &mut [[f32; 4]; CHUNK / 4],
    mut wrong: u64,
) -> (u64, u32) {
    enter!(s, move || {
        let mut doubtful = sum_check::doubtful(s, chunk, totals);
        while doubtful != 0 {
            let bag = doubtful.trailing_zeros() as usize;
            doubtful &= doubtful - 1;
            let passes = match sum_check::verify(s, chunk, bag) {
                // No bound applies to sums that overflow.
                Verdict::Inconclusive => blame::confirms(s, chunk, bag),
                verdict => verdict == Verdict::Clean,
            };
            wrong |= u64::from(!passes) << bag;
        }
        (wrong, sum_check::index_checksum(chunk))
    })
}

/// The most bags in a chunk whose rows are read twice. The second pass must find them cached. For
/// singles, the first pass must not overtake the rows that the second has prefetched.
#[inline(always)]
fn most_confirmed(Feature { plan, span, singles, .. }: &Feature<'_>, ahead: usize) -> usize {
    let most = usize::from(plan.bags);
    let rows = if ahead > 0 && *singles { ahead / 2 } else { 8 * most };
    let bags = if *singles {
        rows
    } else {
        rows.saturating_mul(span.count) / span.positions().len().max(1)
    };
    bags.min(most).max(1)
}

/// Shows the sums of each bag to the feature's hook.
///
/// # Safety
/// Nothing else may touch the chunk's sums.
#[cfg(feature = "inject")]
unsafe fn inject(chunk: &Chunk<'_>) {
    let Some((hook, number)) = chunk.feature.hook else { return };
    let (first, dim) =
        (number + chunk.bags.first - chunk.feature.span.first, chunk.feature.plan.dim());
    for bag in 0..chunk.bags.count {
        // SAFETY: each bag has a row of sums, and it is ours.
        let values =
            unsafe { std::slice::from_raw_parts_mut(chunk.sums.add(bag * chunk.stride), dim) };
        hook.call(crate::inject::Site::Pooling { bag: first + bag, values });
    }
}
