//! The side of each row's check that comes from its results, and the verdict.

use super::job::{Cause, Check, Job, STRIP, STRIP_PANELS, Span};
use super::keys;
use crate::enter::enter;
use crate::failures::Failures;
use crate::scratch::Line;
use crate::simd::{DotOps, LANES};
use crate::threads::concat;
use abft_core::Verdict;
use abft_core::paper::Modulus;
use bytemuck::Zeroable;
use std::ops::Range;

/// What some of a row's columns add to the row's checks. Threads that share a row merge theirs.
#[derive(Clone, Copy, Default, Zeroable)]
pub(super) struct PartialCheck {
    /// `Σ key·c − Σ a·s`, or for the paper's check `Σ c`.
    sum: i64,
    /// The product with the paper's column.
    paper: i64,
    /// The keyed sum of the u8 outputs.
    out_checksum: i64,
    /// In the first row of a block, the [coverage checksum](super::job::coverage) of what was checked.
    pub(super) coverage: u64,
    bad_input: bool,
    pub(super) bad_output: bool,
}

impl PartialCheck {
    pub(super) fn merge(&mut self, other: Self) {
        self.sum = self.sum.wrapping_add(other.sum);
        self.paper = self.paper.wrapping_add(other.paper);
        self.out_checksum = self.out_checksum.wrapping_add(other.out_checksum);
        self.coverage = self.coverage.wrapping_add(other.coverage);
        self.bad_input |= other.bad_input;
        self.bad_output |= other.bad_output;
    }

    /// The first check that a row fails, once all its columns are merged in.
    #[inline]
    fn cause(&self, paper: bool) -> Option<Cause> {
        let bad_product = if paper {
            Modulus::PAPER.verify(self.sum, self.paper) == Verdict::Fault
        } else {
            self.sum != 0
        };
        match (self.bad_input, bad_product, self.bad_output) {
            (true, ..) => Some(Cause::Input),
            (false, true, _) => Some(Cause::Product),
            (false, false, true) => Some(Cause::Output),
            (false, false, false) => None,
        }
    }
}

/// The verdicts on some blocks.
#[derive(Default)]
pub(super) struct Outcome {
    pub(super) faults: Failures<(usize, Cause)>,
    pub(super) coverage: u64,
    /// If several threads took part, the CPUs that computed the rows that failed.
    pub(super) cpus: Option<Vec<usize>>,
}

impl Outcome {
    pub(super) fn merge(self, later: Self) -> Self {
        let coverage = self.coverage.wrapping_add(later.coverage);
        let cpus = self.cpus.zip(later.cpus).map(|(first, later)| concat(first, later));
        Self { faults: self.faults.merge(later.faults), coverage, cpus }
    }
}

/// Adds the accumulators of a span to the keyed sums. If they went `direct` to the output, they are
/// read from there.
///
/// # Safety
/// The span must be this task's part of the output.
pub(super) unsafe fn sum_accumulators<S: DotOps>(
    s: S,
    span: &Span<'_>,
    direct: bool,
    keyed: &mut [Line],
    partials: &mut [PartialCheck],
) {
    enter!(s, || {
        let (job, mut spare) = (span.job, [[0; LANES]; STRIP_PANELS]);
        for strip in span.strips.clone() {
            let columns = (strip * STRIP, job.weights.n);
            let keys = *keys::strip(columns, job.check == Check::Paper, &mut spare);
            let (first, stride) = if direct {
                job.output(span.rows.start, strip * STRIP)
            } else {
                (span.strip(strip).as_ptr().cast_mut().cast(), 4 * STRIP)
            };
            for (r, line) in keyed[..span.rows.len()].iter_mut().enumerate() {
                // SAFETY: a direct strip has 64 outputs in each row, and so has the scratch.
                let row = unsafe { &*first.add(r * stride).cast::<[[i32; LANES]; STRIP_PANELS]>() };
                let mut sum = *line.wide::<S>();
                for v in 0..STRIP_PANELS {
                    sum = s.wide_dot(sum, s.load(&row[v]), s.load(&keys[v]));
                }
                *line.wide::<S>() = sum;
            }
        }
        partials[0].coverage = partials[0].coverage.wrapping_add(span.coverage());
    });
}

/// Adds the u8 outputs of a span to the `sums` of their rows, if there are any. The outputs are
/// confirmed afterwards, so the sums are of the right ones.
///
/// # Safety
/// The span must be this task's part of the output.
#[inline(always)]
pub(super) unsafe fn sum_outputs<S: DotOps>(s: S, span: &Span<'_>, sums: &mut [Line]) {
    if sums.is_empty() {
        return;
    }
    enter!(s, move || {
        let columns = span.columns();
        let (first, stride) = span.job.output(span.rows.start, columns.start);
        for (r, line) in sums[..span.rows.len()].iter_mut().enumerate() {
            // SAFETY: these are the span's outputs in row `r`, and each is at least a byte.
            let bytes = unsafe { std::slice::from_raw_parts(first.add(r * stride), columns.len()) };
            *line.wide::<S>() = keys::add_bytes(s, *line.wide::<S>(), columns.start, bytes);
        }
    });
}

/// Notes each row's product with the paper's column, if the span has it.
pub(super) fn take_paper_column(span: &Span<'_>, partials: &mut [PartialCheck]) {
    let n = span.job.weights.n;
    if span.strips.contains(&(n / STRIP)) {
        for (row, partial) in span.strip(n / STRIP).iter().zip(partials) {
            partial.paper = row.0.as_flattened()[n % STRIP].into();
        }
    }
}

/// Totals the keyed sums. If the block's `rows` are given, it also compares them with the checksums
/// that came with them: now, so that a fault before or during the product shows.
#[inline(always)]
pub(super) fn end<S: DotOps>(
    s: S,
    job: &Job<'_>,
    rows: Option<&Range<usize>>,
    [keyed, out_sums]: [&mut [Line]; 2],
    partials: &mut [PartialCheck],
) {
    if job.check == Check::Off && job.a.checksums.is_none() && out_sums.is_empty() {
        return;
    }
    enter!(s, || {
        for (line, partial) in out_sums.iter_mut().zip(&mut *partials) {
            partial.out_checksum = s.wide_total(*line.wide::<S>());
        }
        if job.check != Check::Off {
            for (line, partial) in keyed.iter_mut().zip(&mut *partials) {
                partial.sum = s.wide_total(*line.wide::<S>());
            }
        }
        if let (Some(rows), Some(checksums)) = (rows, job.a.checksums) {
            for (row, partial) in rows.clone().zip(partials) {
                partial.bad_input = keys::sum_bytes(s, 0, job.a.row(row)) != checksums[row];
            }
        }
    });
}

/// Gives each row from `first_row` on its verdict, and its output checksum if one is wanted.
///
/// # Safety
/// `job` must be as [`Job`] requires, and no other task may have these rows.
#[inline(always)]
pub(super) unsafe fn judge(
    job: &Job<'_>,
    first_row: usize,
    partials: &[PartialCheck],
    outcome: &mut Outcome,
) {
    let paper = job.check == Check::Paper;
    for (row, partial) in (first_row..).zip(partials) {
        if paper | (partial.sum != 0) | partial.bad_input | partial.bad_output
            && let Some(cause) = partial.cause(paper)
        {
            outcome.faults.push((row, cause));
        }
    }
    if let Some(checksums) = job.out_checksums {
        for (row, partial) in (first_row..).zip(partials) {
            // SAFETY: there is one checksum for each row, and this row is this task's.
            unsafe { checksums.0.add(row).write(partial.out_checksum) };
        }
    }
    outcome.coverage = outcome.coverage.wrapping_add(partials[0].coverage);
}
