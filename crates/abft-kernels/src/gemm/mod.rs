//! The checked product of u8 activations and packed i8 weights.
//!
//! [`Gemm::run`] cuts the rows into blocks. For each block, `expected` multiplies the rows by the
//! stored checksums, `block` has the backend's tiles multiply them by the weights in strips of 64
//! columns, `output` requantizes each strip and then confirms it, and `check` gives the verdicts.
//!
//! A layer of a model has the same tiles and sums, and `chained` in place of the last two.

mod block;
mod chained;
mod check;
mod expected;
mod factors;
mod job;
mod keys;
mod output;
mod packed;
mod params;
mod run;
mod source;
mod split;
mod thin;
mod weights;

pub use crate::tile::stage::Activations;
pub(crate) use block::pieces;
#[doc(hidden)]
pub use chained::Chained;
#[doc(hidden)]
pub use factors::{Column, Epilogue, Finish};
pub use job::{Cause, Check};
pub use packed::{MAX_PAPER_K, Packed, StoredRow};
pub use params::{Bias, Columns, Destination, PerColumn, Requantize, RowQuant};
pub use run::Gemm;
pub use source::{MAX_WIDE_K, Source};
