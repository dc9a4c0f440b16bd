//! The steps. Each file has the words of one kind, and how it runs.
//!
//! A step writes its outputs. Unless checks are off, it also leaves the digest that each request's
//! outputs must have, and names the requests that failed a check of its own. It does not verify its
//! operands: their own digests are compared once their last reader is done.
//!
//! The side that checks reads the step's words and finds its addresses anew, through `black_box`. So
//! no register or copy misleads both sides.

pub(crate) mod attention;
pub(crate) mod convert;
pub(crate) mod dense;
pub(crate) mod dynamic;
pub(crate) mod elementwise;
pub(crate) mod ids;
mod interaction;
mod io;
pub(crate) mod layer;
pub(crate) mod lookup;
pub(crate) mod map;
pub(crate) mod norm;
mod rows;
mod staging;

pub(crate) use io::{Call, Hit, Io, Reader, Stop, Work};

use crate::program::{Head, Kind};

/// Runs a step on the requests of a slice.
#[inline]
pub(crate) fn run(head: &Head, words: &[u32], io: &mut Io<'_>) -> Result<(), Stop> {
    match Kind::of(head.entry.kind) {
        Kind::Quantize => convert::run(head, words, io),
        Kind::Range => dynamic::range(head, words, io),
        Kind::Choose => dynamic::choose(head, words, io),
        Kind::Ids => ids::run(head, words, io),
        Kind::Map => return map::run(head, words, io),
        Kind::Elementwise => return elementwise::run(head, words, io),
        Kind::Attention => return attention::run(head, words, io),
        Kind::Norm => return norm::run(head, words, io),
        Kind::Layer => return layer::run(head, words, io),
        Kind::Dense => return dense::run(head, words, io),
        Kind::Lookup => return lookup::run(head, words, io),
        Kind::Interaction => return interaction::run(head, words, io),
        Kind::Verify | Kind::Barrier => return Err(Stop::Lost),
    }
    Ok(())
}
