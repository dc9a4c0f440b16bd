//! The kernels of a model's steps, other than int8 layers, tables and the interaction.
//!
//! Each kernel writes its outputs, and its check gives their [`digest`](crate::digest) without
//! reading them. Once every later step has read the outputs, the model compares the two. That one
//! comparison covers the arithmetic, the store, and all the time in memory.
//!
//! Every float output that is NaN has the bits `0x7fc00000`, so that no digest depends on which
//! NaN an instruction picks.

mod attention;
mod codes;
mod dense;
mod elementwise;
mod map;
pub(crate) mod math;
mod norm;

pub use attention::{Attention, Matrices, Zeros};
pub use codes::{Coding, Conversion, RowQuants};
pub use dense::{Dense, DenseShape};
pub use elementwise::{Elementwise, Function, Instruction, MAX_OPERANDS, Other, Walk};
pub use map::{Map, Op, Operand};
pub use norm::Norm;

/// Where a kernel's results go.
#[derive(Debug)]
pub enum Sink<'a> {
    /// The first computation stores them.
    Store {
        /// The outputs, from those of the first request on.
        bytes: &'a mut [u8],
        /// The bytes from one request to the next.
        pitch: usize,
        /// The bytes from one row of a request to the next.
        stride: usize,
    },
    /// The second runs on mirrored lanes, and keeps only the digest of each request.
    Digest(&'a mut [i32]),
}
