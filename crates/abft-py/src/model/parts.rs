//! The weights that a model is assembled from.

use crate::errors::Result;
use crate::linear::Linear;
use crate::shared::Flat;
use crate::table::Table;
use abft_model::plumbing::Weights;
use abft_ops::{EmbeddingBag, RowFormat};
use pyo3::prelude::*;

#[derive(FromPyObject)]
pub enum Part<'py> {
    Layer(Bound<'py, Linear>),
    Table(Bound<'py, Table>),
    Constant(Flat<'py, f32>),
    /// The weights, and the bias.
    FloatLayer(Flat<'py, f32>, Flat<'py, f32>),
}

impl Part<'_> {
    /// A layer is copied with its checksums. A table is too large for that, and is left empty.
    pub fn weights(&self, py: Python<'_>) -> Result<Weights<'_>> {
        Ok(match self {
            Self::Layer(layer) => Weights::Layer(layer.get().0.read(py, |layer| {
                abft_ops::Linear::from_bytes(&layer.to_bytes()?, layer.options()).map(Box::new)
            })?),
            Self::Table(table) => Weights::Table(table.get().0.write(py, |table| {
                Ok(std::mem::replace(table, EmbeddingBag::builder(RowFormat::f32(1)).blank(1)?))
            })?),
            Self::Constant(values) => Weights::Constant(values.as_slice()?),
            Self::FloatLayer(weights, bias) => {
                Weights::FloatLayer([weights.as_slice()?, bias.as_slice()?])
            }
        })
    }
}
