//! From floats to codes. It is computed twice.
//!
//! Its words are a [`Coding`]. A second operand has the scale and the zero point of each row.

use super::io::{Io, Reader, floats};
use super::rows::{self, Run};
use crate::program::{Head, NOWHERE, split};
use abft_kernels::steps::{Coding, Conversion, RowQuants, Sink};
use std::hint::black_box;

/// The bytes of the scale and the zero point of a row.
pub(crate) const QUANT_BYTES: usize = 8;

/// The scales and zero points of a run, if the step has them. Each is for `together` rows.
#[inline(always)]
pub(super) fn row_quants<'a>(
    head: &Head,
    read: &Reader<'a>,
    run: &Run,
    together: u32,
) -> Option<RowQuants<'a>> {
    (head.operands[1].space != NOWHERE).then(|| {
        let (bytes, stride) =
            run.operand(head, read, 1, if together > 1 { 0 } else { QUANT_BYTES });
        RowQuants { values: floats(bytes), stride: stride / 4, together }
    })
}

#[inline(always)]
fn convert(head: &Head, words: &[u32], read: &Reader<'_>, run: &Run, sink: Sink<'_>) {
    let (shape, coding) = ((run.rows.len(), head.width as usize), split::<Coding>(words).0);
    let ((input, stride), row_quants) =
        (run.operand(head, read, 0, 4 * shape.1), row_quants(head, read, run, 1));
    Conversion { input, stride, shape, coding, row_quants }.quantize(read.call.kernels, sink);
}

pub(super) fn run(head: &Head, words: &[u32], io: &mut Io<'_>) {
    for run in rows::runs(head, [4 * head.width as usize, QUANT_BYTES], io.read.requests) {
        let (bytes, pitch) = run.out(head, io.out);
        convert(head, words, &io.read, &run, Sink::Store { bytes, pitch, stride: 0 });
        if io.read.call.checks() {
            let (head, words, read) = black_box((head, words, &io.read));
            convert(head, words, read, &run, Sink::Digest(&mut io.work.digests[run.rows.clone()]));
        }
    }
    rows::join_digests(head, io);
}
