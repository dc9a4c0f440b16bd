//! `Cast` and `CastLike`.

use super::arithmetic::{Operation, not};
use super::{Call, numbers};
use crate::onnx::{Array, Type};
use crate::translate::net::Net;
use crate::translate::value::{Dynamic, Kind, Value};
use crate::translate::{Outcome, decline};
use abft_model::plumbing::spec::Op;

pub fn cast<'a>(net: &mut Net<'a>, call: &Call<'_, 'a>) -> Outcome<Value<'a>> {
    // These are only for floats of 8 bits or fewer.
    let _ = (call.attribute("saturate"), call.attribute("round_mode"));
    let to = match call.optional(1) {
        None => Type::of(call.int("to", 0)),
        Some(Value::Constant(like)) if like.stored == Type::Size => Type::I64,
        Some(Value::Constant(like)) => like.element(),
        Some(like) => net.tensor(like)?.kind.element(),
    };
    let x = call.input(0)?;
    match (x, to) {
        (Value::Dynamic(input, Dynamic::Product(weights, _)), Type::F32) => {
            return Ok(Value::Dynamic(input.clone(), Dynamic::Product(weights.clone(), true)));
        }
        (Value::Bounds(_), Type::I32 | Type::I64) => return Ok(x.clone()),
        (Value::Constant(array), _) if array.element() == to => return Ok(x.clone()),
        (Value::Constant(array), Type::I32 | Type::I64) if let Some(sizes) = array.sizes() => {
            return Ok(Array::of_sizes(to, &array.shape, &sizes).into());
        }
        (Value::Constant(array), Type::F32) if array.ints().is_some() => {
            return Ok(array.with_floats(&array.shape, &array.floats()).into());
        }
        _ => {}
    }
    let (tensor, kind) = (net.tensor(x)?, Kind::of(to)?);
    let (node, kind) = match (tensor.kind, to) {
        (from, _) if from.element() == to => return Ok(x.clone()),
        (Kind::Codes { .. }, Type::F32) => return Ok(numbers(net, &tensor)?.into()),
        (_, Type::F32) => (net.floats(tensor.node)?, kind),
        (Kind::Float | Kind::Int { .. }, Type::Bool) => {
            let zero = Array::new(tensor.kind.element(), &[], &[0_i64]);
            let is_zero = net.combine(Operation::Equal, x, &zero.into())?;
            return not(net, &is_zero);
        }
        (Kind::Bool | Kind::Int { counts: true, .. }, Type::I32 | Type::I64) => {
            (tensor.node, Kind::Int { element: to, counts: true })
        }
        (Kind::Int { .. }, Type::I64) => (tensor.node, kind),
        (Kind::Int { .. }, Type::I32) => (net.narrowed(tensor.node)?, kind),
        (Kind::Float, Type::I32 | Type::I64) => (net.add(Op::ToIds { x: tensor.node })?, kind),
        (from, _) => decline!("it casts {:?} to {to:?}", from.element()),
    };
    Ok(tensor.with(node, kind).into())
}
