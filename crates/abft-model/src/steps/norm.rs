//! Layer or RMS normalization. It is computed twice.
//!
//! Its operands are x, the weight and the bias. The last two may be absent.

use super::io::{Io, Stop};
use crate::program::{Head, split};
use abft_kernels::steps::Norm;
use bytemuck::{Pod, Zeroable};

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Words {
    /// The values from one row of x to the next, and those in a row.
    pub(crate) stride: u32,
    pub(crate) width: u32,
    pub(crate) centres: u32,
    pub(crate) epsilon: f32,
}

pub(super) fn run(head: &Head, words: &[u32], io: &mut Io<'_>) -> Result<(), Stop> {
    io.twice(head, words, |head, words, read, sink| {
        let own = split::<Words>(words).0;
        let places = [0, 1, 2].map(|which| &head.operands[which]);
        let norm = Norm {
            requests: read.requests,
            rows: ((head.width / 4 / own.width) as usize, own.stride as usize),
            width: own.width as usize,
            operands: places.map(|place| (read.floats(place), place.pitch as usize / 4)),
            centres: own.centres != 0,
            epsilon: own.epsilon,
        };
        norm.run(read.call.kernels, sink);
        Ok(())
    })
}
