//! The bags of one feature, a chunk at a time: pooled, finished, and handed to the judge.

use super::address::Rows;
use super::feature::{Cause, Check, Feature};
use super::finish::{self, Matrix, Precision};
use super::job::{Hit, Outcome, Part};
use super::judge::{self, Own, Pooled};
use super::lookups::{Division, Ints, typed, wide};
use super::pruning::{PRUNED, unchecked_row};
use super::sum;
use super::work::{Bags, CHUNK, Entry, Work};
use crate::scratch::{Line, scratch};
use crate::simd::{LANES, Simd};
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
    rows: Vec<u32>,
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
fn most_bags(vectors: usize) -> usize {
    match vectors {
        ..=4 => CHUNK,
        5..=8 => 32,
        9..=16 => 16,
        17..=64 => 4,
        _ => 1,
    }
}

/// Fills the start of `rows` with the row that each index at `positions` names, or with [`PRUNED`]
/// if it is to be skipped. Returns whether there was memory for that.
fn stage<S: Simd>(
    s: S,
    feature: &Feature<'_>,
    positions: Range<usize>,
    rows: &mut Vec<u32>,
) -> bool {
    if rows.try_reserve(positions.len().saturating_sub(rows.len())).is_err() {
        return false;
    }
    rows.resize(rows.len().max(positions.len()), 0);
    s.enter(
        #[inline(always)]
        || {
            let (rows, skipped) = (&mut rows[..positions.len()], feature.lookups.skipped());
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
        },
    );
    true
}

/// Whether each bag ends one index after the last, where an index has `1 << shift` bytes.
#[inline(always)]
fn are_singles(ends: &[*const u8], first: *const u8, shift: u32) -> bool {
    let mut difference = 0;
    for (bag, end) in ends.iter().enumerate() {
        difference |= end.addr() ^ first.addr().wrapping_add((bag + 1) << shift);
    }
    difference == 0
}

/// Pools and judges `bags` of a feature.
///
/// # Safety
/// The job must be as [`Job`](super::job::Job) requires, and nothing else may touch the outputs of
/// these bags.
#[inline(always)]
pub(super) unsafe fn run<S: Simd>(
    s: S,
    part: &Part<'_>,
    bags: Range<usize>,
    memory: &mut Scratch,
    outcome: &mut Outcome,
) {
    let (job, feature) = (part.job, part.feature);
    let (lookups, format) = (&feature.lookups, feature.table.format);
    let (Some(kind), false) = (format.kind(), bags.is_empty()) else { return };
    let (start, len) = (lookups.start(bags.start), lookups.indices.len());
    let stop = if bags.end == lookups.count { len } else { lookups.start(bags.end).max(start) };
    memory.own.bounds[0] = if bags.start == 0 { 0 } else { black_box(lookups).start(bags.start) };

    let (mut origin, mut step) = lookups.indices.low_halves();
    if feature.is_staged() {
        if !stage(s, feature, start..stop, &mut memory.rows) {
            outcome.lacking = Some(4 * (stop - start));
            return;
        }
        (origin, step) = (memory.rows.as_ptr().wrapping_sub(start).cast(), 4);
    }
    let (vectors, shift) = (format.dim.div_ceil(LANES), step.trailing_zeros());
    let most = most_bags(vectors);
    let floats = scratch::<[f32; LANES]>(&mut memory.floats, vectors * (2 * most + 3)).as_mut_ptr();
    let float_rows = |first: usize| (floats.wrapping_add(first * vectors).cast(), vectors * LANES);
    let keeps_sign = matches!(lookups.division, Division::Singles)
        && format.is_float()
        && lookups.weights.is_none();
    let mut work = Work {
        rows: Rows::new(&feature.table, feature.check != Check::Off),
        first: origin,
        step,
        limit: origin.wrapping_add(stop << shift),
        count: 0,
        bags: &raw mut memory.bags,
        weights: std::ptr::null(),
        ahead: job.rows_ahead(feature) << shift,
        zero: if keeps_sign { -0.0 } else { 0.0 },
        out: float_rows(3),
        twin: float_rows(3 + most),
        sums: floats,
    };
    let any_bags = sum::select::<S>(kind, &work.rows, feature.check);
    let singles = sum::for_singles::<S>(kind, &work.rows, feature.check);

    let (mut first, mut at) = (bags.start, start);
    while first < bags.end {
        let (count, out) = (most.min(bags.end - first), job.output(part.origin, first));
        // Ends beyond this task's indices are cut off, and so are those before them, which wrap.
        let (from, left) = (origin.wrapping_add(at << shift), stop - at);
        let address = |end: usize| from.wrapping_add(end.wrapping_sub(at).min(left) << shift);
        lookups.fill_ends((first, at), &mut memory.bags.ends[..count], address);
        let sum = singles
            .filter(|_| are_singles(&memory.bags.ends[..count], from, shift))
            .unwrap_or(any_bags);
        (work.first, work.count, work.bags) = (from, count, &raw mut memory.bags);
        if let Some(weights) = lookups.weights {
            work.weights = weights[at..].as_ptr();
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
