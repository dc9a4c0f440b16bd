//! The loop over bags: pool, finish, judge, store.

use super::rows::{self, Ledger, Sums};
use super::{Bits, Cause, Check, Out, Pool};
use crate::buffer::{Line, scratch, with_local};
use crate::simd::{LANES, Simd};
use abft_core::{Verdict, pool::BagCheck};
use half::slice::HalfFloatSliceExt;
use std::cell::Cell;
use std::ops::Range;
use std::slice::from_raw_parts_mut;

/// A batch whose arguments [`Pool::run`] has validated. `out` must be writable for one row of the
/// table's dimension for each bag, `stride` apart.
pub(super) struct Job<'a> {
    pub(super) pool: &'a Pool<'a>,
    pub(super) out: Out,
    pub(super) stride: usize,
}

#[derive(Default)]
struct Scratch(Vec<Line>);

thread_local! {
    static SCRATCH: Cell<Option<Box<Scratch>>> = const { Cell::new(None) };
}

/// Pools `bags`, and returns those that failed.
///
/// # Safety
/// `job` must be as [`Job`] requires, and nothing else may touch the outputs of `bags`.
pub(super) unsafe fn run<S: Simd>(s: S, job: &Job<'_>, bags: Range<usize>) -> Vec<(usize, Cause)> {
    with_local(&SCRATCH, |Scratch(lines)| {
        let sums = scratch(lines, job.pool.table.format.dim.div_ceil(LANES));
        s.enter(
            #[inline(always)]
            // SAFETY: the caller's contract, and `sums` was sized for a row.
            || unsafe { each_bag(s, job, bags, sums) },
        )
    })
}

/// # Safety
/// As for [`run`], with sums for every value of a row.
#[inline(always)]
unsafe fn each_bag<S: Simd>(
    s: S,
    job: &Job<'_>,
    bags: Range<usize>,
    sums: &mut [Sums],
) -> Vec<(usize, Cause)> {
    let (pool, format, mut faults) = (job.pool, job.pool.table.format, Vec::new());
    let (rows, accumulate) = rows::prepare::<S>(pool);
    let first = pool.offsets.get(bags.start).map_or(&[][..], |&at| &pool.indices[at..]);
    for &index in first.iter().take(rows.ahead) {
        rows.prefetch::<S, true>(s, index, format.row_bytes(), pool.check != Check::Off);
    }
    for bag in bags {
        let positions = pool.offsets[bag]..pool.offsets[bag + 1];
        // The digest of a first result that the bound could not judge, because it overflowed.
        let mut unconfirmed = None;
        let cause = loop {
            // SAFETY: the caller's contract. The offsets were validated, so the positions exist.
            let ledger = unsafe { accumulate(s, &rows, positions.clone(), sums) };
            let verdict = finish(s, pool, bag, &ledger, sums);
            let outputs = &sums.as_flattened()[..format.dim];
            match (verdict, unconfirmed) {
                _ if !ledger.rows_match => break Some(Cause::Row),
                (Verdict::Clean, None) => break None,
                (Verdict::Inconclusive, _) if pool.check != Check::Full => break None,
                (Verdict::Inconclusive, None) => unconfirmed = Some(digest(outputs)),
                (Verdict::Inconclusive, Some(first)) if first == digest(outputs) => break None,
                _ => break Some(Cause::Sum),
            }
        };
        if let Some(cause) = cause {
            faults.push((bag, cause));
        }
        // SAFETY: the caller's contract: this bag's row of the output is ours.
        unsafe { store(job.out, bag * job.stride, &sums.as_flattened()[..format.dim]) };
    }
    faults
}

/// Turns the sums of a bag into its outputs, and judges them.
#[inline(always)]
fn finish<S: Simd>(
    s: S,
    pool: &Pool<'_>,
    bag: usize,
    ledger: &Ledger,
    sums: &mut [Sums],
) -> Verdict {
    let (dim, len) = (pool.table.format.dim, pool.offsets[bag + 1] - pool.offsets[bag]);
    if pool.table.format.bits == Bits::Four {
        for sum in &mut *sums {
            *sum = s.flanes(s.order_nibbles(s.fload(sum)));
        }
    }
    #[cfg(feature = "inject")]
    if let Some(hook) = pool.hook {
        let values = &mut sums.as_flattened_mut()[..dim];
        hook.call(crate::inject::Site::Pooling { bag, values });
    }
    let verdict = match pool.check {
        Check::Paper(bound) => ledger.paper.verify(&sums.as_flattened()[..dim], bound),
        _ => Verdict::Clean,
    };
    let mut empty = BagCheck::new(dim);
    if let Some(factors) = pool.factors {
        empty.set_factor(factors[bag]);
        for sum in &mut *sums {
            *sum = s.flanes(s.fmul(s.fload(sum), s.fsplat(factors[bag])));
        }
    }
    if pool.check != Check::Full {
        return verdict;
    }
    // The two totals give a magnitude that is never too large, and is right unless signs differ.
    // What passes under it passes under the true one, which is therefore seldom needed.
    let (mut quick, sum) = (empty, exact_sum(sums, dim));
    let (scaled, biased) = (ledger.totals[0], ledger.totals[1] * dim as f64);
    quick.add_rows(len, scaled + biased, scaled.abs() + biased.abs());
    match quick.verify_sum(sum) {
        Verdict::Clean => Verdict::Clean,
        _ => with_each_row(pool, bag, empty).verify_sum(sum),
    }
}

#[cold]
fn with_each_row(pool: &Pool<'_>, bag: usize, mut check: BagCheck) -> BagCheck {
    for at in pool.offsets[bag]..pool.offsets[bag + 1] {
        let ([scale, bias], code_sum) = pool.table.summary(pool.indices[at] as usize);
        check.add_row(pool.weights.map_or(1.0, |weights| weights[at]), scale, bias, code_sum);
    }
    check
}

/// The sum of the first `dim` values, in f64.
#[inline(always)]
fn exact_sum(values: &[[f32; LANES]], dim: usize) -> f64 {
    let mut lanes = [0.0; LANES];
    for vector in &values[..dim / LANES] {
        for lane in 0..LANES {
            lanes[lane] += f64::from(vector[lane]);
        }
    }
    if let Some(vector) = values.get(dim / LANES) {
        for lane in 0..LANES {
            lanes[lane] += f64::from(if lane < dim % LANES { vector[lane] } else { 0.0 });
        }
    }
    halving_sum(lanes)
}

#[inline(always)]
fn halving_sum<const N: usize>(mut lanes: [f64; N]) -> f64 {
    for level in (0..N.ilog2()).rev() {
        for lane in 0..1 << level {
            lanes[lane] += lanes[lane + (1 << level)];
        }
    }
    lanes[0]
}

/// Tells results apart, but not one NaN from another.
#[cold]
fn digest(values: &[f32]) -> u32 {
    let bits = |value: &f32| if value.is_nan() { u32::MAX } else { value.to_bits() };
    values.iter().fold(!0, |crc, value| abft_core::row::crc32c(crc, &bits(value).to_le_bytes()))
}

/// # Safety
/// `out` must be writable for `values.len()` elements from `at`, which nothing else touches.
#[inline(always)]
unsafe fn store(out: Out, at: usize, values: &[f32]) {
    let len = values.len();
    // SAFETY: the caller's contract.
    unsafe {
        match out {
            Out::F32(out) => from_raw_parts_mut(out.0.add(at), len).copy_from_slice(values),
            Out::F16(out) => from_raw_parts_mut(out.0.add(at), len).convert_from_f32_slice(values),
            Out::Bf16(out) => from_raw_parts_mut(out.0.add(at), len).convert_from_f32_slice(values),
        }
    }
}
