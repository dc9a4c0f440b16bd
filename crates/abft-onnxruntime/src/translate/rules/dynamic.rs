//! Dynamic int8 layers, which are `Cast(MatMulInteger(codes, w, ..))·(scale·weight scale)` for the
//! results of a `DynamicQuantizeLinear`.

use super::layers::fits_int8;
use super::quantized::{dequantize, parameters_of, require_vectors};
use super::{Call, layers};
use crate::onnx::{Array, Quantization, Type};
use crate::translate::net::Net;
use crate::translate::value::{Batch, Dynamic, Kind, Value};
use crate::translate::weights::Layer;
use crate::translate::{Outcome, decline, require};
use abft_model::plumbing::spec::Op;

pub fn quantize<'a>(net: &mut Net<'a>, call: &Call<'_, 'a>) -> Outcome<Vec<Value<'a>>> {
    let x = net.float_tensor(call.input(0)?)?;
    require!(x.batch != Batch::Shared, "it quantizes a constant");
    let pieces = [Dynamic::Codes, Dynamic::Scale(Array::scalar(1.0)), Dynamic::ZeroPoint];
    Ok(pieces.map(|piece| Value::Dynamic(x.clone(), piece)).into())
}

/// The codes of the input `at`, less their zero point at input `at + 2`.
fn centred<'a>(net: &mut Net<'a>, call: &Call<'_, 'a>, at: usize, axis: i64) -> Outcome<Value<'a>> {
    let zero_points = call.optional(at + 2).map(|_| call.constant(at + 2)).transpose()?;
    dequantize(
        net,
        call.input(at)?,
        parameters_of(vec![1.0], zero_points, (call.input(at)?, axis))?,
    )
}

pub fn matmul<'a>(net: &mut Net<'a>, call: &Call<'_, 'a>) -> Outcome<Value<'a>> {
    require_vectors(call, &[2, 3])?;
    let weights = centred(net, call, 1, -1)?;
    match (call.input(0)?, call.optional(2), &weights) {
        (
            Value::Dynamic(x, Dynamic::Codes),
            Some(Value::Dynamic(same, Dynamic::ZeroPoint)),
            Value::Constant(weights),
        ) if x == same && weights.shape.len() == 2 => {
            Ok(Value::Dynamic(x.clone(), Dynamic::Product(weights.clone(), false)))
        }
        (Value::Dynamic(..), ..) => {
            decline!("its weights are no constant matrix, or its zero point is another's")
        }
        _ => {
            // The product is held as floats, so it must stay below 2^24.
            let (a, most) = (centred(net, call, 0, -2)?, (1 << 24) / (255 * 255));
            let k = a.sizes()?.last().and_then(|it| it.known());
            require!(
                k.is_some_and(|k| k <= most),
                "it has fixed zero points, and more than {most} inputs"
            );
            let product = layers::matmul(net, &a, &weights).and_then(|it| net.tensor(&it))?;
            Ok(product.with(product.node, Kind::Int { element: Type::I32, counts: true }).into())
        }
    }
}

/// `a·b`, if those are pieces of a dynamic layer in this order.
pub fn multiply<'a>(net: &mut Net<'a>, a: &Value<'a>, b: &Value<'a>) -> Outcome<Option<Value<'a>>> {
    match (a, b) {
        (Value::Dynamic(x, Dynamic::Scale(so_far)), Value::Constant(factors))
            if *so_far == Array::scalar(1.0)
                && factors.element() == Type::F32
                && factors.shape.len() <= 1 =>
        {
            Ok(Some(Value::Dynamic(x.clone(), Dynamic::Scale(factors.clone()))))
        }
        (
            Value::Dynamic(x, Dynamic::Product(weights, true)),
            Value::Dynamic(same, Dynamic::Scale(factors)),
        ) if x == same => {
            let (mut weights, n) = (weights.clone(), weights.shape[1]);
            require!(
                [1, n].contains(&factors.len()),
                "it has {} scales for {n} outputs",
                factors.len()
            );
            let column =
                |at: usize| (factors.float(at % factors.len()), weights.quantization_at(at).1);
            let (scales, zero_points) = (0..n).map(column).unzip();
            weights.quantization = Some(Quantization { scales, zero_points, axis: Some(1) }.into());
            let layer = Layer { weights, output_axis: 1, factor: 1.0, bias: None, is_int8: true };
            require!(fits_int8(&layer), "its scales or its size are beyond those of an int8 layer");
            let op = |_: &mut Net<'a>, part, x| {
                Ok(Op::DynamicLinear { part, x, per_row: false, reduce_range: false, onnx: true })
            };
            Ok(Some(net.layer(x, layer, op)?.into()))
        }
        _ => Ok(None),
    }
}
