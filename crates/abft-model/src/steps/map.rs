//! Copies, reductions and small products. Each is computed twice.

use super::io::{Io, Reader, Stop};
use crate::program::{Head, split};
use abft_kernels::steps::{Map, Op, Operand};
use bytemuck::{Pod, Zeroable};

/// The words of the step. Those of [`Op::Take`] are followed by its places.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Words {
    pub(crate) op: u32,
    pub(crate) outer: [u32; 3],
    pub(crate) terms: u32,
    pub(crate) across_lanes: u32,
    /// For each operand, the strides of the outer axes, of a row, and of the terms.
    pub(crate) strides: [[u32; 5]; 2],
}

#[inline(always)]
fn describe<'a>(head: &Head, words: &'a [u32], read: &Reader<'a>) -> Map<'a> {
    let (own, places) = split::<Words>(words);
    let operand = |which: usize| {
        let [a, b, c, inner, term] = own.strides[which].map(|stride| stride as usize);
        let place = &head.operands[which];
        Operand {
            values: read.floats(place),
            pitch: place.pitch as usize / 4,
            outer: [a, b, c],
            inner,
            term,
        }
    };
    Map {
        op: Op::ALL[own.op as usize],
        requests: read.requests,
        outer: own.outer.map(|size| size as usize),
        width: head.width as usize / 4,
        terms: own.terms as usize,
        across_lanes: own.across_lanes != 0,
        operands: [operand(0), operand(1)],
        places,
    }
}

pub(super) fn run(head: &Head, words: &[u32], io: &mut Io<'_>) -> Result<(), Stop> {
    io.twice(head, words, |head, words, read, sink| {
        describe(head, words, read).run(read.call.kernels, sink);
        Ok(())
    })
}
