//! Products. One with a constant matrix is a layer: of int8 if both factors are quantized.

use super::Call;
use super::arithmetic::{Operation, joint, widened};
use super::quantized::is_plain_scale;
use super::reductions::without;
use super::shapes::reshaped;
use crate::onnx::{Array, Size, Type};
use crate::translate::net::Net;
use crate::translate::value::{Kind, Tensor, Value};
use crate::translate::weights::{Layer, Recipe};
use crate::translate::{Outcome, decline, require};
use abft_model::ops::Linear;
use abft_model::plumbing::spec::Op;

/// Whether a layer's weights can stay codes.
pub fn fits_int8(layer: &Layer<'_>) -> bool {
    let axis = layer.weights.quantization.as_ref().and_then(|it| it.axis);
    layer.weights.stored.is_code()
        && axis.is_none_or(|axis| axis == layer.output_axis)
        && (1..=Linear::MAX_K).contains(&layer.shape().1)
        && layer.quantization().0.into_iter().all(is_plain_scale)
}

impl<'a> Net<'a> {
    /// Applies a layer along the last axis of `x`. `op` gives its node from the part and the input.
    pub fn layer(
        &mut self,
        x: &Tensor,
        layer: Layer<'a>,
        op: impl FnOnce(&mut Self, usize, usize) -> Outcome<Op>,
    ) -> Outcome<Tensor> {
        let ((n, k), mut shape) = (layer.shape(), x.shape.clone());
        require!(
            shape.pop() == Some(k),
            "its weights take {k} inputs, but get the shape {:?}",
            x.shape
        );
        let (input, _) = self.along(x, shape.len())?;
        let part = self.part(Recipe::Layer(layer))?;
        let op = op(self, part, input)?;
        shape.push(n);
        Ok(Tensor { node: self.add(op)?, shape, batch: x.batch, kind: Kind::Float })
    }

    /// `factor·x·weights`, where `output_axis` says which way the weights lie.
    pub fn linear(
        &mut self,
        x: &Tensor,
        weights: &Array<'a>,
        (output_axis, factor): (usize, f32),
    ) -> Outcome<Tensor> {
        let mut layer =
            Layer { weights: weights.clone(), output_axis, factor, bias: None, is_int8: false };
        let coding = self.coding(x.node).filter(|_| fits_int8(&layer));
        layer.is_int8 = coding.is_some();
        self.layer(x, layer, |net, part, x| {
            Ok(Op::Linear {
                part,
                x: coding.map_or(Ok(x), |coding| net.codes(x, coding))?,
                to: None,
            })
        })
    }
}

/// `y + bias` as one layer, if y is a layer without a bias, and that has one value for each output.
/// Integers count in steps of the layer's product.
pub fn with_bias<'a>(
    net: &mut Net<'a>,
    y: &Value<'a>,
    bias: &Value<'a>,
) -> Outcome<Option<Value<'a>>> {
    let (Value::Tensor(y), Value::Constant(bias)) = (y, bias) else { return Ok(None) };
    if y.kind != Kind::Float {
        return Ok(None);
    }
    let (node, mut op) = (net.unshaped(y.node), net.op(net.unshaped(y.node)).clone());
    let (Op::Linear { part, to: None, .. } | Op::DynamicLinear { part, .. }) = &mut op else {
        return Ok(None);
    };
    let Recipe::Layer(layer @ Layer { bias: None, .. }) = &net.recipes[*part] else {
        return Ok(None);
    };
    let (n, rank) = (layer.shape().0, y.shape.len());
    let is_last = y.shape.last() == Some(&n) && y.batch.axis().is_none_or(|axis| axis + 1 < rank);
    let is_row =
        bias.len() == n && bias.shape.last().is_none_or(|&it| it == n) && bias.shape.len() <= rank;
    // Beyond these, an int8 layer's arithmetic could overflow.
    let limit = if bias.element() == Type::F32 {
        1e6
    } else {
        (i32::MAX as usize).saturating_sub(layer.shape().1 << 16) as f32
    };
    let is_small = || bias.floats().iter().all(|it| it.abs() < limit);
    if !(is_last && is_row && if layer.is_int8 { is_small() } else { bias.element() == Type::F32 })
    {
        return Ok(None);
    }
    *part = net.part(Recipe::Layer(Layer { bias: Some(bias.clone()), ..layer.clone() }))?;
    Ok(Some(y.with(net.replace(node, op)?, Kind::Float).into()))
}

/// The product of two tensors of matrices.
fn multiply(net: &mut Net<'_>, a: &Tensor, b: &Tensor) -> Outcome<Tensor> {
    let rank = a.shape.len().max(b.shape.len());
    let (a, b, rows, columns) = (widened(a, rank), widened(b, rank), rank - 2, rank - 1);
    a.require_own_axis(columns).and(b.require_own_axis(rows))?;
    let (mut left, mut right) = (a.shape.clone(), b.shape.clone());
    (left[columns], right[rows]) = (1, 1);
    let (shape, batch) = joint([&left, &right], [a.batch, b.batch])?;
    let mut node = |it: &Tensor| {
        let kept = (0..rank).filter(|&axis| axis >= rows || shape[axis] != 1);
        net.reshape(it.node, &Vec::from_iter(kept.map(|axis| it.shape[axis])))
    };
    let op = Op::MatMul { a: node(&a)?, b: node(&b)? };
    Ok(Tensor { node: net.add(op)?, shape, batch, kind: Kind::Float })
}

pub fn matmul<'a>(net: &mut Net<'a>, a: &Value<'a>, b: &Value<'a>) -> Outcome<Value<'a>> {
    let (a, b_rank) = (net.float_tensor(a)?, b.rank()?);
    require!(!a.shape.is_empty() && b_rank > 0, "it multiplies a scalar");
    let b = if b_rank == 1 { &reshaped(b, &[b.sizes()?[0], Size::fixed(1)])? } else { b };
    let mut product = match b {
        Value::Constant(weights) if weights.shape.len() == 2 && weights.element() == Type::F32 => {
            net.linear(&a, weights, (1, 1.0))?
        }
        _ => {
            let b = net.float_tensor(b)?;
            let product = multiply(net, &widened(&a, a.shape.len().max(2)), &b)?;
            let rows = product.shape.len() - 2;
            if a.shape.len() == 1 { without(product, &[rows]) } else { product }
        }
    };
    if b_rank == 1 {
        let last = product.shape.len() - 1;
        product = without(product, &[last]);
    }
    Ok(product.into())
}

/// `alpha·a·b`, with the attributes of a `Gemm`.
pub fn scaled_product<'a>(
    net: &mut Net<'a>,
    call: &Call<'_, 'a>,
    a: &Value<'a>,
    b: &Value<'a>,
) -> Outcome<Value<'a>> {
    require!(a.rank()? == 2 && b.rank()? == 2, "its factors are no matrices");
    let (alpha, turns_b) = (call.float("alpha", 1.0), call.int("transB", 0) != 0);
    let a = if call.int("transA", 0) != 0 { &net.transpose(a, &[1, 0])? } else { a };
    if let Some(weights) = b.constant().filter(|it| it.element() == Type::F32) {
        let a = net.float_tensor(a)?;
        return Ok(net.linear(&a, weights, (usize::from(!turns_b), alpha))?.into());
    }
    let b = if turns_b { &net.transpose(b, &[1, 0])? } else { b };
    let product = matmul(net, a, b)?;
    net.combine(Operation::Mul, &product, &alpha.into())
}

pub fn gemm<'a>(net: &mut Net<'a>, call: &Call<'_, 'a>) -> Outcome<Value<'a>> {
    let (product, beta) =
        (scaled_product(net, call, call.input(0)?, call.input(1)?)?, call.float("beta", 1.0));
    let addend = match call.optional(2).filter(|_| beta != 0.0) {
        None => return Ok(product),
        Some(addend) if beta == 1.0 => addend.clone(),
        Some(addend) => net.combine(Operation::Mul, addend, &beta.into())?,
    };
    with_bias(net, &product, &addend)?
        .map_or_else(|| net.combine(Operation::Add, &product, &addend), Ok)
}

pub const NO_CONVOLUTIONS: &str =
    "abft has no convolutions, other than those of size 1 along one axis";

/// A `Conv` whose kernel has one place, which is a layer over the channels.
pub fn pointwise<'a>(net: &mut Net<'a>, call: &Call<'_, 'a>) -> Outcome<Value<'a>> {
    let _ = ["auto_pad", "dilations", "kernel_shape"].map(|name| call.attribute(name));
    let all = |name, wanted| call.ints(name).is_none_or(|own| own.iter().all(|&it| it == wanted));
    let is_plain = all("strides", 1) && all("pads", 0) && all("group", 1);
    let (true, Some(&[n, k, 1])) = (is_plain, call.input(1)?.constant().map(|it| &it.shape[..]))
    else {
        decline!("{NO_CONVOLUTIONS}")
    };
    require!(call.input(0)?.rank()? == 3, "its input does not have three axes");
    let weights = reshaped(call.input(1)?, &[n, k].map(|size| Size::fixed(size as i64)))?;
    let [x, weights] =
        [net.transpose(call.input(0)?, &[0, 2, 1])?, net.transpose(&weights, &[1, 0])?];
    let mut y = matmul(net, &x, &weights)?;
    if let Some(bias) = call.optional(2) {
        y = with_bias(net, &y, bias)?.map_or_else(|| net.combine(Operation::Add, &y, bias), Ok)?;
    }
    net.transpose(&y, &[0, 2, 1])
}
