//! An int8 layer. Its product is held to the keyed sums, and its outputs are computed twice.

use super::convert::{QUANT_BYTES, row_quants};
use super::io::{Io, Reader, Stop};
use super::rows::{self, Run};
use crate::Cause;
use crate::part::Part;
use crate::program::{Head, split};
use abft_kernels::gemm::{Chained, Epilogue};
use bytemuck::{Pod, Zeroable};
use std::hint::black_box;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Words {
    pub(crate) part: u32,
    /// The position of its factors among those of the plan.
    pub(crate) factors: u32,
    pub(crate) n: u32,
    pub(crate) k: u32,
    /// The rows that share a scale and a zero point: one, or all of a request.
    pub(crate) together: u32,
    pub(crate) epilogue: Epilogue,
}

#[inline(always)]
fn describe<'a>(
    head: &Head,
    own: &'a Words,
    read: &Reader<'a>,
    run: &Run,
) -> Result<Chained<'a>, Stop> {
    let Part::Layer(layer) = &read.call.parts[own.part as usize] else { return Err(Stop::Lost) };
    let weights = abft_ops::plumbing::packed(layer);
    if weights.shape() != (own.n as usize, own.k as usize) {
        return Err(Stop::Lost);
    }
    let (input, stride) = run.operand(head, read, 0, own.k as usize);
    Ok(Chained {
        weights,
        input,
        stride,
        rows: run.rows.len(),
        row_quants: row_quants(head, read, run, own.together),
        epilogue: &own.epilogue,
        factors: read.call.factors[own.factors as usize].bytes(),
    })
}

pub(super) fn run(head: &Head, words: &[u32], io: &mut Io<'_>) -> Result<(), Stop> {
    let own = split::<Words>(words).0;
    let quant_bytes = if own.together > 1 { 0 } else { QUANT_BYTES };
    for run in rows::runs(head, [own.k as usize, quant_bytes], io.read.requests) {
        let (first, out) = (describe(head, own, &io.read, &run)?, run.out(head, io.out));
        if io.read.call.checks() {
            let (head, own, read) = black_box((head, own, &io.read));
            let (second, work) = (describe(head, own, read, &run)?, &mut *io.work);
            first.run(
                out,
                Some((&second, &mut work.digests[run.rows.clone()], &mut work.flags[run.rows])),
            )?;
        } else {
            first.run(out, None)?;
        }
    }
    rows::join_digests(head, io);
    rows::fail_flagged(head, io, Cause::Product);
    Ok(())
}
