//! Attention. Both products and the softmax are computed twice.
//!
//! Its operands are q, k, v, the bias and what to keep. The last two may be absent.

use super::io::{Io, Reader, Stop};
use crate::program::{Head, NOWHERE, split};
use abft_kernels::steps::{Attention, Matrices, Zeros};
use bytemuck::{Pod, Zeroable};

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Words {
    /// The two axes of heads, the queries, the keys, their depth, and the width of v.
    pub(crate) sizes: [u32; 6],
    /// For each operand, those of the two axes of heads, of its rows and of its columns.
    pub(crate) strides: [[u32; 4]; 5],
    pub(crate) scale: f32,
    pub(crate) causal: u32,
    pub(crate) zeros: u32,
}

#[inline(always)]
fn describe<'a>(head: &Head, words: &[u32], read: &Reader<'a>) -> Attention<'a> {
    let own = split::<Words>(words).0;
    let [outer, inner, queries, keys, depth, width] = own.sizes.map(|size| size as usize);
    let operand = |which: usize| {
        let (place, [a, b, row, column]) =
            (&head.operands[which], own.strides[which].map(|it| it as usize));
        Matrices {
            values: read.floats(place),
            pitch: place.pitch as usize / 4,
            heads: [a, b],
            row,
            column,
        }
    };
    Attention {
        requests: read.requests,
        heads: [outer, inner],
        lengths: [queries, keys],
        depth,
        width,
        operands: [0, 1, 2].map(operand),
        masks: [3, 4].map(|which| (head.operands[which].space != NOWHERE).then(|| operand(which))),
        scale: own.scale,
        causal: own.causal != 0,
        zeros: Zeros::ALL[own.zeros as usize],
    }
}

pub(super) fn run(head: &Head, words: &[u32], io: &mut Io<'_>) -> Result<(), Stop> {
    io.twice(head, words, |head, words, read, sink| {
        Ok(describe(head, words, read).run(read.call.kernels, sink)?)
    })
}
