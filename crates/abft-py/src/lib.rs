//! The native half of the Python package. It takes flat, aligned arrays of the right type, and
//! fills the outputs that it is given; `python/abft` does the converting and the allocating. Only a
//! model, whose calls have many arrays, inspects them here and calls back for those to convert.
#![expect(missing_debug_implementations, reason = "only Python sees these types")]

mod bags;
mod batch;
mod borrowed;
mod errors;
mod fork;
mod interaction;
mod linear;
mod model;
mod nested;
mod openmp;
mod options;
mod shared;
mod table;
mod tensor;
mod threads;
mod verifier;

use pyo3::prelude::*;

/// The backend that operators use unless told otherwise.
#[pyfunction]
fn backend() -> errors::Result<&'static str> {
    Ok(abft_ops::backend()?.name())
}

/// The backends that this CPU can run, slowest first.
#[pyfunction]
fn backends() -> Vec<&'static str> {
    abft_ops::Backend::available().map(abft_ops::Backend::name).collect()
}

/// The direction in which this thread rounds, unless that is to nearest.
#[pyfunction]
fn rounding() -> Option<&'static str> {
    abft_ops::FloatMode::current().direction()
}

#[pymodule]
mod _native {
    #[pymodule_export]
    use super::{
        backend, backends, bags::Division, batch::Batch, batch::run_many, fork::before_fork,
        interaction::gather_interaction, interaction::interact, interaction::verify_interaction,
        linear::Linear, linear::Quant, model::Model, nested::Nested, openmp::use_openmp_of,
        options::Options, rounding, shared::Counts, shared::ScrubCursor, table::Table,
        tensor::digest, verifier::Repeat, verifier::Verifier,
    };
}
