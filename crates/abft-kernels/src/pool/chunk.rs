//! The bags of one feature, a chunk at a time: pooled, finished, and handed to the judge.

use super::address::Rows;
use super::feature::{Cause, Check};
use super::finish::{self, Matrix, Precision};
use super::job::{Hit, Outcome, Part};
use super::judge::{self, Own, Pooled};
use super::work::{Bags, CHUNK, Entry, Walk, Work};
use super::{staging, sum};
use crate::enter::enter;
use crate::scratch::{Line, scratch};
use crate::simd::{LANES, RowOps};
use abft_core::Verdict;
use std::hint::black_box;
use std::ops::Range;

/// One thread's working memory.
#[repr(C, align(64))]
pub(super) struct Scratch {
    bags: Bags,
    factors: [[f32; LANES]; CHUNK / LANES],
    own: Own,
    /// The rows that a feature's indices name, where padding or pruning stands between them.
    pub(super) rows: Vec<u32>,
    /// Sums that are not outputs: in the making, computed twice, or yet to be rounded.
    floats: Vec<Line>,
}

impl Default for Scratch {
    fn default() -> Self {
        let bags = Bags { ends: [std::ptr::null(); _], ledger: [Entry { totals: [0.0; 2] }; _] };
        Self {
            bags,
            factors: [[1.0; _]; _],
            own: Own::default(),
            rows: Vec::new(),
            floats: Vec::new(),
        }
    }
}

/// The most bags in a chunk, so that rows of this many vectors are judged from the first-level cache.
#[inline(always)]
pub(super) fn most_bags(vectors: usize) -> usize {
    match vectors {
        ..=4 => CHUNK,
        5..=8 => 32,
        9..=16 => 16,
        17..=64 => 4,
        _ => 1,
    }
}

/// Pools and judges `bags` of a feature.
///
/// # Safety
/// The job must be as [`Job`](super::job::Job) requires, and nothing else may touch the outputs of
/// these bags.
pub(super) unsafe fn run<S: RowOps>(
    s: S,
    part: &Part<'_>,
    bags: Range<usize>,
    memory: &mut Scratch,
    outcome: &mut Outcome,
) {
    enter!(
        s,
        // SAFETY: the caller's contract.
        move || unsafe { pool(s, part, bags, memory, outcome) },
    );
}

/// # Safety
/// As for [`run`].
#[inline(always)]
unsafe fn pool<S: RowOps>(
    s: S,
    part: &Part<'_>,
    bags: Range<usize>,
    memory: &mut Scratch,
    outcome: &mut Outcome,
) {
    let (job, feature) = (part.job, part.feature);
    let (lookups, format) = (&feature.lookups, feature.table.format);
    let Some(kind) = format.kind() else { return };
    let (start, len) = (lookups.start(bags.start), lookups.indices.len());
    let stop = if bags.end == lookups.count { len } else { lookups.start(bags.end).max(start) };
    memory.own.bounds[0] = if bags.start == 0 { 0 } else { black_box(lookups).start(bags.start) };

    let Some((origin, step)) = staging::indices(s, feature, start..stop, &mut memory.rows, outcome)
    else {
        return;
    };
    let (vectors, shift) = (format.dim.div_ceil(LANES), step.trailing_zeros());
    let most = most_bags(vectors);
    let floats = scratch::<[f32; LANES]>(&mut memory.floats, vectors * (2 * most + 3)).as_mut_ptr();
    let float_rows = |first: usize| (floats.wrapping_add(first * vectors).cast(), vectors * LANES);
    let mut work = Work {
        walk: Walk {
            rows: Rows::new(&feature.table, kind, feature.check != Check::Off),
            first: origin,
            step,
            limit: origin.wrapping_add(stop << shift),
            weights: std::ptr::null(),
            ahead: job.rows_ahead(feature) << shift,
        },
        count: 0,
        bags: &raw mut memory.bags,
        zero: feature.zero(),
        out: float_rows(3),
        twin: float_rows(3 + most),
        sums: floats,
    };
    let sum = sum::select::<S>(kind, &work.walk.rows, feature.check);

    let (mut first, mut at) = (bags.start, start);
    while first < bags.end {
        let (count, out) = (most.min(bags.end - first), job.output(part.origin, first));
        // Ends beyond this task's indices are cut off, and so are those before them, which wrap.
        let (from, left) = (origin.wrapping_add(at << shift), stop - at);
        let address = |end: usize| from.wrapping_add(end.wrapping_sub(at).min(left) << shift);
        lookups.fill_ends((first, at), &mut memory.bags.ends[..count], address);
        (work.walk.first, work.count, work.bags) = (from, count, &raw mut memory.bags);
        if let Some(weights) = lookups.weights {
            work.walk.weights = weights[at..].as_ptr();
        }
        if job.precision == Precision::F32 {
            work.out = (out.cast(), job.stride);
        }
        // SAFETY: the work is valid. Its addresses lie among the indices from `start` to `stop`, each
        // of which has a weight. Its outputs are this task's, or have room in the scratch.
        let (evidence, mut sums) =
            unsafe { (sum(s, &work), Matrix::new(work.out, count, format.dim)) };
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
                if unsafe { memory.bags.ledger[bag].paper }.verify(sums.row(bag), bound)
                    == Verdict::Fault
                {
                    outcome.hits.push(Hit {
                        feature: part.number,
                        bag: first + bag,
                        cause: Cause::Sum,
                    });
                }
            }
        }
        let ends = &memory.bags.ends[..count];
        let end_of = |bag: usize| at + ((ends[bag].addr() - from.addr()) >> shift);
        let positions =
            |bag: usize| bag.checked_sub(1).map_or(at, end_of).min(end_of(bag))..end_of(bag);
        if let Some(factors) =
            finish::factors::<S, false>(s, lookups, (first, count), positions, &mut memory.factors)
        {
            finish::scale::<S, false>(s, &mut sums, factors);
        }
        at = end_of(count - 1);
        if job.precision != Precision::F32 {
            // SAFETY: these outputs are this task's.
            let mut out = unsafe { Matrix::new((out.cast(), job.stride), count, format.dim) };
            finish::narrow(s, &sums, &mut out, job.precision);
        }
        if feature.check.is_full() {
            let pooled =
                Pooled { first, work: &work, origin, spare: float_rows(2).0, evidence, kind };
            // SAFETY: these bags have just been pooled.
            unsafe { judge::chunk(s, black_box(part), &pooled, &mut memory.own, outcome) };
        } else {
            outcome.receipt = outcome.receipt.wrapping_add(job.receipt(out, count));
        }
        first += count;
    }
}
