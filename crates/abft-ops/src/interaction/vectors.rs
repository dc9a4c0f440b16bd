//! The input of an interaction.

use crate::Error;
use crate::matrix::stride_of;
use abft_kernels::Kernels;
use abft_kernels::interact::{Rows, Shape};

/// The vectors of a batch. Each request has one row that holds its vectors side by side, which is
/// how [`run_many`](crate::EmbeddingBag::run_many) and
/// [`run_batched`](crate::EmbeddingBag::run_batched) write them.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Vectors<'a> {
    values: &'a [f32],
    pub(super) requests: usize,
    stride: Option<usize>,
    dense: Option<&'a [f32]>,
    dense_stride: Option<usize>,
}

impl<'a> Vectors<'a> {
    /// The contiguous rows of `requests` requests.
    pub const fn new(values: &'a [f32], requests: usize) -> Self {
        Self { values, requests, stride: None, dense: None, dense_stride: None }
    }

    /// Says that the rows are `stride` values apart. The slice may then be longer than they need.
    pub const fn stride(self, stride: usize) -> Self {
        Self { stride: Some(stride), ..self }
    }

    /// Takes the first vector of each request from `dense`. The rows then hold only the others.
    pub const fn dense(self, dense: &'a [f32]) -> Self {
        Self { dense: Some(dense), ..self }
    }

    /// Says that the vectors given to [`Vectors::dense`] are `stride` values apart.
    pub const fn dense_stride(self, stride: usize) -> Self {
        Self { dense_stride: Some(stride), ..self }
    }

    fn row_len(&self, shape: Shape) -> usize {
        (shape.count - usize::from(self.dense.is_some())) * shape.dim
    }

    pub(super) fn validate(&self, shape: Shape) -> Result<(), Error> {
        let rows = (self.requests, self.row_len(shape));
        stride_of("the input", self.values.len(), rows, self.stride)?;
        if let Some(dense) = self.dense {
            let rows = (self.requests, shape.dim);
            stride_of("the dense input", dense.len(), rows, self.dense_stride)?;
        }
        Ok(())
    }

    /// The first vectors and the others of a validated batch, from the request `start` on.
    #[inline]
    pub(super) fn parts(&self, shape: Shape, start: usize) -> [Rows<'a>; 2] {
        let from = |values: &'a [f32], stride: usize, offset: usize| Rows {
            values: values.get(start * stride + offset..).unwrap_or_default(),
            stride,
        };
        let stride = self.stride.unwrap_or(self.row_len(shape));
        match self.dense {
            Some(dense) => [
                from(dense, self.dense_stride.unwrap_or(shape.dim), 0),
                from(self.values, stride, 0),
            ],
            None => [from(self.values, stride, 0), from(self.values, stride, shape.dim)],
        }
    }

    /// A digest of all values of a validated batch.
    pub(super) fn digest(&self, shape: Shape, kernels: Kernels) -> u32 {
        let add = |digest, (values, len, stride): (&[f32], usize, Option<usize>)| {
            let add = |digest, values: &[f32]| kernels.digest(digest, bytemuck::cast_slice(values));
            let Some(stride) = stride else { return add(digest, values) };
            (0..self.requests).map(|row| &values[row * stride..][..len]).fold(digest, add)
        };
        let dense = self.dense.map(|dense| (dense, shape.dim, self.dense_stride));
        dense.into_iter().chain([(self.values, self.row_len(shape), self.stride)]).fold(0, add)
    }
}
