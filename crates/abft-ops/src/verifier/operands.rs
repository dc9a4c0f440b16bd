//! The caller's arguments, and their validation. Past here they are bytes and a format, so the
//! verifier is compiled once for all types.

use crate::error::ensure;
use crate::matrix::{one_each, stride_of};
use crate::{Error, Precision};
use abft_core::float::{Element, Format, MAX_K, MAX_N};
use abft_kernels::screen::{Matrix, Shape};
use bytemuck::{Pod, cast_slice};
use half::{bf16, f16};
use std::marker::PhantomData;

/// The type of a float layer's weights, inputs and outputs: `f32`, [`bf16`] or [`f16`](struct@f16).
pub trait FloatElement: Element + sealed::Plain {}

impl FloatElement for f32 {}
impl FloatElement for bf16 {}
impl FloatElement for f16 {}

mod sealed {
    pub trait Plain: super::Pod {}
    impl Plain for f32 {}
    impl Plain for half::bf16 {}
    impl Plain for half::f16 {}
}

/// A row-major matrix of float weights for `n` outputs and `k` inputs, and their bias.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct FloatWeights<'a, T> {
    pub(crate) erased: AnyWeights<'a>,
    element: PhantomData<T>,
}

impl<'a, T: FloatElement> FloatWeights<'a, T> {
    /// One row for each output, as PyTorch stores them.
    #[inline]
    pub fn nk(values: &'a [T], n: usize, k: usize) -> Self {
        let (shape, values) = (Shape { format: T::FORMAT, n, k }, Unchecked::new(values, None));
        let erased = AnyWeights { shape, k_major: false, values, bias: None };
        Self { erased, element: PhantomData }
    }

    /// One row for each input, as in `A × B`.
    #[inline]
    pub fn kn(values: &'a [T], k: usize, n: usize) -> Self {
        let mut weights = Self::nk(values, n, k);
        weights.erased.k_major = true;
        weights
    }

    /// Says that the rows are `stride` values apart. The slice may then be longer than they need.
    #[inline]
    pub fn stride(mut self, stride: usize) -> Self {
        self.erased.values.stride = Some(stride);
        self
    }

    /// A bias for each output. Every call verifies it exactly.
    #[inline]
    pub fn bias(mut self, bias: &'a [T]) -> Self {
        self.erased.bias = Some(cast_slice(bias));
        self
    }
}

/// The `[m, k]` inputs of a float product, and what else describes one call.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct FloatBatch<'a, T> {
    pub(super) erased: AnyBatch<'a>,
    element: PhantomData<T>,
}

impl<'a, T: FloatElement> FloatBatch<'a, T> {
    /// `m` contiguous rows of inputs, whose outputs are contiguous too.
    #[inline]
    pub fn new(inputs: &'a [T], m: usize) -> Self {
        let (inputs, precision) = (Unchecked::new(inputs, None), Precision::Full);
        let erased = AnyBatch { m, inputs, output_stride: None, addend: None, precision };
        Self { erased, element: PhantomData }
    }

    /// Says that the rows of inputs are `stride` values apart. The slice may then be longer than
    /// they need.
    #[inline]
    pub fn stride(mut self, stride: usize) -> Self {
        self.erased.inputs.stride = Some(stride);
        self
    }

    /// Says the same of the outputs.
    #[inline]
    pub fn output_stride(mut self, stride: usize) -> Self {
        self.erased.output_stride = Some(stride);
        self
    }

    /// Says that these n values were added to each row, in place of a bias. Like the inputs, they
    /// are taken on trust.
    #[inline]
    pub fn addend(mut self, values: &'a [T]) -> Self {
        self.erased.addend = Some(Unchecked::new(values, None));
        self
    }

    /// As [`FloatBatch::addend`], with n values for each row, `stride` apart.
    #[inline]
    pub fn addend_rows(mut self, values: &'a [T], stride: usize) -> Self {
        self.erased.addend = Some(Unchecked::new(values, Some(stride)));
        self
    }

    /// Says that f32 operands may have been rounded first. Only far larger errors are seen then.
    #[inline]
    pub fn precision(mut self, precision: Precision) -> Self {
        self.erased.precision = precision;
        self
    }
}

/// Rows whose length has not been validated.
#[derive(Clone, Copy, Debug)]
struct Unchecked<'a> {
    bytes: &'a [u8],
    stride: Option<usize>,
}

impl<'a> Unchecked<'a> {
    #[inline]
    fn new<T: Pod>(values: &'a [T], stride: Option<usize>) -> Self {
        Self { bytes: cast_slice(values), stride }
    }

    #[inline]
    fn validate(self, name: &str, of: Format, sizes: (usize, usize)) -> Result<Matrix<'a>, Error> {
        let stride = stride_of(name, self.bytes.len() / of.size(), sizes, self.stride)?;
        Ok(Matrix { bytes: self.bytes, stride })
    }
}

/// [`FloatWeights`] of any type.
#[derive(Clone, Copy, Debug)]
pub(crate) struct AnyWeights<'a> {
    shape: Shape,
    k_major: bool,
    values: Unchecked<'a>,
    bias: Option<&'a [u8]>,
}

/// Weights that fit their shape.
pub(super) struct Layer<'a> {
    pub(super) shape: Shape,
    pub(super) k_major: bool,
    pub(super) weights: Matrix<'a>,
    pub(super) bias: Option<&'a [u8]>,
}

impl<'a> AnyWeights<'a> {
    /// The number of rows that it claims to have, and the bytes of each.
    pub(crate) fn stored_bytes(&self) -> (usize, usize) {
        let Shape { format, n, k } = self.shape;
        let (count, width) = if self.k_major { (k, n) } else { (n, k) };
        (count, width.saturating_mul(format.size()))
    }

    #[inline]
    pub(super) fn validate(&self) -> Result<Layer<'a>, Error> {
        let Self { shape: shape @ Shape { format, n, k }, k_major, values, bias } = *self;
        ensure!(n <= MAX_N, Limit, "n is {n}, above the limit of {MAX_N} outputs");
        ensure!(k <= MAX_K, Limit, "k is {k}, above the limit of {MAX_K} inputs");
        let stored = if k_major { (k, n) } else { (n, k) };
        let weights = values.validate("the weight matrix", format, stored)?;
        if let Some(bias) = bias {
            one_each("bias values", bias.len() / format.size(), n, "outputs")?;
        }
        Ok(Layer { shape, k_major, weights, bias })
    }
}

impl<'a> Layer<'a> {
    /// The number of rows of the weight matrix, and their width.
    pub(super) fn stored(&self) -> (usize, usize) {
        let Shape { n, k, .. } = self.shape;
        if self.k_major { (k, n) } else { (n, k) }
    }

    pub(super) fn stored_row(&self, row: usize) -> &'a [u8] {
        self.weights.row(self.shape.format, row, self.stored().1)
    }
}

/// A [`FloatBatch`] of any type.
#[derive(Clone, Copy, Debug)]
pub(super) struct AnyBatch<'a> {
    pub(super) m: usize,
    inputs: Unchecked<'a>,
    output_stride: Option<usize>,
    addend: Option<Unchecked<'a>>,
    pub(super) precision: Precision,
}

/// The rows of a batch that fits its layer.
pub(super) struct Rows<'a> {
    pub(super) inputs: Matrix<'a>,
    /// The batch's addend, or the layer's bias.
    pub(super) addend: Option<Matrix<'a>>,
    pub(super) outputs: Matrix<'a>,
}

impl<'a> AnyBatch<'a> {
    #[inline]
    pub(super) fn validate(&self, layer: &Layer<'a>, out: &'a [u8]) -> Result<Rows<'a>, Error> {
        let (Shape { format, n, k }, m) = (layer.shape, self.m);
        let inputs = self.inputs.validate("the input", format, (m, k))?;
        let outputs = Unchecked { bytes: out, stride: self.output_stride };
        let outputs = outputs.validate("the output", format, (m, n))?;
        let both = self.addend.is_some() && layer.bias.is_some();
        ensure!(!both, Shape, "the batch has an addend, and the layer already has a bias");
        let addend = match self.addend {
            Some(Unchecked { bytes, stride: None }) => {
                one_each("addends", bytes.len() / format.size(), n, "outputs")?;
                Some(Matrix { bytes, stride: 0 })
            }
            Some(rows) => Some(rows.validate("the addend", format, (m, n))?),
            None => layer.bias.map(|bytes| Matrix { bytes, stride: 0 }),
        };
        Ok(Rows { inputs, addend, outputs })
    }
}

/// Whether all values in `bytes` are finite.
pub(super) fn all_finite(format: Format, bytes: &[u8]) -> bool {
    fn all<T: Pod>(bytes: &[u8], is_finite: impl Fn(T) -> bool) -> bool {
        cast_slice(bytes).iter().fold(true, |all, &value| all & is_finite(value))
    }
    match format {
        Format::F32 => all(bytes, f32::is_finite),
        Format::Bf16 => all(bytes, bf16::is_finite),
        Format::F16 => all(bytes, f16::is_finite),
    }
}
