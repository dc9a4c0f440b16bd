//! What `abft-model` needs of the operators beyond their public API. It runs their kernels itself.

use crate::bag::Part;
use crate::linear::params::{Bias, Values};
use crate::{Cause, EmbeddingBag, Error, InputError, InputErrorKind, Linear, Options, Quant};
use abft_kernels::Kernels;
use abft_kernels::gemm::{self, Packed};
use abft_kernels::pool;
use abft_kernels::pool::plumbing::{Feature, Hit, Lookups, Span};

pub use crate::error::{collected, filled};
#[cfg(feature = "storage")]
pub use crate::storage::plumbing::*;

/// An error with this message.
#[cold]
pub fn input_error(kind: InputErrorKind, message: String) -> InputError {
    InputError { kind, message }
}

/// Validates the options, and finds their kernels.
pub fn kernels(options: &Options) -> Result<Kernels, Error> {
    options.kernels()
}

/// Whether `quant` matches its checksum.
pub fn is_intact(quant: &Quant) -> bool {
    quant.is_intact()
}

/// The parameters of dynamic quantization for finite `min <= 0 <= max`, and whether they pass a
/// test by other steps.
pub fn quant_for_range([min, max]: [f32; 2], reduce_range: bool) -> (Quant, bool) {
    let quant = Quant::for_range(min, max, reduce_range);
    (quant, quant.spans(min, max, reduce_range))
}

/// The packed weights of a layer.
#[inline]
pub fn packed(layer: &Linear) -> &Packed {
    &layer.packed
}

/// Flips the bits of `mask` in a weight, and returns whether there is such a weight.
pub fn flip_weight(layer: &mut Linear, output: usize, input: usize, mask: u8) -> bool {
    layer.packed.flip_weight(input, output, mask)
}

/// The parameters of a layer, where they lie. Verify the layer after reading them.
#[derive(Clone, Copy, Debug)]
pub struct LayerParams<'a> {
    scales: Values<'a, f32>,
    zero_points: Values<'a, i32>,
    bias: Bias<'a>,
    /// `Σ (b − zero point)` for each output.
    pub column_sums: &'a [i32],
    /// Whether it has a ReLU.
    pub relu: bool,
    /// Whether an i32 bias could overflow when it is added to a product.
    pub large_bias: bool,
}

impl<'a> LayerParams<'a> {
    /// Those of `layer`.
    pub fn of(layer: &'a Linear) -> Self {
        let (scales, zero_points, bias, relu) = layer.params.parts(layer.n());
        let all = layer.params.requantize();
        let large_bias = matches!(all.bias, gemm::Bias::LargeI32(_));
        let column_sums = all.column_sums.as_flattened();
        Self { scales, zero_points, bias, column_sums, relu, large_bias }
    }

    /// Whether all weights have one scale.
    pub fn has_one_scale(&self) -> bool {
        matches!(self.scales, Values::One(_))
    }

    /// The scale of an output's weights, and their zero point as i8.
    pub fn quant(&self, output: usize) -> (f32, i32) {
        (self.scales.at(output), self.zero_points.at(output))
    }

    /// An output's i32 bias, and its float bias. At least one is 0.
    pub fn bias(&self, output: usize) -> (i32, f32) {
        match self.bias {
            Bias::None => (0, 0.0),
            Bias::I32(bias) => (bias[output], 0.0),
            Bias::F32(bias) => (0, bias[output]),
        }
    }
}

/// Some bags of a table as the kernels take them, with the table's options.
#[inline(always)]
pub fn feature<'a>(
    table: &'a EmbeddingBag<'a>,
    lookups: &'a Lookups<'a>,
    span: Span,
) -> Feature<'a> {
    Part::feature_of(table, (lookups, table.allows_minus_one()), span)
}

/// The check that a bag has failed.
pub fn cause_of(hit: &Hit) -> Cause {
    match hit.cause {
        pool::Cause::Row => Cause::TableRow,
        pool::Cause::Sum => Cause::Pooling,
        pool::Cause::Map => Cause::Parameters,
        pool::Cause::Bookkeeping => Cause::Bookkeeping,
        other => unreachable!("the kernels are pinned to this version, and have no {other:?}"),
    }
}

/// The ids that a table takes.
pub fn id_range(table: &EmbeddingBag<'_>) -> std::ops::Range<i64> {
    -i64::from(table.allows_minus_one())..table.ids() as i64
}

/// A stored row and its check word, to overwrite without a new checksum.
pub fn stored_row<'t>(table: &'t mut EmbeddingBag<'_>, row: usize) -> Result<&'t mut [u8], Error> {
    table.rows.row_mut(row)
}
