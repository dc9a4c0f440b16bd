//! Sums and their relatives, softmax, and normalization.

use super::Call;
use super::arithmetic::Operation::{Add, Mul, Sub};
use super::call::place;
use crate::onnx::{Array, Type};
use crate::translate::net::{Net, squeezed};
use crate::translate::value::{Kind, Tensor, Value};
use crate::translate::{Outcome, require};
use abft_model::plumbing::spec::{NormSpec, Op, Reduction};

impl Net<'_> {
    /// Reduces one axis, which stays with a size of 1.
    pub fn reduce(&mut self, function: Reduction, tensor: &Tensor, axis: usize) -> Outcome<Tensor> {
        let (x, own_axis) = self.along(tensor, axis)?;
        let (x, mean) = (self.floats(x)?, function == Reduction::Mean);
        let node = match *self.op(self.unshaped(x)) {
            // The rows of a bag need not be stored one by one.
            Op::Embedding { part, ids, from_end }
                if (mean || function == Reduction::Sum)
                    && self.shape(x)[own_axis + 1..].iter().product::<usize>()
                        == self.recipes[part].dim() =>
            {
                let (rows, outer) = (self.unshaped(x), self.shape(x)[..=own_axis].to_vec());
                let ids = self.reshape(ids, &outer)?;
                self.replace(
                    rows,
                    Op::PaddedBag { part, ids, weights: None, padding: None, mean, from_end },
                )?
            }
            _ => self.add(Op::Reduce { function, x, axis: own_axis })?,
        };
        let mut result = tensor.with(node, tensor.kind);
        result.shape[axis] = 1;
        Ok(result)
    }

    /// Reduces distinct `axes`, which stay with a size of 1.
    fn reduce_all(
        &mut self,
        function: Reduction,
        tensor: &Tensor,
        axes: &[usize],
    ) -> Outcome<Tensor> {
        axes.iter().rev().try_fold(tensor.clone(), |it, &axis| self.reduce(function, &it, axis))
    }
}

/// `tensor` without some axes of size 1, which are in order.
pub fn without(mut tensor: Tensor, axes: &[usize]) -> Tensor {
    for &axis in axes.iter().rev() {
        tensor.shape.remove(axis);
        tensor.batch = tensor.batch.moved(|own| own - usize::from(own > axis));
    }
    tensor
}

/// `axes` from the start, in order.
pub fn distinct(axes: &[i64], rank: usize) -> Outcome<Vec<usize>> {
    let mut all = axes.iter().map(|&it| place(it, rank)).collect::<Outcome<Vec<_>>>()?;
    all.sort_unstable();
    require!(all.is_sorted_by(|a, b| a < b), "its axes {axes:?} repeat");
    Ok(all)
}

pub fn reduce<'a>(
    net: &mut Net<'a>,
    call: &Call<'_, 'a>,
    function: Reduction,
) -> Outcome<Value<'a>> {
    let (tensor, skips) = (net.tensor(call.input(0)?)?, call.int("noop_with_empty_axes", 0) != 0);
    let is_exact = matches!(function, Reduction::Sum | Reduction::Max);
    let fits = tensor.kind == Kind::Float
        || is_exact && matches!(tensor.kind, Kind::Int { counts: true, .. });
    require!(fits, "it reduces {:?}", tensor.kind.element());
    let mut axes = distinct(&call.list("axes", 1)?.unwrap_or_default(), tensor.shape.len())?;
    if axes.is_empty() && !skips {
        axes.extend(0..tensor.shape.len());
    }
    require!(!axes.is_empty() || function != Reduction::Norm, "it has no axes");
    let result = net.reduce_all(function, &tensor, &axes)?;
    Ok(if call.int("keepdims", 1) != 0 { result } else { without(result, &axes) }.into())
}

pub fn softmax<'a>(net: &mut Net<'a>, call: &Call<'_, 'a>) -> Outcome<Value<'a>> {
    let (tensor, is_old) =
        (net.float_tensor(call.input(0)?)?, call.int("opset", call.node.version.into()) < 13);
    let axis = place(call.int("axis", if is_old { 1 } else { -1 }), tensor.shape.len())?;
    require!(!is_old || axis + 1 == tensor.shape.len(), "before opset 13 it spans several axes");
    let (x, axis) = net.along(&tensor, axis)?;
    Ok(tensor.with(net.add(Op::Softmax { x, axis })?, Kind::Float).into())
}

/// `LayerNormalization` if it `centres`, and else `RMSNormalization`.
pub fn norm<'a>(net: &mut Net<'a>, call: &Call<'_, 'a>, centres: bool) -> Outcome<Value<'a>> {
    let tensor = net.float_tensor(call.input(0)?)?;
    require!(Type::of(call.int("stash_type", 1)) == Type::F32, "it computes in another type");
    let first = place(call.int("axis", -1), tensor.shape.len())?;
    require!(tensor.batch.axis().is_none_or(|axis| axis < first), "it mixes requests");
    let (mut shape, _) = squeezed(&tensor.shape[..first], None);
    shape.push(tensor.shape[first..].iter().product());
    let (x, epsilon_bits) =
        (net.reshape(tensor.node, &shape)?, call.float("epsilon", 1e-5).to_bits());
    let node =
        net.add(Op::Norm(NormSpec { x, weight: None, bias: None, centres, epsilon_bits }))?;
    let scaled = net.combine(Mul, &tensor.with(node, Kind::Float).into(), call.input(1)?)?;
    call.optional(2).map_or(Ok(scaled.clone()), |bias| net.combine(Add, &scaled, bias))
}

pub fn batch_norm<'a>(net: &mut Net<'a>, call: &Call<'_, 'a>) -> Outcome<Value<'a>> {
    let (x, _) = (Value::from(net.float_tensor(call.input(0)?)?), call.attribute("momentum"));
    require!(call.int("training_mode", 0) == 0 && call.node.outputs.len() == 1, "it trains");
    let [scale, bias, mean, variance] =
        [call.constant(1)?, call.constant(2)?, call.constant(3)?, call.constant(4)?];
    let fits = |it: &&Array<'_>| it.element() == Type::F32 && it.len() == scale.len();
    require!(
        [scale, bias, mean, variance].iter().all(fits),
        "its statistics are not floats of one size"
    );
    let (epsilon, mut shape) = (call.float("epsilon", 1e-5), vec![1; x.rank()?.max(2) - 1]);
    shape[0] = scale.len();
    let factors =
        (0..scale.len()).map(|at| scale.float(at) / (variance.float(at) + epsilon).sqrt());
    let steps =
        [(Sub, mean, mean.floats()), (Mul, scale, factors.collect()), (Add, bias, bias.floats())];
    steps.into_iter().try_fold(x, |y, (operation, like, values)| {
        net.combine(operation, &y, &like.with_floats(&shape, &values).into())
    })
}
