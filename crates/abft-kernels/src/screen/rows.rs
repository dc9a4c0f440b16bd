//! A call of the screen: its rows are split over threads, and each thread takes them in blocks.

use super::layer::{Matrix, Row, Shape, Spreads, Tail, Vector, keys};
use super::tolerance::{Tolerance, is_trusted};
use crate::backend::dispatch;
use crate::enter::enter;
use crate::error::{Error, within};
use crate::kernels::Kernels;
use crate::scratch::reserve;
use crate::simd::Simd;
use crate::threads::{concat, map_reduce, worth};
use abft_core::float::{Format, Precision};
use std::ops::Range;

/// The rows that use the sums of some groups while those are cached.
const BLOCK: usize = 8;

/// The groups that share one reading of a row's inputs.
const TOGETHER: usize = 4;

/// The vectors by which the outputs are prefetched: the next turn of a row in f32.
const AHEAD: usize = 64;

/// One product, ready to be screened.
#[derive(Debug)]
pub struct Screen<'a> {
    /// The backend.
    pub kernels: Kernels,
    /// The layer.
    pub shape: Shape,
    /// What [`Shape::encode`] made of its weights.
    pub encoded: &'a [u8],
    /// The number of rows.
    pub m: usize,
    /// Their inputs.
    pub inputs: Matrix<'a>,
    /// Their bias or other addend.
    pub addend: Option<Matrix<'a>>,
    /// Their outputs.
    pub outputs: Matrix<'a>,
    /// What may have been done to the operands.
    pub precision: Precision,
}

impl<'a> Screen<'a> {
    /// The rows that do not pass, in order.
    ///
    /// # Errors
    /// If a slice does not fit the shape, or memory is short.
    pub fn doubts(&self) -> Result<Vec<usize>, Error> {
        let (Shape { format, n, k }, m) = (self.shape, self.m);
        self.inputs.holds("the number of inputs", format, (m, k))?;
        self.outputs.holds("the number of outputs", format, (m, n))?;
        if let Some(addend) = self.addend {
            addend.holds("the number of addends", format, (m, n))?;
        }
        let len = self.shape.encoded_len();
        within("the length of the sums", self.encoded.len(), len, len)?;
        // About 16 values for each nanosecond.
        let each_row = 20 + (len / 4 + 2 * (n + k)) / 16;
        let threads = worth(m.saturating_mul(each_row));
        if threads == 1 {
            return self.doubts_among(0..m);
        }
        let each = m.div_ceil(2 * threads);
        let task = |task: usize| self.doubts_among(task * each..m.min((task + 1) * each));
        let tasks = m.div_ceil(each);
        map_reduce(threads.min(tasks), 0..tasks, &task, &|first, later| {
            let (mut first, later) = (first?, later?);
            let len = first.len() + later.len();
            reserve(&mut first, len).map(|()| concat(first, later))
        })
    }

    #[inline(never)]
    fn doubts_among(&self, rows: Range<usize>) -> Result<Vec<usize>, Error> {
        let (tolerance, mut doubts) = (Tolerance::new(self.shape, self.precision), Vec::new());
        let Shape { format, n, k } = self.shape;
        let (mut tails, mut start) = ([[Tail([0; 64]); 3]; BLOCK], rows.start);
        while start < rows.end {
            let len = BLOCK.min(rows.end - start);
            let mut block = [Operands::EMPTY; BLOCK];
            for ((row, operands), tails) in (start..).zip(&mut block[..len]).zip(&mut tails) {
                let [x, y, addend] = tails.each_mut();
                let take = |matrix: Matrix<'a>, len, tail| {
                    Row::new(format, matrix.row(format, row, len), tail)
                };
                *operands = Operands {
                    x: take(self.inputs, k, x),
                    y: take(self.outputs, n, y),
                    addend: self.addend.map(|matrix| take(matrix, n, addend)),
                };
            }
            let mut doubted =
                dispatch!(self.kernels, isa => screen(isa.base(), self, &tolerance, &block[..len]));
            while doubted != 0 {
                // Every row may be NaN.
                let room = (doubts.len() + 1).next_power_of_two();
                reserve(&mut doubts, room)?;
                doubts.push(start + doubted.trailing_zeros() as usize);
                doubted &= doubted - 1;
            }
            start += len;
        }
        Ok(doubts)
    }
}

/// One row of a product.
#[derive(Clone, Copy)]
struct Operands<'a> {
    x: Row<'a>,
    y: Row<'a>,
    addend: Option<Row<'a>>,
}

impl Operands<'_> {
    const EMPTY: Self = Self { x: Row::EMPTY, y: Row::EMPTY, addend: None };
}

/// A bit for each row of a block, which is set unless it passes in all its groups.
fn screen<S: Simd>(s: S, job: &Screen<'_>, tolerance: &Tolerance, block: &[Operands<'_>]) -> u32 {
    enter!(s, || {
        let (shape @ Shape { format, .. }, vectors) = (job.shape, job.shape.input_vectors());
        let (sums, spreads) = job.encoded.split_at(shape.sum_bytes());
        let (sums, spreads) = (bytemuck::cast_slice(sums), bytemuck::cast_slice(spreads));
        let (mut of_rows, mut doubted) = ([0.0; BLOCK], 0);
        let mut first = 0;
        while first < shape.groups() {
            let count = if shape.groups() - first < TOGETHER { 1 } else { TOGETHER };
            let sums = &sums[first * vectors..][..count * vectors];
            // The first reading of a row's inputs also takes their energy.
            let spreads = if first == 0 { spreads } else { &[][..] };
            for (i, row) in block.iter().enumerate() {
                let (expected, [energy, twin]) = match count {
                    1 => input_sides::<S, 1>(s, format, row.x, sums, spreads),
                    _ => input_sides::<S, TOGETHER>(s, format, row.x, sums, spreads),
                };
                if first == 0 {
                    let [energy, twin, ..] = s.ftotals([energy, twin, energy, twin]);
                    of_rows[i] = tolerance.of_row(energy);
                    doubted |= u32::from(!is_trusted(energy, twin)) << i;
                }
                for g in 0..count {
                    let [found, energy, twin] =
                        output_side(s, format, row, shape.output_vectors(first + g));
                    let [a, b, energy, twin] = s.ftotals([found, expected[g], energy, twin]);
                    let passed =
                        is_trusted(energy, twin) & tolerance.passes(of_rows[i], energy, [a, b]);
                    doubted |= u32::from(!passed) << i;
                }
            }
            first += count;
        }
        doubted
    },)
}

/// `Σ x[p]·s[p]` for each of the `COUNT` groups in `sums`. Then the energy of the inputs that have
/// `spreads`, and the same from other lanes.
#[inline(always)]
fn input_sides<S: Simd, const COUNT: usize>(
    s: S,
    format: Format,
    x: Row<'_>,
    sums: &[Vector],
    spreads: &[Spreads],
) -> ([S::F; TOGETHER], [S::F; 2]) {
    let [mut energy, mut twin] = [s.fsplat(0.0); 2];
    let (vectors, mut sides) = (sums.len() / COUNT, [s.fsplat(0.0); TOGETHER]);
    let mut groups = [&sums[..vectors]; COUNT];
    for g in 1..COUNT {
        groups[g] = &sums[g * vectors..][..vectors];
    }
    for v in 0..vectors {
        let x = x.load(s, format, v);
        for g in 0..COUNT {
            sides[g] = s.fma(x, s.fload(&groups[g][v]), sides[g]);
        }
        if let Some(&spreads) = spreads.get(v) {
            let spreads = s.bfloat_values(spreads);
            let (size, mirrored) = (s.fmul(x, spreads), s.fmul(s.fmirror(x), s.fmirror(spreads)));
            (energy, twin) = (s.fma(size, size, energy), s.fma(mirrored, mirrored, twin));
        }
    }
    (sides, [energy, twin])
}

/// `Σ key[j]·(y[j] − addend[j])` over some `vectors`, their energy, and the same from other lanes.
#[inline(always)]
fn output_side<S: Simd>(
    s: S,
    format: Format,
    row: &Operands<'_>,
    vectors: Range<usize>,
) -> [S::F; 3] {
    let (exponent, minus_one) = (s.splat(0x7f80_0000), s.fsplat(-1.0));
    let [mut side, mut energy, mut twin] = [s.fsplat(0.0); 3];
    for v in vectors {
        // The rows of a block take turns, which hides long ones from the CPU's own prefetcher.
        row.y.prefetch(s, format, v + AHEAD);
        let mut y = row.y.load(s, format, v);
        let mut power = s.floats(s.and(s.bits(y), exponent));
        if let Some(addend) = row.addend {
            y = s.fma(addend.load(s, format, v), minus_one, y);
            power = s.fmax(power, s.floats(s.and(s.bits(y), exponent)));
        }
        let mirrored = s.fmirror(power);
        side = s.fma(y, s.fload(keys(v)), side);
        (energy, twin) = (s.fma(power, power, energy), s.fma(mirrored, mirrored, twin));
    }
    [side, energy, twin]
}
