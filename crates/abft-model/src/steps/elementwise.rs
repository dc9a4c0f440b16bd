//! A fused chain of arithmetic, activations and conversions. It is computed twice.

use super::io::{Io, Reader};
use crate::program::{Head, split};
use abft_kernels::steps::{Elementwise, MAX_OPERANDS, Sink, Walk};
use bytemuck::{Pod, Zeroable};
use std::hint::black_box;

/// The words of the step. A [`Walk`] for each operand follows them, and then the instructions.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Words {
    pub(crate) outer: [u32; 3],
    pub(crate) operands: u32,
    /// That of its outputs if they are codes, and else negative.
    pub(crate) zero_point: i32,
}

#[inline(always)]
fn describe<'a>(head: &Head, words: &'a [u32], read: &Reader<'a>) -> Elementwise<'a> {
    let (own, rest) = split::<Words>(words);
    let (walks, instructions) = rest.split_at(own.operands as usize * size_of::<Walk>() / 4);
    let (mut operands, codes) =
        ([(&[][..], 0); MAX_OPERANDS], (own.zero_point >= 0).then_some(own.zero_point as i16));
    for (operand, place) in operands.iter_mut().zip(&head.operands).take(own.operands as usize) {
        *operand = (read.bytes(place), place.pitch as usize);
    }
    Elementwise {
        requests: read.requests,
        outer: own.outer.map(|size| size as usize),
        width: head.width as usize / if codes.is_some() { 1 } else { 4 },
        operands,
        walks: bytemuck::cast_slice(walks),
        instructions: bytemuck::cast_slice(instructions),
        codes,
    }
}

pub(super) fn run(head: &Head, words: &[u32], io: &mut Io<'_>) {
    let (pitch, stride) = (head.out.pitch as usize, head.stride as usize);
    describe(head, words, &io.read)
        .run(io.read.call.kernels, Sink::Store { bytes: io.out, pitch, stride });
    if io.read.call.checks() {
        let (head, words, read) = black_box((head, words, &io.read));
        describe(head, words, read).run(read.call.kernels, Sink::Digest(&mut io.work.digests));
    }
}
