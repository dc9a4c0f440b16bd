//! Functions of one float.

use super::Call;
use super::arithmetic::Operation::{Add, Div, Mul, Prelu, Sub};
use crate::onnx::Attribute;
use crate::translate::net::Net;
use crate::translate::value::{Kind, Tensor, Value};
use crate::translate::{Outcome, decline, require};
use abft_model::plumbing::spec::{Op, Unary};
use std::f32::consts::{FRAC_1_SQRT_2, FRAC_2_SQRT_PI};

impl<'a> Net<'a> {
    pub fn float_tensor(&mut self, x: &Value<'a>) -> Outcome<Tensor> {
        let tensor = self.tensor(x)?;
        require!(
            tensor.kind == Kind::Float,
            "it takes {:?}, and not floats",
            tensor.kind.element()
        );
        Ok(tensor)
    }

    pub fn unary(&mut self, function: Unary, x: &Value<'a>) -> Outcome<Value<'a>> {
        if let (Unary::Sqrt, Some(array)) = (function, x.constant().filter(|it| it.len() == 1)) {
            // As in the scale of attention, which is then known to be one number.
            return Ok(array.with_floats(&array.shape, &[array.float(0).sqrt()]).into());
        }
        let tensor = self.float_tensor(x)?;
        // The planner fuses a ReLU only into the node right before it.
        let node = self.add(Op::Unary { function, x: self.unshaped(tensor.node) })?;
        Ok(tensor.with(node, Kind::Float).into())
    }
}

pub fn plain<'a>(net: &mut Net<'a>, call: &Call<'_, 'a>, function: Unary) -> Outcome<Value<'a>> {
    net.unary(function, call.input(0)?)
}

pub fn leaky_relu<'a>(net: &mut Net<'a>, call: &Call<'_, 'a>) -> Outcome<Value<'a>> {
    net.combine(Prelu, call.input(0)?, &call.float("alpha", 0.01).into())
}

pub fn gelu<'a>(net: &mut Net<'a>, call: &Call<'_, 'a>) -> Outcome<Value<'a>> {
    let x = call.input(0)?;
    if !matches!(call.attribute("approximate"), Some(Attribute::Text(it)) if it == "tanh") {
        return net.unary(Unary::Gelu, x);
    }
    let (mut y, factor) = (net.combine(Mul, x, x)?, FRAC_2_SQRT_PI * FRAC_1_SQRT_2);
    for (operation, other) in [(Mul, &(0.044_715 * factor).into()), (Add, &factor.into()), (Mul, x)]
    {
        y = net.combine(operation, &y, other)?;
    }
    let curve = net.unary(Unary::Tanh, &y)?;
    let steps = [(Add, &1.0.into()), (Mul, &0.5.into()), (Mul, x)];
    steps.into_iter().try_fold(curve, |y, (operation, other)| net.combine(operation, &y, other))
}

pub fn swish<'a>(net: &mut Net<'a>, call: &Call<'_, 'a>) -> Outcome<Value<'a>> {
    let scaled = net.combine(Mul, call.input(0)?, &call.float("alpha", 1.0).into())?;
    let gate = net.unary(Unary::Sigmoid, &scaled)?;
    net.combine(Mul, &gate, call.input(0)?)
}

/// `max(x, 0) + ln(1 + e^−|x|)`, which cannot overflow. What the sum with 1 rounds off is added back,
/// since it is all of the result far below 0.
pub fn softplus<'a>(net: &mut Net<'a>, call: &Call<'_, 'a>) -> Outcome<Value<'a>> {
    let size = net.unary(Unary::Abs, call.input(0)?)?;
    let negative = net.combine(Sub, &0.0.into(), &size)?;
    let small = net.unary(Unary::Exp, &negative)?;
    let sum = net.combine(Add, &small, &1.0.into())?;
    let kept = net.combine(Sub, &sum, &1.0.into())?;
    let lost = net.combine(Sub, &small, &kept)?;
    let (correction, log) = (net.combine(Div, &lost, &sum)?, net.unary(Unary::Log, &sum)?);
    let (rest, floor) =
        (net.combine(Add, &log, &correction)?, net.unary(Unary::Relu, call.input(0)?)?);
    net.combine(Add, &rest, &floor)
}

pub fn power<'a>(net: &mut Net<'a>, call: &Call<'_, 'a>) -> Outcome<Value<'a>> {
    let (x, exponent) = (Value::from(net.float_tensor(call.input(0)?)?), call.constant(1)?);
    require!(exponent.len() == 1 && exponent.shape.len() <= x.rank()?, "it has several exponents");
    let exponent = exponent.float(0);
    let size = match exponent.abs() {
        0.5 => net.unary(Unary::Sqrt, &x)?,
        times @ (1.0 | 2.0 | 3.0 | 4.0) => {
            (1..times as usize).try_fold(x.clone(), |y, _| net.combine(Mul, &y, &x))?
        }
        _ => decline!("its exponent is {exponent}"),
    };
    if exponent < 0.0 { net.combine(Div, &1.0.into(), &size) } else { Ok(size) }
}
