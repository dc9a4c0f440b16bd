//! The builder: layers, and the conversions around those of int8.

use super::builder::Handle;
use super::spec::{CodeSpec, Op, PartKind};
use crate::error::{ensure, grow, invalid};
use crate::part::{Floats, Part, crc_of};
use crate::{Cause, Dynamic, Error, Fault, Graph, Quant, Value};
use abft_kernels::steps::DenseShape;
use abft_ops::Linear;
use std::ops::RangeInclusive;

/// The weights of an int8 or a float layer. Any number of nodes can use them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[must_use]
pub struct Layer(Handle);

/// The meaning of u8 codes, and which of them are used. A [`Quant`] converts into one that uses all.
#[derive(Clone, Copy, Debug, PartialEq)]
#[must_use]
pub struct Codes {
    quant: Quant,
    limits: [u8; 2],
}

impl Codes {
    /// Clamps to `range`, which must hold the zero point.
    pub fn within(quant: Quant, range: RangeInclusive<u8>) -> Self {
        Self { quant, limits: [*range.start(), *range.end()] }
    }

    fn spec(self) -> Result<CodeSpec, Error> {
        let (scale_bits, zero_point) = (self.quant.scale().to_bits(), self.quant.zero_point());
        if !abft_ops::plumbing::is_intact(&self.quant) {
            return Err(Fault::stored("Quant", Cause::Parameters).into());
        }
        let outside = |_| invalid!(Value, "the zero point is {zero_point}, outside 0..=255");
        Ok(CodeSpec {
            scale_bits,
            zero_point: zero_point.try_into().map_err(outside)?,
            limits: self.limits,
            divides: false,
        })
    }
}

impl From<Quant> for Codes {
    fn from(quant: Quant) -> Self {
        Self::within(quant, 0..=255)
    }
}

impl Graph {
    /// Takes over an int8 layer, with its scales, bias and ReLU.
    ///
    /// # Errors
    /// If a layer, a table or a constant has this name, or it has no inputs or no outputs.
    pub fn layer(&mut self, name: &str, layer: Linear) -> Result<Layer, Error> {
        let kind = PartKind::Layer { n: layer.n(), k: layer.k() };
        self.part(name, kind, |_| Ok(Part::Layer(layer))).map(Layer)
    }

    /// Copies the weights of a float layer, which have one row of `k` for each of `n` outputs.
    ///
    /// # Errors
    /// As for [`Graph::layer`]; also if a length does not fit the shape.
    pub fn float_layer(
        &mut self,
        name: &str,
        weights: &[f32],
        [n, k]: [usize; 2],
        bias: Option<&[f32]>,
    ) -> Result<Layer, Error> {
        let part = self.part(name, PartKind::FloatLayer { n, k }, |kernels| {
            let (mut zeros, len) = (Vec::new(), weights.len());
            ensure!(
                Some(len) == n.checked_mul(k),
                Shape,
                "{name:?} has {len} weights, expected {n} rows of {k}"
            );
            grow(&mut zeros, if bias.is_none() { n } else { 0 })?;
            let bias = bias.unwrap_or(&zeros);
            ensure!(
                bias.len() == n,
                Shape,
                "{name:?} has {} bias values for {n} outputs",
                bias.len()
            );
            let (values, shape) = ([weights, bias], DenseShape { n, k });
            Floats::layer((kernels, name), shape, values, crc_of(kernels, &values))
                .map(Part::Floats)
        });
        part.map(Layer)
    }

    /// The codes `clamp(rne(x·(1/scale)) + zero_point)`. A NaN gets the lowest code.
    ///
    /// # Errors
    /// Unless `x` holds floats, and the zero point is one of the codes.
    pub fn quantize(&mut self, x: Value, to: impl Into<Codes>) -> Result<Value, Error> {
        self.node("quantize", |it| Ok(Op::Quantize { x: it.index(x)?, to: to.into().spec()? }))
    }

    /// The floats `scale·(code − zero_point)`.
    ///
    /// # Errors
    /// Unless `codes` holds codes.
    pub fn dequantize(&mut self, codes: Value) -> Result<Value, Error> {
        self.node("dequantize", |it| Ok(Op::Dequantize { x: it.index(codes)? }))
    }

    /// The float outputs of a layer, along the last axis of `x`. An int8 layer takes codes, and gives
    /// the bits of [`Linear::run_f32`]. A float layer takes floats: each output starts at its bias,
    /// and is `sum = fma(x[p], w[p], sum)` for each p in order.
    ///
    /// # Errors
    /// If `x` has another type or width.
    pub fn linear(&mut self, Layer(layer): Layer, x: Value) -> Result<Value, Error> {
        self.node("linear", |it| Ok(Op::Linear { part: it.own(layer)?, x: it.index(x)?, to: None }))
    }

    /// An int8 layer from codes to codes, with the bits of [`Linear::run_u8`].
    ///
    /// # Errors
    /// As for [`Graph::linear`] and [`Graph::quantize`].
    pub fn linear_u8(
        &mut self,
        Layer(layer): Layer,
        codes: Value,
        to: impl Into<Codes>,
    ) -> Result<Value, Error> {
        self.node("linear", |it| {
            Ok(Op::Linear {
                part: it.own(layer)?,
                x: it.index(codes)?,
                to: Some(to.into().spec()?),
            })
        })
    }

    /// An int8 layer from floats to floats, with the bits of [`Linear::run_dynamic`]. A row that has
    /// a NaN or an infinity gives NaN, and takes no part in the range.
    ///
    /// With one range for the whole batch, a score depends on the other requests. A fault before
    /// such a layer then fails them all.
    ///
    /// # Errors
    /// As for [`Graph::linear`].
    pub fn linear_dynamic(
        &mut self,
        Layer(layer): Layer,
        x: Value,
        how: Dynamic,
    ) -> Result<Value, Error> {
        let Dynamic { per_row, reduce_range, .. } = how;
        self.node("linear", |it| {
            Ok(Op::DynamicLinear {
                part: it.own(layer)?,
                x: it.index(x)?,
                per_row,
                reduce_range,
                onnx: false,
            })
        })
    }
}
