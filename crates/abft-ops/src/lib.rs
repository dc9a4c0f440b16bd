#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod bag;
mod convert;
mod error;
mod fault;
#[cfg(feature = "inject")]
pub mod inject;
mod interaction;
mod linear;
mod matrix;
mod options;
#[doc(hidden)]
pub mod plumbing;
mod quant;
mod recovery;
mod scrub;
mod scrubber;
mod seal;
#[cfg(feature = "storage")]
mod storage;
mod verifier;

pub use abft_core::float::Precision;
pub use abft_core::interaction::PairOrder;
#[doc(hidden)]
pub use abft_kernels::FloatMode;
pub use abft_kernels::pool::{Bits, RowFormat, RowLayout};
pub use abft_kernels::{Backend, single_threaded, with_threads};
pub use bag::{Bags, EmbeddingBag, EmbeddingBagBuilder, Features, Float, Index, quantize_rows};
pub use error::{Error, InputError, InputErrorKind};
pub use fault::{Cause, Fault, Operator, Persistence, Verdict};
pub use half::{bf16, f16};
pub use interaction::{Interaction, Vectors};
pub use linear::{
    Dynamic, Granularity, Input, Linear, LinearBuilder, QuantizedWeights, Repair, Weights,
};
pub use matrix::Output;
pub use options::{Check, OnFault, Options, backend};
pub use quant::{Code, Quant};
pub use scrub::ScrubCursor;
pub use scrubber::{ScrubError, ScrubTarget, Scrubber};
pub use seal::Seal;
pub use verifier::{FloatBatch, FloatElement, FloatWeights, LinearVerifier, Verification};

/// The examples of the manual.
#[cfg(doctest)]
#[doc = include_str!("manual.md")]
#[doc = include_str!("interaction.md")]
struct Manual;
