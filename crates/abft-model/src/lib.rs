#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

// Each group of modules uses only the groups above it, and `Model` itself.

mod error;
mod fault;
mod protected;
mod tensor;

mod part;

mod graph;

mod program;

mod steps;

mod plan;

mod run;
mod storage;

mod describe;
#[cfg(feature = "inject")]
pub mod inject;
mod lengths;
mod maintain;
mod model;
#[doc(hidden)]
pub mod plumbing;

/// The operators that a model's layers and tables are built with.
pub use abft_ops as ops;
pub use abft_ops::{
    Backend, Cause, Check, Dynamic, InputError, InputErrorKind, OnFault, Options, Persistence,
    Quant, ScrubCursor, single_threaded, with_threads,
};
pub use describe::{InputInfo, InputKind, OutputInfo, Profile, StepInfo};
pub use error::Error;
pub use fault::{Fault, Verdict};
pub use graph::{
    Attention, Codes, Feature, Graph, IdOp, Jagged, Layer, Padded, Pooling, Table, Value,
};
pub use maintain::Repair;
pub use model::{Model, Stats};
pub use tensor::Tensor;

/// The examples of the manual and of the repository's front page.
#[cfg(doctest)]
#[doc = include_str!("manual.md")]
#[doc = include_str!("sequences.md")]
#[doc = include_str!("front.md")]
struct Manual;
