//! The dot products of all pairs of a request's vectors.
//!
//! `job` describes a call, `run` cuts it into blocks and judges them, `multiply` computes one
//! request, and `screen` holds its products to the identity of [`abft_core::interaction`].

mod job;
mod multiply;
mod run;
mod screen;

pub use job::{Check, Interact, Rows, Shape};
pub use run::Outcome;
