//! From accumulators to outputs.
//!
//! With `acc = Σ a·b`, the product of the real values is
//! `raw = Σ (a − za)(b − zb) = acc − za·Σ (b − zb) − zb·Σ a`. That fits an i32, so the terms may wrap.

use super::block::{Job, STRIP, STRIP_PANELS, StripRow};
use super::check::Tally;
use super::keys;
use super::params::{Bias, Kind, PerColumn, RowQuant};
use crate::simd::{LANES, Simd};
use std::hint::black_box;
use std::ops::Range;

/// The accumulators of a block's rows in the 64 columns from `first`.
pub(super) struct Strip<'a> {
    pub(super) job: &'a Job<'a>,
    pub(super) first_row: usize,
    pub(super) first: usize,
    pub(super) accumulators: &'a [StripRow],
    pub(super) row_sums: &'a [i32],
}

impl Strip<'_> {
    /// The address of the output in row 0 and `column` of the strip, and the bytes between rows,
    /// for outputs of `size` bytes.
    #[inline(always)]
    fn out(&self, column: usize, size: usize) -> (*mut u8, usize) {
        let at = self.first_row * self.job.out_stride + self.first + column;
        // A stride too large to scale belongs to a single row, and is multiplied by 0.
        (self.job.out.0.wrapping_add(at * size), self.job.out_stride.wrapping_mul(size))
    }

    /// How many of its columns are outputs.
    #[inline(always)]
    fn width(&self) -> usize {
        (self.job.gemm.weights.n - self.first).min(STRIP)
    }
}

/// Writes the outputs of a strip.
///
/// # Safety
/// The strip must be this task's part of the output.
#[inline(always)]
pub(super) unsafe fn write<S: Simd>(s: S, strip: &Strip<'_>) {
    // SAFETY: the caller's contract.
    unsafe { pass::<S, false>(s, strip, &mut []) };
    #[cfg(feature = "inject")]
    if let (Some(hook), 1..) = (strip.job.gemm.hook, strip.width()) {
        let size = if strip.job.kind == Kind::U8 { 1 } else { 4 };
        let ((corner, stride), len) = (strip.out(0, size), strip.width() * size);
        for r in 0..strip.accumulators.len() {
            // SAFETY: the caller's contract; these are the strip's outputs in row `r`.
            let bytes = unsafe { std::slice::from_raw_parts_mut(corner.add(r * stride), len) };
            let (row, column) = (strip.first_row + r, strip.first);
            hook.call(crate::inject::Site::Output { row, column, bytes });
        }
    }
}

/// Computes the outputs of a strip again, and compares them with those in memory.
///
/// # Safety
/// As for [`write()`].
#[inline(always)]
pub(super) unsafe fn confirm<S: Simd>(s: S, strip: &Strip<'_>, tallies: &mut [Tally]) {
    // SAFETY: the caller's contract. Behind `black_box`, this is another strip to the compiler, so
    // it can reuse nothing of the first pass.
    unsafe { pass::<S, true>(s, black_box(strip), tallies) };
}

/// Picks the loop for the output type, and for whether the rare terms are needed.
///
/// # Safety
/// As for [`write()`].
#[inline(always)]
unsafe fn pass<S: Simd, const CONFIRM: bool>(s: S, strip: &Strip<'_>, tallies: &mut [Tally]) {
    let q = &strip.job.gemm.requantize;
    let rare = q.needs_row_sums() || matches!(q.bias, Bias::LargeI32(_));
    macro_rules! run {
        ($kind:expr, $rare:literal) => {
            s.enter(
                #[inline(always)]
                // SAFETY: the caller's contract, with the job's own kind.
                || unsafe {
                    Pass::<S, CONFIRM> { s, strip, kind: $kind, rare: $rare }.run(tallies)
                },
            )
        };
    }
    match (strip.job.kind, rare) {
        (Kind::U8, false) => run!(Kind::U8, false),
        (Kind::U8, true) => run!(Kind::U8, true),
        (Kind::F32, false) => run!(Kind::F32, false),
        (Kind::F32, true) => run!(Kind::F32, true),
        (Kind::I32, _) => run!(Kind::I32, true),
    }
}

/// One pass over a strip. Once inlined, `kind` and `rare` are constants.
struct Pass<'a, S, const CONFIRM: bool> {
    s: S,
    strip: &'a Strip<'a>,
    kind: Kind,
    rare: bool,
}

/// What the rows that share a scale and a zero point have in common, in one panel.
#[derive(Clone, Copy)]
struct Factors<S: Simd> {
    offset: S::I,
    multiplier: S::F,
    addend: S::F,
}

impl<S: Simd, const CONFIRM: bool> Pass<'_, S, CONFIRM> {
    /// # Safety
    /// As for [`write()`], with the job's `kind`.
    #[inline(always)]
    unsafe fn run(&self, tallies: &mut [Tally]) {
        let (height, width) = (self.strip.accumulators.len(), self.strip.width());
        let mut r = 0;
        while r < height {
            let (rows, input) = match self.strip.job.gemm.requantize.input {
                RowQuant::Same(scale, zero_point) => (0..height, (scale, zero_point)),
                RowQuant::Each(of) => (r..r + 1, of(self.strip.first_row + r)),
            };
            r = rows.end;
            // SAFETY: the caller's contract. These panels and lanes make up the strip's width.
            unsafe {
                if width == STRIP {
                    self.rows::<STRIP_PANELS>(rows, input, (0, LANES), tallies);
                    continue;
                }
                for v in 0..width.div_ceil(LANES) {
                    self.rows::<1>(rows.clone(), input, (v, LANES.min(width - v * LANES)), tallies);
                }
            }
        }
    }

    #[inline(always)]
    fn factors(&self, panel: usize, (input_scale, zero_point): (f32, i32)) -> Factors<S> {
        let (s, q) = (self.s, &self.strip.job.gemm.requantize);
        let mut offset = match q.bias {
            Bias::I32(bias) if self.kind != Kind::I32 => s.load(&bias[panel]),
            _ => s.splat(0),
        };
        if zero_point != 0 {
            offset = s.sub(offset, s.mul(s.splat(zero_point), s.load(&q.column_sums[panel])));
        }
        let scale = s.fmul(s.fsplat(input_scale), s.fload(&q.scales.panel(panel)));
        let bias = match q.bias {
            Bias::F32(bias) => Some(s.fload(&bias[panel])),
            _ => None,
        };
        let (multiplier, addend) = match (self.kind, q.scales, bias) {
            (Kind::U8, PerColumn::Same(weight_scale), _) => {
                let scale = input_scale * weight_scale;
                // FBGEMM multiplies by the reciprocal when there is only one scale.
                let addend = match bias {
                    Some(bias) => s.fmul(bias, s.fsplat(1.0 / scale)),
                    None => s.fsplat(0.0),
                };
                (s.fsplat(scale / q.output.0), addend)
            }
            (Kind::U8, _, Some(bias)) => (s.fdiv(scale, s.fsplat(q.output.0)), s.fdiv(bias, scale)),
            (Kind::U8, _, None) => (s.fdiv(scale, s.fsplat(q.output.0)), s.fsplat(0.0)),
            _ => (scale, bias.unwrap_or(s.fsplat(0.0))),
        };
        Factors { offset, multiplier, addend }
    }

    /// Handles `rows` of `PANELS` panels from `first_panel`, each with `lanes` outputs.
    ///
    /// # Safety
    /// As for [`Self::run`], and the strip must have those columns.
    #[inline(always)]
    unsafe fn rows<const PANELS: usize>(
        &self,
        rows: Range<usize>,
        input: (f32, i32),
        (first_panel, lanes): (usize, usize),
        tallies: &mut [Tally],
    ) {
        let (s, strip, q) = (self.s, self.strip, &self.strip.job.gemm.requantize);
        let panel = strip.first / LANES + first_panel;
        let mut factors = [self.factors(panel, input); PANELS];
        for v in 1..PANELS {
            factors[v] = self.factors(panel + v, input);
        }
        let zc = i32::from(q.output.1);
        let floor = s.fsplat(match (q.relu, self.kind) {
            (true, _) => 0.0,
            (false, Kind::U8) => -zc as f32,
            (false, _) => f32::NEG_INFINITY,
        });
        let (ceiling, zc) = (s.fsplat((255 - zc) as f32), s.splat(zc));
        let size = if self.kind == Kind::U8 { 1 } else { 4 };
        let sums_outputs = CONFIRM && self.kind == Kind::U8 && strip.job.out_checksums.is_some();
        let mut keys = [[0; LANES]; PANELS];
        let n = strip.job.gemm.weights.n;
        let keys =
            if sums_outputs { keys::strip((panel * LANES, n), false, &mut keys) } else { &keys };
        let (corner, stride) = strip.out(first_panel * LANES, size);

        for (r, accumulators) in rows.clone().zip(&strip.accumulators[rows]) {
            let (mut checksum, mut differs) = (s.wide_zero(), false);
            for v in 0..PANELS {
                let Factors { offset, multiplier, addend } = factors[v];
                let mut raw = s.add(s.load(&accumulators.0[first_panel + v]), offset);
                if self.rare && q.needs_row_sums() {
                    let zb = s.load(&q.zero_points.panel(panel + v));
                    raw = s.sub(raw, s.mul(zb, s.splat(strip.row_sums[r])));
                }
                let real = match q.bias {
                    Bias::LargeI32(bias) if self.rare => add_wide(s, raw, &bias[panel + v]),
                    _ => s.to_f32(raw),
                };
                // SAFETY: the caller's contract: these `lanes` outputs of row `r` are this task's.
                let out = unsafe {
                    let at = corner.add(r * stride + v * LANES * size);
                    std::slice::from_raw_parts_mut(at, lanes * size)
                };
                differs |= match self.kind {
                    Kind::I32 => self.put::<64>(out, bytemuck::cast(s.lanes(raw))),
                    Kind::F32 => {
                        let value = s.fmax(s.fma(real, multiplier, addend), floor);
                        self.put::<64>(out, bytemuck::cast(s.flanes(value)))
                    }
                    Kind::U8 => {
                        // Clamping before the conversion keeps huge values at the right end.
                        let steps = s.fmul(s.fadd(real, addend), multiplier);
                        let codes = s.add(s.round(s.fmin(s.fmax(steps, floor), ceiling)), zc);
                        if sums_outputs {
                            checksum = s.wide_dot(checksum, codes, s.load(&keys[v]));
                        }
                        self.put(out, s.narrow(codes))
                    }
                };
            }
            if CONFIRM {
                tallies[r].bad_output |= differs;
            }
            if sums_outputs {
                tallies[r].out_checksum =
                    tallies[r].out_checksum.wrapping_add(s.wide_total(checksum));
            }
        }
    }

    /// Stores the start of `bytes` in `out`, or when confirming returns whether they differ.
    #[inline(always)]
    fn put<const N: usize>(&self, out: &mut [u8], bytes: [u8; N]) -> bool {
        match (CONFIRM, <&mut [u8; N]>::try_from(&mut *out)) {
            (true, Ok(whole)) => return *whole != bytes,
            (true, Err(_)) => return *out != bytes[..out.len()],
            (false, Ok(whole)) => *whole = bytes,
            (false, Err(_)) => self.s.store_prefix(out, bytes),
        }
        false
    }
}

#[inline(always)]
fn add_wide<S: Simd>(s: S, raw: S::I, bias: &[i32; LANES]) -> S::F {
    let (raw, mut sums) = (s.lanes(raw), [0.0; LANES]);
    for lane in 0..LANES {
        sums[lane] = (i64::from(raw[lane]) + i64::from(bias[lane])) as f32;
    }
    s.fload(&sums)
}
