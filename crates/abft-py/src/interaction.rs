//! `abft_ops::Interaction`. It stores nothing, so each call builds its own.

use crate::errors::Result;
use crate::errors::of_product;
use crate::fork::guarded;
use crate::options::Options;
use crate::shared::{Flat, FlatMut, Ops, Recovered, recovered};
use crate::threads::Threads;
use abft_ops::{Interaction, PairOrder, Vectors, Verdict};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

/// The vectors and their shape, any dense vectors that lie apart, and whether the first is copied.
#[derive(FromPyObject)]
pub struct Batch<'py>(Flat<'py, f32>, (usize, usize, usize), Option<Flat<'py, f32>>, bool);

impl Batch<'_> {
    fn call(
        &self,
        (threads, options): (usize, &Options),
        work: impl FnOnce(&Interaction, Vectors<'_>) -> Ops<Verdict> + Send,
    ) -> Result<Ops<Verdict>> {
        let Self(values, (requests, count, dim), dense, copy) = self;
        let count = count.saturating_add(dense.is_some().into());
        let interaction = Interaction::new(count, *dim, options.0)?.copy_dense(*copy);
        let mut vectors = Vectors::new(values.as_slice()?, *requests);
        if let Some(dense) = dense {
            vectors = vectors.dense(dense.as_slice()?);
        }
        let nanoseconds =
            requests.saturating_mul(interaction.width()).saturating_mul(dim + 16) / 50;
        let threads = Threads::choose(values.py(), threads, nanoseconds);
        Ok(guarded(values.py(), || threads.run(|| work(&interaction, vectors))))
    }
}

#[pyfunction]
pub fn interact<'py>(
    py: Python<'py>,
    threads: usize,
    batch: Batch<'_>,
    options: &Options,
    mut out: FlatMut<'_, f32>,
) -> Result<Recovered<'py>> {
    let out = out.as_slice_mut()?;
    recovered(py, batch.call((threads, options), |it, vectors| it.run(vectors, out))?)
}

/// Checks outputs that are in TorchRec's order, and returns whether a bound applied to them all.
#[pyfunction]
pub fn verify_interaction(
    threads: usize,
    batch: Batch<'_>,
    options: &Options,
    outputs: Flat<'_, f32>,
) -> Result<bool> {
    let outputs = outputs.as_slice()?;
    let verdict = batch
        .call((threads, options), |it, vectors| it.verify(vectors, outputs, PairOrder::Upper))?
        .map_err(|error| of_product(error, threads))?;
    Ok(verdict == Verdict::Clean)
}

/// Fills `out` with the dense vectors and the upper triangles of the square `products`, and then
/// checks it as [`verify_interaction`] does.
#[pyfunction]
pub fn gather_interaction(
    threads: usize,
    batch: Batch<'_>,
    options: &Options,
    products: Flat<'_, f32>,
    mut out: FlatMut<'_, f32>,
) -> Result<bool> {
    let Batch(_, (_, sparse, dim), Some(dense), true) = &batch else {
        return Err(PyValueError::new_err("the dense vectors must lie apart, and be copied").into());
    };
    let (dense, products, out) = (dense.as_slice()?, products.as_slice()?, out.as_slice_mut()?);
    let verdict = batch
        .call((threads, options), |it, vectors| {
            let count = sparse + 1;
            let sources =
                dense.chunks_exact((*dim).max(1)).zip(products.chunks_exact(count * count));
            for (row, (dense, square)) in out.chunks_exact_mut(it.width().max(1)).zip(sources) {
                let mut at = 0;
                let triangle = (1..count).map(|i| &square[(i - 1) * count..][i..count]);
                for part in std::iter::once(dense).chain(triangle) {
                    row[at..][..part.len()].copy_from_slice(part);
                    at += part.len();
                }
            }
            it.verify(vectors, &*out, PairOrder::Upper)
        })?
        .map_err(|error| of_product(error, threads))?;
    Ok(verdict == Verdict::Clean)
}
