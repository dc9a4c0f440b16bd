#![doc = include_str!("../README.md")]
// Index loops over small constant ranges unroll into straight vector code. An iterator adapter
// takes a closure, which is compiled without the backend's target features unless it is inlined.
#![allow(clippy::needless_range_loop)]

// Each group of modules uses only the groups above it.

mod enter;

mod simd;

mod cpus;
mod scratch;
mod threads;

mod tile;

mod isa;

mod backend;

mod error;
mod failures;

mod buffer;
#[cfg(feature = "inject")]
pub mod inject;
mod kernels;

#[doc(hidden)]
pub mod digest;

mod dequantize;
pub mod gemm;
#[doc(hidden)]
pub mod interact;
pub mod pool;
mod quantize;
#[doc(hidden)]
pub mod screen;
#[doc(hidden)]
pub mod steps;

pub use backend::Backend;
pub use buffer::Buffer;
#[doc(hidden)]
pub use cpus::current_cpu;
pub use error::Error;
#[doc(hidden)]
pub use failures::Failures;
pub use kernels::Kernels;
pub use quantize::Quantizer;
pub use scratch::{KEPT_BYTES, trim, with_local};
#[doc(hidden)]
pub use threads::{FloatMode, for_each, worth};
pub use threads::{single_threaded, with_threads};
