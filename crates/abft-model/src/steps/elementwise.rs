//! A fused chain of arithmetic, activations and conversions. It is computed twice.

use super::io::{Io, Reader, Stop};
use crate::program::{Head, split};
use abft_kernels::steps::{Elementwise, MAX_OPERANDS, Walk};
use bytemuck::{Pod, Zeroable};

/// The words of the step. A [`Walk`] for each operand follows them, and then the instructions.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Words {
    pub(crate) outer: [u32; 3],
    /// The outputs of a row.
    pub(crate) width: u32,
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
        width: own.width as usize,
        operands,
        walks: bytemuck::cast_slice(walks),
        instructions: bytemuck::cast_slice(instructions),
        codes,
    }
}

pub(super) fn run(head: &Head, words: &[u32], io: &mut Io<'_>) -> Result<(), Stop> {
    io.twice(head, words, |head, words, read, sink| {
        describe(head, words, read).run(read.call.kernels, sink);
        Ok(())
    })
}
