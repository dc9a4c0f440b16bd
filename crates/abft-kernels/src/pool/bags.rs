//! The loop over bags: pool, finish, judge, store.

use super::rows::{Added, GROUP, Rows, Variant};
use super::{Bits, Cause, Check, Out, Pool, RowLayout};
use crate::buffer::{Line, scratch, with_local};
use crate::simd::{LANES, Simd};
use abft_core::{Verdict, paper, pool::BagCheck};
use half::slice::HalfFloatSliceExt;
use std::cell::Cell;
use std::hint::black_box;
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
struct Sums(Vec<Line>);

thread_local! {
    static SUMS: Cell<Option<Box<Sums>>> = const { Cell::new(None) };
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    Off,
    Paper,
    Full,
}

/// Pools `bags`, and returns those that failed.
///
/// # Safety
/// `job` must be as [`Job`] requires, and nothing else may touch the outputs of `bags`.
pub(super) unsafe fn run<S: Simd>(s: S, job: &Job<'_>, bags: Range<usize>) -> Vec<(usize, Cause)> {
    let (pool, mut faults) = (job.pool, Vec::new());
    let format = pool.table.format;
    with_local(&SUMS, |Sums(lines)| {
        let sums = scratch(lines, format.dim.div_ceil(LANES));
        // Each combination gets a loop of its own.
        macro_rules! run {
            ($bits:literal, $half:literal) => {
                match pool.check {
                    Check::Off => run!($bits, $half, Mode::Off),
                    Check::Paper(_) => run!($bits, $half, Mode::Paper),
                    Check::Full => run!($bits, $half, Mode::Full),
                }
            };
            ($bits:literal, $half:literal, $mode:expr) => {
                match pool.weights {
                    Some(weights) => run!($bits, $half, $mode, Some(weights)),
                    None => run!($bits, $half, $mode, None),
                }
            };
            ($bits:literal, $half:literal, $mode:expr, $weights:expr) => {
                s.enter(
                    #[inline(always)]
                    || {
                        let crc = $mode == Mode::Full;
                        let variant = Variant { bits: $bits, half_params: $half, crc };
                        let rows = Rows::new(&pool.table, $mode != Mode::Off);
                        let pooler =
                            Pooler { s, pool, rows, variant, mode: $mode, weights: $weights };
                        // SAFETY: the caller's contract. The variant is the table's format, and
                        // `sums` was sized for its rows.
                        unsafe { pooler.run(job, bags, sums, &mut faults) }
                    },
                )
            };
        }
        match (format.bits, format.layout) {
            (Bits::Eight, RowLayout::Fused) => run!(8, false),
            (Bits::Eight, RowLayout::Tbe) => run!(8, true),
            (Bits::Four, _) => run!(4, true),
            (Bits::Two, _) => run!(2, true),
        }
    });
    faults
}

/// One of the loops. Once inlined, `variant`, `mode` and whether there are weights are constants.
struct Pooler<'a, S> {
    s: S,
    pool: &'a Pool<'a>,
    rows: Rows,
    variant: Variant,
    mode: Mode,
    weights: Option<&'a [f32]>,
}

/// The running checks of one bag. The sums of [`BagCheck::add_row`] are kept in lanes.
struct Ledger {
    total: [f64; GROUP],
    magnitude: [f64; GROUP],
    paper: paper::BagCheck,
    syndrome: u32,
}

impl<S: Simd> Pooler<'_, S> {
    /// # Safety
    /// As for [`run`] and [`Variant::add`].
    #[inline(always)]
    unsafe fn run(
        &self,
        job: &Job<'_>,
        bags: Range<usize>,
        sums: &mut [[f32; LANES]],
        faults: &mut Vec<(usize, Cause)>,
    ) {
        let (pool, dim) = (self.pool, self.pool.table.format.dim);
        let ahead = if pool.prefetch { self.rows.distance() } else { 0 };
        let first = pool.offsets.get(bags.start).map_or(&[][..], |&at| &pool.indices[at..]);
        for &index in first.iter().take(ahead) {
            self.rows.prefetch(self.s, &[index]);
        }
        for bag in bags {
            let positions = pool.offsets[bag]..pool.offsets[bag + 1];
            // The digest of a first result that the bound could not judge, because it overflowed.
            let mut unconfirmed = None;
            let cause = loop {
                // SAFETY: the caller's contract.
                let ledger = unsafe { self.accumulate(black_box(positions.clone()), ahead, sums) };
                match (self.finish(bag, positions.len(), &ledger, sums), unconfirmed) {
                    _ if ledger.syndrome != 0 => break Some(Cause::Row),
                    (Verdict::Clean, None) => break None,
                    (Verdict::Inconclusive, _) if self.mode == Mode::Paper => break None,
                    (Verdict::Inconclusive, None) => {
                        unconfirmed = Some(digest(&sums.as_flattened()[..dim]));
                    }
                    (Verdict::Inconclusive, Some(first)) => {
                        break (first != digest(&sums.as_flattened()[..dim])).then_some(Cause::Sum);
                    }
                    _ => break Some(Cause::Sum),
                }
            };
            if let Some(cause) = cause {
                faults.push((bag, cause));
            }
            // SAFETY: the caller's contract: this bag's row of the output is ours.
            unsafe { store(job.out, bag * job.stride, &sums.as_flattened()[..dim]) };
        }
    }

    /// # Safety
    /// As for [`Variant::add`].
    #[inline(always)]
    unsafe fn accumulate(
        &self,
        positions: Range<usize>,
        ahead: usize,
        sums: &mut [[f32; LANES]],
    ) -> Ledger {
        // Behind `black_box`, the loop is not replaced by a call to `memset`.
        let zero = self.s.flanes(self.s.fsplat(black_box(0.0)));
        for sum in &mut *sums {
            *sum = zero;
        }
        let paper = paper::BagCheck::new(self.pool.table.format.dim);
        let mut ledger =
            Ledger { total: [0.0; GROUP], magnitude: [0.0; GROUP], paper, syndrome: 0 };
        let mut at = positions.start;
        // SAFETY: the caller's contract. The offsets were validated, so all positions exist.
        unsafe {
            while at + GROUP <= positions.end {
                self.add::<GROUP>(at, ahead, sums, &mut ledger);
                at += GROUP;
            }
            while at < positions.end {
                self.add::<1>(at, ahead, sums, &mut ledger);
                at += 1;
            }
        }
        ledger
    }

    /// Adds the `R` rows from position `at`.
    ///
    /// # Safety
    /// As for [`Variant::add`], and those positions must exist.
    #[inline(always)]
    unsafe fn add<const R: usize>(
        &self,
        at: usize,
        ahead: usize,
        sums: &mut [[f32; LANES]],
        ledger: &mut Ledger,
    ) {
        let indices = self.pool.indices;
        // SAFETY: the caller's contract. There are as many weights as indices, and the rows to
        // prefetch are read only if they exist.
        let (added, weights) = unsafe {
            if ahead != 0 && at + ahead + R <= indices.len() {
                self.rows.prefetch::<S, R>(self.s, &*indices.as_ptr().add(at + ahead).cast());
            }
            let indices: &[u32; R] = &*indices.as_ptr().add(at).cast();
            let weights: Option<&[f32; R]> = match self.weights {
                Some(weights) => Some(&*weights.as_ptr().add(at).cast()),
                None => None,
            };
            (self.variant.add(self.s, &self.rows, (indices, weights), sums.as_mut_ptr()), weights)
        };
        let Added { scales, biases, code_sums, syndrome } = added;
        let (weights, dim) = (weights.unwrap_or(&[1.0; R]), self.pool.table.format.dim as f64);
        ledger.syndrome |= syndrome;
        for r in 0..R {
            if self.mode == Mode::Paper {
                ledger.paper.add_row(weights[r], scales[r], biases[r], code_sums[r]);
            } else if self.mode == Mode::Full {
                let scale = f64::from(weights[r]) * f64::from(scales[r]);
                let bias = f64::from(weights[r]) * f64::from(biases[r]) * dim;
                let codes = f64::from(code_sums[r]);
                ledger.total[r] += scale * codes + bias;
                ledger.magnitude[r] += scale.abs() * (codes + 1.0) + bias.abs();
            }
        }
    }

    /// Turns the sums of a bag of `len` rows into its outputs, and judges them.
    #[inline(always)]
    fn finish(
        &self,
        bag: usize,
        len: usize,
        ledger: &Ledger,
        sums: &mut [[f32; LANES]],
    ) -> Verdict {
        let (s, dim) = (self.s, self.pool.table.format.dim);
        if self.variant.bits == 4 {
            for sum in &mut *sums {
                *sum = s.flanes(s.order_nibbles(s.fload(sum)));
            }
        }
        #[cfg(feature = "inject")]
        if let Some(hook) = self.pool.hook {
            let values = &mut sums.as_flattened_mut()[..dim];
            hook.call(crate::inject::Site::Pooling { bag, values });
        }
        let mut verdict = Verdict::Clean;
        if let (Mode::Paper, Check::Paper(bound)) = (self.mode, self.pool.check) {
            verdict = ledger.paper.verify(&sums.as_flattened()[..dim], bound);
        }
        let mut check = BagCheck::new(dim);
        if let Some(factors) = self.pool.factors {
            check.set_factor(factors[bag]);
            for sum in &mut *sums {
                *sum = s.flanes(s.fmul(s.fload(sum), s.fsplat(factors[bag])));
            }
        }
        if self.mode == Mode::Full {
            check.add_rows(len, halving_sum(ledger.total), halving_sum(ledger.magnitude));
            verdict = check.verify_sum(exact_sum(sums, dim));
        }
        verdict
    }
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
