//! From float weights to i8.

use super::builder::validate_shape;
use super::{Linear, LinearBuilder, Weights};
use crate::error::filled;
use crate::matrix::stride_of;
use crate::options::default_kernels;
use crate::quant::finite_range;
use crate::{Error, Quant};
use abft_kernels::FloatMode;

/// Which weights share a scale.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Granularity {
    /// All of them.
    PerTensor,
    /// Those of one output.
    PerChannel,
}

/// Float weights quantized to i8 around a zero point of 0, as PyTorch's symmetric observers do:
/// the scale is the largest magnitude over 127.5, and at least `f32::EPSILON`.
#[derive(Clone, Debug)]
pub struct QuantizedWeights {
    codes: Vec<i8>,
    scales: Vec<f32>,
    shape: (usize, usize),
    granularity: Granularity,
}

impl QuantizedWeights {
    /// Quantizes a row-major `[n, k]` matrix.
    ///
    /// # Errors
    /// If the shape does not fit `values` or is above the limits, or a value is not finite.
    pub fn new(
        values: &[f32],
        n: usize,
        k: usize,
        granularity: Granularity,
    ) -> Result<Self, Error> {
        validate_shape(n, k)?;
        stride_of("the weight matrix", values.len(), (n, k), None)?;
        let kernels = default_kernels()?;
        finite_range(kernels, "weights", values)?;
        let (groups, len) = match granularity {
            Granularity::PerTensor => (1, values.len()),
            Granularity::PerChannel => (n, k),
        };
        let (mut codes, mut scales) = (filled(values.len(), 0)?, filled(groups, 0.0)?);
        for (at, scale) in scales.iter_mut().enumerate() {
            let group = at * len..(at + 1) * len;
            let (min, max) = finite_range(kernels, "weights", &values[group.clone()])?;
            *scale = FloatMode::nearest(|| max.max(-min) / 127.5).max(f32::EPSILON);
            Quant::new(*scale, 0)?.quantize(&values[group.clone()], &mut codes[group])?;
        }
        Ok(Self { codes, scales, shape: (n, k), granularity })
    }

    /// The `[n, k]` codes.
    #[must_use]
    pub fn codes(&self) -> &[i8] {
        &self.codes
    }

    /// The one scale, or the scale of each output.
    #[must_use]
    pub fn scales(&self) -> &[f32] {
        &self.scales
    }

    /// Starts a layer with these weights and scales.
    pub fn builder(&self) -> LinearBuilder<'_> {
        let builder = Linear::builder(Weights::nk(&self.codes, self.shape.0, self.shape.1));
        match self.granularity {
            Granularity::PerTensor => builder.scale(self.scales[0]),
            Granularity::PerChannel => builder.scales(&self.scales),
        }
    }
}
