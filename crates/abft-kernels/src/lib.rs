#![doc = include_str!("../README.md")]
// Index loops over small constant ranges unroll into straight vector code. An iterator adapter
// takes a closure, which is compiled without the backend's target features unless it is inlined.
#![allow(clippy::needless_range_loop)]

mod backend;
mod buffer;
pub mod gemm;
#[cfg(feature = "inject")]
pub mod inject;
mod isa;
pub mod pool;
mod quantize;
mod simd;
mod threads;

pub use backend::{Backend, Kernels};
pub use buffer::{Buffer, with_local};
pub use quantize::Quantizer;
pub use threads::{single_threaded, with_threads};

/// A call that a kernel refuses. Faults are not errors here: each kernel returns a list of them.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A name that is not a [`Backend`].
    #[error("unknown backend {0:?}; the backends are {all}", all = backend::names(Backend::ALL.iter().copied()))]
    UnknownBackend(String),
    /// A backend whose instructions this CPU lacks.
    #[error("this CPU cannot run backend {0}; it can run {all}", all = backend::names(Backend::available()))]
    Unavailable(Backend),
    /// An allocation of this many bytes failed.
    #[error("cannot allocate {0} bytes")]
    Memory(usize),
    /// A size or an index is outside the range that the other arguments allow.
    #[error("{name} is {value}, outside {min}..={max}")]
    Range {
        /// What was out of range.
        name: &'static str,
        /// Its value.
        value: usize,
        /// Its least allowed value.
        min: usize,
        /// Its greatest allowed value.
        max: usize,
    },
}

#[inline]
fn within(name: &'static str, value: usize, min: usize, max: usize) -> Result<(), Error> {
    if (min..=max).contains(&value) { Ok(()) } else { Err(Error::Range { name, value, min, max }) }
}

#[inline]
fn at_least(name: &'static str, value: usize, min: usize) -> Result<(), Error> {
    within(name, value, min, usize::MAX)
}

/// Checks that `len` elements hold `rows` rows of `width`, `stride` apart and not overlapping.
#[inline]
fn holds_rows(
    name: &'static str,
    len: usize,
    (rows, width): (usize, usize),
    stride: usize,
) -> Result<(), Error> {
    at_least("the row stride", stride, width)?;
    let needed = rows.checked_sub(1).map_or(0, |r| r.saturating_mul(stride).saturating_add(width));
    at_least(name, len, needed)
}
