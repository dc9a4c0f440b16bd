//! Cutting a product into blocks of rows, and for several threads also into ranges of columns.

use super::block::{self, SCRATCH};
use super::check::{self, Outcome, PartialCheck};
use super::job::{BLOCK_ROWS, Job};
use crate::cpus::CpuSet;
use crate::error::Error;
use crate::scratch::with_local;
use crate::threads::{map_reduce, worth};
use crate::tile::Isa;
use std::ops::Range;

/// A block of activations stays in the second-level cache while the weights stream past it.
const BLOCK_BYTES: usize = 192 << 10;

/// Heights are multiples of this, which every backend's tallest tile divides.
const ROW_UNIT: usize = 12;

/// Fills an empty `outcome`. Returning it would take a copy, which shows in a small call.
///
/// # Safety
/// `job` must be as [`Job`] requires, and `s` the backend that packed its weights.
pub(super) unsafe fn run<S: Isa>(s: S, job: &Job<'_>, outcome: &mut Outcome) -> Result<(), Error> {
    let (m, n, k) = (job.a.m, job.weights.n, job.weights.k);
    let strips = job.strips();
    // About 200 multiply-adds per nanosecond; below three rows, reading the weights takes longer.
    let threads = worth(m.max(3).saturating_mul(n).saturating_mul(k + 32) / 200);
    let height = block_height(m, k, if strips < threads { threads } else { 1 });
    let rows_of = |block: usize| block * height..m.min((block + 1) * height);

    if threads == 1 {
        return with_local(&SCRATCH, |scratch| {
            scratch.staging.reserve(height, k)?;
            let mut first = 0;
            while first < m {
                let rows = first..m.min(first + height);
                first = rows.end;
                // SAFETY: the job is valid, and its blocks are disjoint and run in turn.
                unsafe {
                    let partials = block::run(s, job, rows.clone(), 0..strips, scratch);
                    check::judge(job, rows.start, partials, outcome);
                }
            }
            Ok(())
        });
    }

    // Several tasks for each thread even out a core that is slow or starts late.
    let blocks = m.div_ceil(height);
    let parts = (8 * threads).div_ceil(blocks).min(strips);
    let part = |rows: Range<usize>, part: usize, cpus: &CpuSet| {
        let strips = part * strips / parts..(part + 1) * strips / parts;
        let mut partials = [PartialCheck::default(); BLOCK_ROWS];
        with_local(&SCRATCH, |scratch| {
            scratch.staging.reserve(height, k)?;
            // SAFETY: the job is valid, and no other task has these rows and these strips.
            let own = unsafe { block::run(s, job, rows, strips, scratch) };
            partials[..own.len()].copy_from_slice(own);
            Ok(())
        })?;
        cpus.add_current();
        Ok(partials)
    };
    let merge = |left: Result<[PartialCheck; BLOCK_ROWS], Error>,
                 right: Result<[PartialCheck; BLOCK_ROWS], _>| {
        let mut left = left?;
        left.iter_mut().zip(right?).for_each(|(left, right)| left.merge(right));
        Ok(left)
    };
    let block = |block: usize| {
        let (rows, mut outcome, cpus) = (rows_of(block), Outcome::default(), CpuSet::new());
        let part = |index| part(rows.clone(), index, &cpus);
        let partials = map_reduce(threads.min(parts), 0..parts, &part, &merge)?;
        // SAFETY: the job is valid, and no other task has these rows.
        unsafe { check::judge(job, rows.start, &partials[..rows.len()], &mut outcome) };
        // A row has one sum for all its columns, which does not tell whose part was wrong.
        outcome.cpus = Some(if outcome.faults.is_empty() { Vec::new() } else { cpus.list() });
        Ok(outcome)
    };
    let merge = |first: Result<Outcome, Error>, later: Result<_, _>| Ok(first?.merge(later?));
    *outcome = map_reduce(threads, 0..blocks, &block, &merge)?;
    Ok(())
}

/// The height that cuts `m` rows evenly into the fewest blocks that fit, or into `wanted` blocks.
#[inline]
pub(super) fn block_height(m: usize, k: usize, wanted: usize) -> usize {
    if m <= 2 * ROW_UNIT {
        return m;
    }
    let most = (BLOCK_BYTES / k.max(1) / ROW_UNIT * ROW_UNIT).clamp(2 * ROW_UNIT, BLOCK_ROWS);
    m.div_ceil(m.div_ceil(most).max(wanted)).next_multiple_of(ROW_UNIT)
}
