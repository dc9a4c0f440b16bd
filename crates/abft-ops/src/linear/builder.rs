//! Making a layer.

use super::Linear;
use super::maintain::pack;
use super::params::{Bias, Params, Values};
use super::survey::Survey;
use crate::error::{collected, ensure, invalid};
use crate::matrix::{one_each, stride_of};
use crate::quant::{not_finite, validate_code, validate_scale};
use crate::{Code, Error, Options};
use abft_kernels::gemm::Source;

/// A row-major matrix of i8 or u8 weights, for `n` outputs and `k` inputs.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Weights<'a>(Source<'a>);

impl<'a> Weights<'a> {
    /// One row for each output, as PyTorch stores them.
    pub fn nk<T: Code>(codes: &'a [T], n: usize, k: usize) -> Self {
        let mut source = Source::new(bytemuck::cast_slice(codes), n, k);
        source.unsigned = !T::SIGNED;
        Self(source)
    }

    /// One row for each input, as in `A × B`.
    pub fn kn<T: Code>(codes: &'a [T], k: usize, n: usize) -> Self {
        let Self(mut source) = Self::nk(codes, n, k);
        source.k_major = true;
        Self(source)
    }
}

/// The parts of a [`Linear`]. A weight b stands for `scale·(b − zero_point)`.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct LinearBuilder<'a> {
    source: Source<'a>,
    scales: Values<'a, f32>,
    zero_points: Values<'a, i32>,
    bias: Bias<'a>,
    relu: bool,
    options: Options,
}

impl<'a> LinearBuilder<'a> {
    pub(super) fn new(Weights(source): Weights<'a>) -> Self {
        let (scales, zero_points) = (Values::One(1.0), Values::One(0));
        Self { source, scales, zero_points, bias: Bias::None, relu: false, options: Options::new() }
    }

    /// One scale for all weights.
    pub fn scale(self, scale: f32) -> Self {
        Self { scales: Values::One(scale), ..self }
    }

    /// One scale for each output.
    pub fn scales(self, scales: &'a [f32]) -> Self {
        Self { scales: Values::Each(scales), ..self }
    }

    /// One zero point for all weights.
    pub fn zero_point(self, zero_point: i32) -> Self {
        Self { zero_points: Values::One(zero_point), ..self }
    }

    /// One zero point for each output.
    pub fn zero_points(self, zero_points: &'a [i32]) -> Self {
        Self { zero_points: Values::Each(zero_points), ..self }
    }

    /// A bias for each output, as real values.
    pub fn bias(self, bias: &'a [f32]) -> Self {
        Self { bias: Bias::F32(bias), ..self }
    }

    /// A bias for each output, added to the integer product.
    pub fn bias_i32(self, bias: &'a [i32]) -> Self {
        Self { bias: Bias::I32(bias), ..self }
    }

    /// Whether negative u8 and f32 outputs become 0.
    pub fn relu(self, relu: bool) -> Self {
        Self { relu, ..self }
    }

    /// The check, the backend and the response to a fault.
    pub fn options(self, options: Options) -> Self {
        Self { options, ..self }
    }

    /// Packs the weights and takes every checksum.
    ///
    /// # Errors
    /// If a length does not fit the shape; the shape is above [`Linear::MAX_N`] or
    /// [`Linear::MAX_WIDE_K`]; a product could overflow; a scale is not positive and normal; a zero
    /// point is not a code; the bias is not finite; or the backend cannot run here.
    pub fn build(self) -> Result<Linear, Error> {
        self.validate()?;
        // Unsigned weights are packed 128 lower, and their zero points go with them.
        let shift = if self.source.unsigned { 128 } else { 0 };
        let (same, each) = match self.zero_points {
            Values::Each(all) if all.iter().any(|&z| z != all[0]) => {
                (0, collected(all.iter().map(|z| z - shift))?)
            }
            Values::Each(all) => (all.first().map_or(0, |z| z - shift), Vec::new()),
            Values::One(zero_point) => (zero_point - shift, Vec::new()),
        };
        let zero_points = if each.is_empty() { Values::One(same) } else { Values::Each(&each) };
        if let Some((column, reach)) = self.source.overflow(|j| zero_points.at(j)) {
            return Err(invalid!(
                Limit,
                "k is {}, and the product of column {column} could reach {reach} in size, beyond an i32",
                self.source.k
            ));
        }
        let packed = pack(&self.source, &self.options)?;
        let survey = Survey::of(&packed, |_, _| {})?;
        survey.require_intact()?;
        let params = Params::new(&survey, (self.scales, zero_points), self.bias, self.relu)?;
        Ok(Linear {
            packed,
            params,
            options: self.options,
            #[cfg(feature = "inject")]
            hook: None,
        })
    }

    fn validate(&self) -> Result<(), Error> {
        let Source { bytes, n, k, k_major, unsigned, .. } = self.source;
        validate_shape(n, k)?;
        stride_of("the weight matrix", bytes.len(), if k_major { (k, n) } else { (n, k) }, None)?;
        self.scales.validate("weight scales", n, |name, scale| validate_scale(name, scale))?;
        self.zero_points
            .validate("weight zero points", n, |name, z| validate_code(name, z, !unsigned))?;
        match self.bias {
            Bias::None => Ok(()),
            Bias::I32(bias) => one_each("bias values", bias.len(), n, "outputs"),
            Bias::F32(bias) if bias.iter().any(|b| !b.is_finite()) => Err(not_finite("bias", bias)),
            Bias::F32(bias) => one_each("bias values", bias.len(), n, "outputs"),
        }
    }
}

pub(super) fn validate_shape(n: usize, k: usize) -> Result<(), Error> {
    let (max_n, max_k) = (Linear::MAX_N, Linear::MAX_WIDE_K);
    ensure!(n <= max_n, Limit, "n is {n}, above the limit of {max_n} outputs");
    ensure!(k <= max_k, Limit, "k is {k}, above the limit of {max_k} inputs");
    Ok(())
}
