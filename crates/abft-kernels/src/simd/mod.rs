//! The vector operations that every algorithm in this crate is written over.
//!
//! [`Simd`] has those that several operators share. [`DotOps`] adds what only products need, and
//! [`RowOps`] what only pooling needs.

mod common;
mod dot;
mod row;

pub(crate) use common::*;
pub(crate) use dot::DotOps;
pub(crate) use row::RowOps;
