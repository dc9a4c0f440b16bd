//! The two steps that find the parameters of dynamic quantization. Each is computed twice, and
//! writes two floats for each row. For a row that is not all finite, the first of them is NaN.

use super::convert::QUANT_BYTES;
use super::io::{Io, Reader, floats};
use super::rows::{self, Run};
use crate::Cause;
use crate::program::{Head, split};
use abft_kernels::digest;
use abft_ops::plumbing::quant_for_range;
use bytemuck::{Pod, Zeroable};
use std::hint::black_box;

const NOT_FINITE: [f32; 2] = [f32::from_bits(0x7fc0_0000), 0.0];

/// The words of both steps.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Words {
    /// The values in a row of the operand.
    pub(crate) len: u32,
    pub(crate) per_row: u32,
    pub(crate) reduce_range: u32,
    /// Whether the parameters are those of ONNX, and not of PyTorch.
    pub(crate) onnx: u32,
    /// Whether the second step gives the range itself, and not a scale and a zero point.
    pub(crate) keeps_range: u32,
}

/// One side of a step. It is given the words, the rows, and whether it is the second, and gives each
/// row's result to the function. It returns whether those are plausible.
type Side = fn(&Words, &Rows<'_>, bool, &mut dyn FnMut(usize, [f32; 2])) -> bool;

/// The rows of a run's operand.
struct Rows<'a> {
    read: &'a Reader<'a>,
    values: &'a [f32],
    stride: usize,
    shape: (usize, usize),
}

impl<'a> Rows<'a> {
    fn new(head: &Head, own: &Words, read: &'a Reader<'a>, run: &Run) -> Self {
        let (bytes, stride) = run.operand(head, read, 0, 4 * own.len as usize);
        Self {
            read,
            values: floats(bytes),
            stride: stride / 4,
            shape: (run.rows.len(), own.len as usize),
        }
    }

    fn each(&self) -> impl Iterator<Item = (usize, &'a [f32])> {
        (0..self.shape.0).map(|row| (row, &self.values[row * self.stride..][..self.shape.1]))
    }
}

fn twice(head: &Head, words: &[u32], io: &mut Io<'_>, side: Side) {
    let own = split::<Words>(words).0;
    for run in rows::runs(head, [4 * own.len as usize, 0], io.read.requests) {
        let (out, stride) = run.out(head, io.out);
        side(own, &Rows::new(head, own, &io.read, &run), false, &mut |row, pair| {
            out[row * stride..][..QUANT_BYTES].copy_from_slice(bytemuck::bytes_of(&pair));
        });
        if io.read.call.checks() {
            let (head, own, read) = black_box((head, own, &io.read));
            let digests = &mut io.work.digests[run.rows.clone()];
            let plausible = side(own, &Rows::new(head, own, read, &run), true, &mut |row, pair| {
                digests[row] = digest::of_row(bytemuck::bytes_of(&pair));
            });
            io.work.flags[run.rows].fill(!plausible);
        }
    }
    rows::join_digests(head, io);
    rows::fail_flagged(head, io, Cause::Quantization);
}

/// The least range of each row that holds 0 and all its values.
pub(super) fn range(head: &Head, words: &[u32], io: &mut Io<'_>) {
    twice(head, words, io, |_, rows, second, put| {
        let kernels = rows.read.call.kernels;
        for (row, values) in rows.each() {
            let range = if second { kernels.second_range(values) } else { kernels.range(values) };
            put(row, range.map_or(NOT_FINITE, |range| [*range.start(), *range.end()]));
        }
        true
    });
}

/// The scale and the zero point of each row, from its range or from that of the batch. This is scalar
/// code, which runs in one lane both times, so its result is also tested by other steps.
pub(super) fn choose(head: &Head, words: &[u32], io: &mut Io<'_>) {
    twice(head, words, io, |own, rows, second, put| {
        let mut plausible = true;
        let mut choose = |range: [f32; 2]| {
            if own.keeps_range != 0 {
                // The sign of a zero would depend on the order of the requests.
                return range.map(|end| end + 0.0);
            }
            if own.onnx != 0 {
                return onnx_quant(range, second);
            }
            let (quant, spans) = quant_for_range(range, own.reduce_range != 0);
            plausible &= spans;
            [quant.scale(), quant.zero_point() as f32]
        };
        let shared = (own.per_row == 0).then(|| choose(rows.read.call.ranges[usize::from(second)]));
        for (row, range) in rows.each() {
            let own = || shared.unwrap_or_else(|| choose([range[0], range[1]]));
            put(row, (!range[0].is_nan()).then(own).unwrap_or(NOT_FINITE));
        }
        plausible
    });
}

/// The scale and the zero point of ONNX's `DynamicQuantizeLinear`. The `second` side rounds results of
/// f64 to f32, which gives the same bits by other instructions.
fn onnx_quant([min, max]: [f32; 2], second: bool) -> [f32; 2] {
    let wide = |x: f32| black_box(f64::from(x));
    let divide = |a: f32, b: f32| if second { (wide(a) / wide(b)) as f32 } else { a / b };
    let scale = divide(if second { (wide(max) - wide(min)) as f32 } else { max - min }, 255.0);
    if scale == 0.0 {
        return [1.0, 0.0];
    }
    [scale, divide(min.abs(), scale).min(255.0).round_ties_even()]
}

/// Widens `range` to hold the outputs of a range step, whose bytes start at `ranges`.
pub(crate) fn widen(range: &mut [f32; 2], head: &Head, ranges: &[u8], requests: usize) {
    for request in 0..requests {
        let own = &ranges[request * head.out.pitch as usize..][..QUANT_BYTES * head.rows as usize];
        // `min` and `max` leave out a NaN, and the 0 that comes with it changes nothing.
        for &[min, max] in floats(own).as_chunks().0 {
            *range = [range[0].min(min), range[1].max(max)];
        }
    }
}
