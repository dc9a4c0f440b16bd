//! From floats to codes, and back. Each is computed twice.
//!
//! Its words are a [`Coding`]. A second operand has the scale and the zero point of each row.

use super::io::{Io, Reader, floats};
use super::rows::{self, Run};
use crate::program::{Head, Kind, NOWHERE, split};
use abft_kernels::steps::{Coding, Conversion, RowQuants, Sink};
use std::hint::black_box;

/// The bytes of the scale and the zero point of a row.
pub(crate) const QUANT_BYTES: usize = 8;

/// The scales and zero points of a run, if the step has them.
#[inline(always)]
pub(super) fn row_quants<'a>(head: &Head, read: &Reader<'a>, run: &Run) -> Option<RowQuants<'a>> {
    (head.operands[1].space != NOWHERE).then(|| {
        let (bytes, stride) = run.operand(head, read, 1, QUANT_BYTES);
        RowQuants { values: floats(bytes), stride: stride / 4 }
    })
}

/// Whether it quantizes, the values of a row, and the bytes of a row of its operand.
#[inline(always)]
fn sizes(head: &Head) -> (bool, usize, usize) {
    match (Kind::of(head.entry.kind), head.width as usize) {
        (Kind::Quantize, width) => (true, width, 4 * width),
        (_, width) => (false, width / 4, width / 4),
    }
}

#[inline(always)]
fn convert(head: &Head, words: &[u32], read: &Reader<'_>, run: &Run, sink: Sink<'_>) {
    let (quantizes, values, bytes) = sizes(head);
    let ((input, stride), row_quants) =
        (run.operand(head, read, 0, bytes), row_quants(head, read, run));
    let coding = split::<Coding>(words).0;
    let conversion =
        Conversion { input, stride, shape: (run.rows.len(), values), coding, row_quants };
    if quantizes {
        conversion.quantize(read.call.kernels, sink);
    } else {
        conversion.dequantize(read.call.kernels, sink);
    }
}

pub(super) fn run(head: &Head, words: &[u32], io: &mut Io<'_>) {
    for run in rows::runs(head, [sizes(head).2, QUANT_BYTES], io.read.requests) {
        let (bytes, pitch) = run.out(head, io.out);
        convert(head, words, &io.read, &run, Sink::Store { bytes, pitch, stride: 0 });
        if io.read.call.checks() {
            let (head, words, read) = black_box((head, words, &io.read));
            convert(head, words, read, &run, Sink::Digest(&mut io.work.digests[run.rows.clone()]));
        }
    }
    rows::join_digests(head, io);
}
