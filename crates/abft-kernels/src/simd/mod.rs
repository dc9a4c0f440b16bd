//! The vector operations that every algorithm in this crate is written over.
//!
//! [`Simd`] has those that several operators share. [`DotOps`] adds what only products need, and
//! [`RowOps`] what only pooling needs. [`ShortOps`] derives narrower vectors of floats from [`Simd`].

mod common;
mod dot;
mod row;
mod short;

pub(crate) use common::*;
pub(crate) use dot::DotOps;
pub(crate) use row::RowOps;
pub(crate) use short::ShortOps;
