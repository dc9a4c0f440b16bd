//! Static quantization, as QDQ and as QOperator.
//!
//! A tensor of codes is held as the floats that they stand for. So `QuantizeLinear` rounds,
//! `DequantizeLinear` usually does nothing, and a layer quantizes its input again, which is exact. The
//! planner drops each pair of conversions that meet.

use super::arithmetic::{self, Operation};
use super::call::place;
use super::{Call, layers};
use crate::onnx::{Array, Quantization, Type};
use crate::translate::net::{Net, is_move};
use crate::translate::value::{Kind, Tensor, Value, coding, shift};
use crate::translate::weights::{Change, Recipe};
use crate::translate::{Outcome, decline, require};
use abft_model::plumbing::spec::{CodeSpec, Op, Unary};

/// Whether a scale is far enough from the ends of f32 that three of them can be combined.
pub fn is_plain_scale(scale: f32) -> bool {
    (1e-12..1e12).contains(&scale)
}

impl Net<'_> {
    /// A node with the codes of `x`.
    pub fn codes(&mut self, x: usize, to: CodeSpec) -> Outcome<usize> {
        match *self.op(self.unshaped(x)) {
            Op::Dequantize { x: codes } if self.coding(x) == Some(to) => {
                self.reshape_like(codes, x)
            }
            _ => self.add(Op::Quantize { x, to }),
        }
    }

    /// A node with the floats that the codes of `x` stand for.
    pub fn rounded(&mut self, x: usize, to: CodeSpec) -> Outcome<usize> {
        if self.coding(x) == Some(to) {
            return Ok(x);
        }
        if let Some(value) = self.scalar(x) {
            let shape = self.shape(x).to_vec();
            return self.filled(Change::Round(to).apply(value), &shape);
        }
        let codes = self.add(Op::Quantize { x: self.unshaped(x), to })?;
        self.add(Op::Dequantize { x: codes })
    }

    /// The node and the coding that [`Net::rounded`] has made `x` of, if it has.
    pub fn before_rounding(&self, x: usize) -> Option<(usize, CodeSpec)> {
        let &Op::Dequantize { x: codes } = self.op(self.unshaped(x)) else { return None };
        if let &Op::Quantize { x, to } = self.op(codes) { Some((x, to)) } else { None }
    }

    /// If `x` is an int8 layer, perhaps with a ReLU, a node with its outputs rounded.
    fn requantized(&mut self, x: usize, to: CodeSpec) -> Outcome<Option<usize>> {
        let (layer, has_relu) = match *self.op(self.unshaped(x)) {
            Op::Unary { function: Unary::Relu, x } => (x, true),
            _ => (self.unshaped(x), false),
        };
        let &Op::Linear { part, x, to: None } = self.op(layer) else { return Ok(None) };
        if !matches!(&self.recipes[part], Recipe::Layer(it) if it.is_int8) {
            return Ok(None);
        }
        let codes = self.replace(layer, Op::Linear { part, x, to: Some(to) })?;
        let floats = self.add(Op::Dequantize { x: codes })?;
        if has_relu { self.add(Op::Unary { function: Unary::Relu, x: floats }) } else { Ok(floats) }
            .map(Some)
    }

    /// If `x` has the codes of a table as plain numbers, the same with the floats that they stand for.
    fn recoded(&mut self, x: usize, element: Type, by: &Quantization) -> Outcome<Option<usize>> {
        let mut op = self.op(x).clone();
        if let Op::Embedding { part, .. } = &mut op
            && let Recipe::Table(mut table) = self.recipes[*part].clone()
            && table.rows.quantization.replace(by.clone().into()).is_none()
            && table.rows.stored == element
        {
            *part = self.part(Recipe::Table(table))?;
        } else if is_move(&op) {
            for operand in op.operands_mut() {
                let Some(node) = self.recoded(*operand, element, by)? else { return Ok(None) };
                *operand = node;
            }
        } else {
            return Ok(None);
        }
        self.replace(x, op).map(Some)
    }
}

/// The codes of a tensor as floats.
pub fn numbers(net: &mut Net<'_>, tensor: &Tensor) -> Outcome<Tensor> {
    let Kind::Codes { element, coding: own } = tensor.kind else {
        decline!("it takes no 8-bit codes")
    };
    let mut x = Value::from(tensor.with(tensor.node, Kind::Float));
    if own != coding(1.0, 0, element) {
        let steps = net.combine(Operation::Div, &x, &own.scale().into())?;
        let (steps, zero) =
            (net.unary(Unary::Round, &steps)?, i32::from(own.zero_point) - shift(element));
        x = net.combine(Operation::Add, &steps, &(zero as f32).into())?;
    }
    net.tensor(&x)
}

/// Makes tensors of codes plain numbers, unless they all have one coding.
pub fn unify(net: &mut Net<'_>, tensors: &mut [Tensor]) -> Outcome<()> {
    if matches!(tensors[0].kind, Kind::Codes { .. })
        && tensors.iter().any(|it| it.kind != tensors[0].kind)
    {
        for tensor in tensors {
            *tensor = tensor.with(numbers(net, tensor)?.node, Kind::of(tensor.kind.element())?);
        }
    }
    Ok(())
}

/// The scale and the zero point at inputs `at` and `at + 1`. If there are several, they lie along `axis`
/// of `x`.
fn parameters(
    call: &Call<'_, '_>,
    at: usize,
    (x, axis): (&Value<'_>, i64),
) -> Outcome<Quantization> {
    let scales = call.constant(at)?;
    require!(scales.element() == Type::F32 && scales.len() > 0, "its scale is no float");
    let zero_points = call.optional(at + 1).map(|_| call.constant(at + 1)).transpose()?;
    parameters_of(scales.floats(), zero_points, (x, axis))
}

pub fn parameters_of(
    mut scales: Vec<f32>,
    zero_points: Option<&Array<'_>>,
    (x, axis): (&Value<'_>, i64),
) -> Outcome<Quantization> {
    let Some(all) = zero_points.map_or(Some(vec![0]), Array::ints).filter(|it| !it.is_empty())
    else {
        decline!("its zero point is no integer")
    };
    let (mut zero_points, len) =
        (Vec::from_iter(all.iter().map(|&it| it as i32)), scales.len().max(all.len()));
    require!(scales.iter().all(|it| it.is_finite()), "its scale is not finite");
    if len == 1 {
        return Ok(Quantization { scales, zero_points, axis: None });
    }
    let axis = place(axis, x.rank()?)?;
    let fits = [scales.len(), all.len()].iter().all(|&it| it == 1 || it == len);
    require!(
        fits && x.sizes()?[axis].known() == Some(len as i64),
        "it has {len} scales or zero points"
    );
    scales.resize(len, scales[0]);
    zero_points.resize(len, zero_points[0]);
    Ok(Quantization { scales, zero_points, axis: Some(axis) })
}

/// The scales and the zero points as floats that broadcast to this rank.
fn spread<'a>(by: &Quantization, rank: usize) -> [Value<'a>; 2] {
    let shape = by
        .axis
        .map_or(Vec::new(), |axis| [vec![by.scales.len()], vec![1; rank - axis - 1]].concat());
    let zero_points = Vec::from_iter(by.zero_points.iter().map(|&it| it as f32));
    [&by.scales, &zero_points].map(|values| Array::new(Type::F32, &shape, values).into())
}

fn one_coding(by: &Quantization, element: Type) -> Option<CodeSpec> {
    let is_code = (0..=255).contains(&by.zero_points[0].saturating_add(shift(element)));
    (by.axis.is_none() && is_code && is_plain_scale(by.scales[0]))
        .then(|| coding(by.scales[0], by.zero_points[0], element))
}

pub fn dequantize<'a>(net: &mut Net<'a>, x: &Value<'a>, by: Quantization) -> Outcome<Value<'a>> {
    if let Value::Constant(array) = x {
        require!(
            array.element().is_code() || array.element() == Type::I32,
            "it takes {:?}",
            array.element()
        );
        let fits = |&it: &i32| {
            !array.stored.is_code() || (0..=255).contains(&it.saturating_add(shift(array.stored)))
        };
        require!(by.zero_points.iter().all(fits), "its zero point is no code");
        let mut array = array.clone();
        array.quantization = Some(by.into());
        return Ok(array.into());
    }
    let tensor = net.tensor(x)?;
    let Kind::Codes { element, coding: own } = tensor.kind else {
        decline!("it takes no 8-bit codes")
    };
    if let Some(wanted) = one_coding(&by, element) {
        let found =
            if wanted == own { Some(tensor.node) } else { net.recoded(tensor.node, element, &by)? };
        if let Some(node) = found {
            return Ok(tensor.with(net.rounded(node, wanted)?, Kind::Float).into());
        }
    }
    let (codes, [scales, zero_points]) = (numbers(net, &tensor)?, spread(&by, tensor.shape.len()));
    let steps = net.combine(Operation::Sub, &codes.into(), &zero_points)?;
    let floats = net.combine(Operation::Mul, &steps, &scales).and_then(|it| net.tensor(&it))?;
    // That changes no value, but tells a layer that it can take codes.
    let node =
        one_coding(&by, element).map_or(Ok(floats.node), |to| net.rounded(floats.node, to))?;
    Ok(floats.with(node, Kind::Float).into())
}

/// The floats of the input `at`, whose scale and zero point follow it.
fn dequantized<'a>(
    net: &mut Net<'a>,
    call: &Call<'_, 'a>,
    at: usize,
    axis: i64,
) -> Outcome<Value<'a>> {
    dequantize(net, call.input(at)?, parameters(call, at + 1, (call.input(at)?, axis))?)
}

/// The codes of `x`, by the scale and the zero point at inputs `at` and `at + 1`. With `fuses`, nothing
/// else needs `x`.
fn quantize<'a>(
    net: &mut Net<'a>,
    call: &Call<'_, 'a>,
    (x, fuses): (&Value<'a>, bool),
    (at, default): (usize, Type),
) -> Outcome<Value<'a>> {
    let element = call.optional(at + 1).and_then(Value::constant).map_or(default, Array::element);
    require!(element.is_code(), "it quantizes to {element:?}");
    let (tensor, by) = (net.float_tensor(x)?, parameters(call, at, (x, call.int("axis", 1)))?);
    let Some(to) = one_coding(&by, element) else {
        let ([scales, zero_points], to) =
            (spread(&by, tensor.shape.len()), coding(1.0, 0, element));
        let steps = net.combine(Operation::Div, x, &scales)?;
        let steps = net.unary(Unary::Round, &steps)?;
        let codes =
            net.combine(Operation::Add, &steps, &zero_points).and_then(|it| net.tensor(&it))?;
        return Ok(codes.with(net.rounded(codes.node, to)?, Kind::of(element)?).into());
    };
    let fused = if fuses { net.requantized(tensor.node, to)? } else { None };
    let node = fused.map_or_else(|| net.rounded(tensor.node, to), Ok)?;
    Ok(tensor.with(node, Kind::Codes { element, coding: to }).into())
}

/// The attributes that both conversions have. It gives the type of the result, if there is one.
fn plain_result(call: &Call<'_, '_>) -> Outcome<Option<Type>> {
    require!(call.int("block_size", 0) == 0, "it has a scale for each block");
    Ok(Some(call.int("output_dtype", 0)).filter(|&it| it != 0).map(Type::of))
}

pub fn quantize_linear<'a>(net: &mut Net<'a>, call: &Call<'_, 'a>) -> Outcome<Value<'a>> {
    let (element, _) = (plain_result(call)?.unwrap_or(Type::U8), call.attribute("saturate"));
    require!(matches!(call.int("precision", 0), 0 | 1), "it divides in another type");
    quantize(net, call, (call.input(0)?, call.is_sole_reader[0]), (1, element))
}

pub fn dequantize_linear<'a>(net: &mut Net<'a>, call: &Call<'_, 'a>) -> Outcome<Value<'a>> {
    require!(
        plain_result(call)?.is_none_or(|it| it == Type::F32),
        "it gives another type than float32"
    );
    dequantized(net, call, 0, call.int("axis", 1))
}

/// Quantizes the result of an operator of the form QOperator, whose input `like` has its type.
fn conclude<'a>(
    net: &mut Net<'a>,
    call: &Call<'_, 'a>,
    y: &Value<'a>,
    at: usize,
    like: usize,
) -> Outcome<Value<'a>> {
    let element = net.tensor(call.input(like)?)?.kind.element();
    require!(call.constant(at)?.len() == 1, "its result has several scales");
    quantize(net, call, (y, true), (at, element))
}

/// Requires that the inputs `at` are scalars or vectors.
pub fn require_vectors(call: &Call<'_, '_>, at: &[usize]) -> Outcome<()> {
    let is_vector = |it: &Array<'_>| it.shape.len() <= 1 || it.len() == 1;
    let fits = at.iter().filter_map(|&it| call.optional(it)?.constant()).all(is_vector);
    require!(fits, "its scales or zero points have several axes");
    Ok(())
}

pub fn matmul<'a>(net: &mut Net<'a>, call: &Call<'_, 'a>) -> Outcome<Value<'a>> {
    require_vectors(call, &[1, 2, 4, 5])?;
    let (a, b) = (dequantized(net, call, 0, -2)?, dequantized(net, call, 3, -1)?);
    let product = layers::matmul(net, &a, &b)?;
    conclude(net, call, &product, 6, 0)
}

pub fn gemm<'a>(net: &mut Net<'a>, call: &Call<'_, 'a>) -> Outcome<Value<'a>> {
    require!(call.constant(1)?.len() == 1, "its input has several scales");
    let b = dequantized(net, call, 3, (call.int("transB", 0) == 0).into())?;
    let a = dequantized(net, call, 0, 0)?;
    let mut y = layers::scaled_product(net, call, &a, &b)?;
    if let Some(bias) = call.optional(6) {
        let Some(sum) = layers::with_bias(net, &y, bias)? else {
            decline!("its bias is not that of an int8 layer")
        };
        y = sum;
    }
    if call.optional(7).is_some() { conclude(net, call, &y, 7, 0) } else { Ok(y) }
}

pub fn binary<'a>(
    net: &mut Net<'a>,
    call: &Call<'_, 'a>,
    operation: Operation,
) -> Outcome<Value<'a>> {
    let (a, b) = (dequantized(net, call, 0, 0)?, dequantized(net, call, 3, 0)?);
    let y = net.combine(operation, &a, &b)?;
    conclude(net, call, &y, 6, 0)
}

pub fn unary<'a>(net: &mut Net<'a>, call: &Call<'_, 'a>, operator: &str) -> Outcome<Value<'a>> {
    let x = dequantized(net, call, 0, 0)?;
    let y = call.delegate(net, operator, x)?;
    conclude(net, call, &y, 3, 0)
}

pub fn select<'a>(net: &mut Net<'a>, call: &Call<'_, 'a>) -> Outcome<Value<'a>> {
    let (yes, no) = (dequantized(net, call, 1, 0)?, dequantized(net, call, 4, 0)?);
    let y = arithmetic::select(net, call.input(0)?, [&yes, &no])?;
    conclude(net, call, &y, 7, 1)
}

pub fn concat<'a>(net: &mut Net<'a>, call: &Call<'_, 'a>) -> Outcome<Value<'a>> {
    let parts = (2..call.inputs.len()).step_by(3).map(|at| dequantized(net, call, at, 0));
    let parts = parts.collect::<Outcome<Vec<_>>>()?;
    let y = net.concat(&parts, call.int("axis", 0))?;
    conclude(net, call, &y, 0, 2)
}
