//! A float layer on some rows: multiply a strip, store it, and screen it while it is cached.

use super::packing::{DenseShape, Parts, Vector};
use super::tile::{self, Operands, STRIP, StripRow};
use crate::backend::dispatch_base;
use crate::digest;
use crate::enter::enter;
use crate::kernels::Kernels;
use crate::scratch::{Line, with_local};
use crate::simd::{DotOps, LANES, Simd};
use crate::steps::math::{activate, relu_floor};
use bytemuck::Zeroable;
use std::cell::Cell;
use std::ops::Range;

/// The most rows that are multiplied by a strip before the next one.
const BLOCK_ROWS: usize = 96;

/// The round-off that the screen allows, in units of `2^-24·√(terms·Σ squares)`. That of random
/// data has a standard deviation of about a fifth of one.
const TOLERANCE: f32 = 2.0;

/// What the screen has gathered for one row, spread over the lanes.
#[derive(Clone, Copy, Zeroable)]
#[repr(C, align(64))]
struct RowCheck {
    /// `Σ c·y − Σ x·s`.
    excess: Vector,
    /// `Σ (c·y)² + Σ x²·q`.
    square: Vector,
    digest: Line,
}

#[derive(Zeroable)]
#[repr(C, align(64))]
struct Memory {
    sums: [StripRow; BLOCK_ROWS],
    checks: [RowCheck; BLOCK_ROWS],
}

struct Scratch(Box<Memory>);

impl Default for Scratch {
    fn default() -> Self {
        Self(bytemuck::zeroed_box())
    }
}

thread_local! {
    static SCRATCH: Cell<Option<Box<Scratch>>> = const { Cell::new(None) };
}

/// A float layer, and its input.
#[derive(Clone, Copy, Debug)]
pub struct Dense<'a> {
    /// Its sizes.
    pub shape: DenseShape,
    /// What [`DenseShape::pack`] has written.
    pub packed: &'a [f32],
    /// Whether negative outputs become 0.
    pub relu: bool,
    /// The rows of the input.
    pub input: &'a [f32],
    /// The values from one of them to the next.
    pub stride: usize,
    /// Their number.
    pub rows: usize,
}

impl Dense<'_> {
    /// Writes the outputs, with rows `stride` bytes apart.
    ///
    /// The `check` is a second description of the same call, and room for a result for each row:
    /// its digest, and whether the screen doubts it.
    ///
    /// # Panics
    /// If a slice is too short for its shape.
    pub fn run(
        &self,
        kernels: Kernels,
        out: (&mut [u8], usize),
        check: Option<(&Self, &mut [i32], &mut [bool])>,
    ) {
        with_local(&SCRATCH, |Scratch(memory)| {
            dispatch_base!(kernels, s => self.run_on(s, out, check, memory));
        });
    }

    /// Computes the rows from `first` on again in other lanes, and writes only their `digests`.
    ///
    /// # Panics
    /// As for [`Dense::run`].
    pub fn digest_again(&self, kernels: Kernels, first: usize, digests: &mut [i32]) {
        with_local(&SCRATCH, |Scratch(memory)| {
            dispatch_base!(kernels, s => self.digest_again_on(s, first, digests, memory));
        });
    }

    fn run_on<S: DotOps>(
        &self,
        s: S,
        (out, stride): (&mut [u8], usize),
        mut check: Option<(&Self, &mut [i32], &mut [bool])>,
        memory: &mut Memory,
    ) {
        for rows in blocks(0..self.rows) {
            let (sums, checks) = (&mut memory.sums[..rows.len()], &mut memory.checks[..rows.len()]);
            if let Some((second, ..)) = &check {
                second.begin(s, rows.start, checks);
            }
            for first in (0..self.shape.panels()).step_by(STRIP) {
                self.multiply::<S, false>(s, rows.start, first, sums);
                self.store(s, first, sums, (&mut out[rows.start * stride..], stride));
                if let Some((second, ..)) = &check {
                    second.gather::<S, false>(s, first, sums, checks);
                }
            }
            if let Some((second, digests, doubts)) = &mut check {
                second.judge(s, checks, &mut digests[rows.clone()], &mut doubts[rows]);
            }
        }
    }

    fn digest_again_on<S: DotOps>(
        &self,
        s: S,
        start: usize,
        digests: &mut [i32],
        memory: &mut Memory,
    ) {
        for rows in blocks(0..digests.len()) {
            let (sums, checks) = (&mut memory.sums[..rows.len()], &mut memory.checks[..rows.len()]);
            bytemuck::fill_zeroes(checks);
            for first in (0..self.shape.panels()).step_by(STRIP) {
                self.multiply::<S, true>(s, start + rows.start, first, sums);
                self.gather::<S, true>(s, first, sums, checks);
            }
            self.judge(s, checks, &mut digests[rows], &mut [false; BLOCK_ROWS]);
        }
    }

    /// The sums of the rows from `row` on, in the strip that starts at panel `first`.
    #[inline(always)]
    fn multiply<S: Simd, const MIRROR: bool>(
        &self,
        s: S,
        row: usize,
        first: usize,
        sums: &mut [StripRow],
    ) {
        let (k, stride) = (self.shape.k, self.stride);
        let panels = &self.shape.parts(self.packed).panels[first * (k + 1)..];
        let operands = Operands { input: &self.input[row * stride..], stride, k, panels };
        tile::cover::<S, MIRROR>(s, &operands, STRIP.min(self.shape.panels() - first), sums);
    }

    /// Writes the outputs of a strip.
    fn store<S: Simd>(
        &self,
        s: S,
        first: usize,
        sums: &[StripRow],
        (out, stride): (&mut [u8], usize),
    ) {
        enter!(s, move || {
            let floor = relu_floor(s, self.relu);
            let len = 4 * (self.shape.n - first * LANES).min(STRIP * LANES);
            for (r, sums) in sums.iter().enumerate() {
                let (whole, rest) = out[r * stride + 64 * first..][..len].as_chunks_mut();
                for (to, sum) in whole.iter_mut().zip(sums) {
                    *to = s.bytes(activate(s, s.fload(sum), floor));
                }
                if !rest.is_empty() {
                    s.store_prefix(rest, activate(s, s.fload(&sums[len / 64]), floor));
                }
            }
        });
    }

    /// Starts the checks of the rows from `row` on with the side that comes from their inputs.
    fn begin<S: Simd>(&self, s: S, row: usize, checks: &mut [RowCheck]) {
        enter!(s, move || {
            let (Parts { sums, squares, .. }, zero) =
                (self.shape.parts(self.packed), s.fsplat(0.0));
            for (r, check) in checks.iter_mut().enumerate() {
                let (whole, rest) =
                    self.input[(row + r) * self.stride..][..self.shape.k].as_chunks();
                let (mut sum, mut square) = (zero, zero);
                macro_rules! take {
                    ($x:expr, $sum:expr, $square:expr) => {
                        let x = $x;
                        sum = s.fma(x, s.fload($sum), sum);
                        square = s.fma(s.fmul(x, x), s.fload($square), square);
                    };
                }
                for ((x, of_sum), of_square) in whole.iter().zip(sums).zip(squares) {
                    take!(s.fload(x), of_sum, of_square);
                }
                if !rest.is_empty() {
                    take!(s.padded_floats(rest), &sums[whole.len()], &squares[whole.len()]);
                }
                let (excess, square) = (s.flanes(s.fsub(zero, sum)), s.flanes(square));
                *check = RowCheck { excess, square, digest: Line::zeroed() };
            }
        });
    }

    /// Adds the sums of a strip to the checks, and the outputs that follow from them to the digests.
    /// Each sum is read once for both, so a digest is of sums that the screen has seen.
    fn gather<S: DotOps, const MIRRORED: bool>(
        &self,
        s: S,
        first: usize,
        sums: &[StripRow],
        checks: &mut [RowCheck],
    ) {
        enter!(s, move || {
            let (floor, factors) =
                (relu_floor(s, self.relu), self.shape.parts(self.packed).factors);
            for (v, factor) in factors[first..].iter().take(STRIP).enumerate() {
                let (column, factor) = ((first + v) * LANES, s.fload(factor));
                let used = s.first_lanes(self.shape.n - column);
                for (sums, check) in sums.iter().zip(&mut *checks) {
                    let sum = s.fload(&sums[v]);
                    if !MIRRORED {
                        let term = s.fmul(sum, factor);
                        check.excess = s.flanes(s.fadd(s.fload(&check.excess), term));
                        check.square = s.flanes(s.fma(term, term, s.fload(&check.square)));
                    }
                    let bits = activate(s, if MIRRORED { sum } else { s.fmirror(sum) }, floor);
                    let bits = s.and(s.mirror(bits), used);
                    check.digest.set(s, digest::add(s, check.digest.get(s), 4 * column, bits));
                }
            }
        });
    }

    fn judge<S: Simd>(&self, s: S, checks: &[RowCheck], digests: &mut [i32], doubts: &mut [bool]) {
        enter!(s, move || {
            let (parts, DenseShape { n, k }) = (self.shape.parts(self.packed), self.shape);
            let unit = TOLERANCE * (f32::EPSILON / 2.0) * ((k + n / LANES + LANES) as f32).sqrt();
            for ((check, digest), doubt) in checks.iter().zip(digests).zip(doubts) {
                let (excess, square) = (s.fload(&check.excess), s.fload(&check.square));
                let [excess, square, ..] = s.ftotals([excess, square, excess, square]);
                let allowed = unit * (square + parts.bias_square).sqrt();
                *doubt = !((excess - parts.bias_sum).abs() <= allowed && allowed <= f32::MAX);
                *digest = digest::total(s, check.digest.get(s));
            }
        });
    }
}

/// Cuts `rows` evenly into the fewest blocks.
fn blocks(rows: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    let height = match rows.len() {
        ..=BLOCK_ROWS => BLOCK_ROWS,
        len => len.div_ceil(len.div_ceil(BLOCK_ROWS)).next_multiple_of(6),
    };
    crate::gemm::pieces(rows, height)
}
