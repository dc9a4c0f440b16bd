//! Operators that move values. On constants they are carried out at once.

use super::arithmetic::{joint, widened};
use super::call::place;
use super::shapes::{reshaped, split_batch};
use super::sizes::multiply;
use super::{Call, bags, quantized};
use crate::onnx::{Array, Quantization, Size, Type};
use crate::translate::net::{Net, squeezed};
use crate::translate::value::{Batch, Kind, Tensor, Value};
use crate::translate::{Outcome, decline, require};
use abft_model::Graph;
use abft_model::plumbing::length::varies;
use abft_model::plumbing::spec::Op;

fn strides(shape: &[usize]) -> Vec<usize> {
    (0..shape.len()).map(|axis| shape[axis + 1..].iter().product()).collect()
}

/// The sum of each index of `position` in `shape`, times its stride.
fn offset(mut position: usize, shape: &[usize], strides: &[usize]) -> usize {
    let mut sum = 0;
    for (size, stride) in shape.iter().zip(strides).rev() {
        (sum, position) = (sum + position % size * stride, position / size);
    }
    sum
}

/// Where broadcasting `from` to `to` finds the value at each position.
pub fn broadcaster(from: &[usize], to: &[usize]) -> impl Fn(usize) -> usize + use<> {
    let own =
        from.iter().zip(strides(from)).map(|(&size, stride)| if size == 1 { 0 } else { stride });
    let (strides, to) =
        (Vec::from_iter(std::iter::repeat_n(0, to.len() - from.len()).chain(own)), to.to_vec());
    move |position| offset(position, &to, &strides)
}

pub fn require_room(shape: &[usize]) -> Outcome<()> {
    let (len, most) =
        (shape.iter().fold(1_usize, |len, &it| len.saturating_mul(it)), Graph::MAX_VALUES);
    require!(len <= most, "it makes a constant of {len} values, above the limit of {most}");
    Ok(())
}

impl<'a> Net<'a> {
    /// Axis i of the result is axis `order[i]` of `x`.
    pub fn transpose(&mut self, x: &Value<'a>, order: &[usize]) -> Outcome<Value<'a>> {
        let new_place = |axis| order.iter().position(|&it| it == axis).unwrap_or(0);
        if let Value::Constant(array) = x {
            let pick = |all: &[usize]| Vec::from_iter(order.iter().map(|&axis| all[axis]));
            let (shape, strides) = (pick(&array.shape), pick(&strides(&array.shape)));
            let mut moved = array.gathered(&shape, |at| offset(at, &shape, &strides));
            let turned =
                |by: &Quantization| Quantization { axis: by.axis.map(new_place), ..by.clone() };
            moved.quantization = array.quantization.as_deref().map(|by| turned(by).into());
            return Ok(moved.into());
        }
        let tensor = self.tensor(x)?;
        let long = |&axis: &usize| tensor.shape[axis] != 1;
        let mut node = self.reshape(tensor.node, &squeezed(&tensor.shape, None).0)?;
        let mut now = Vec::from_iter((0..order.len()).filter(long));
        for (to, wanted) in order.iter().copied().filter(long).enumerate() {
            if let Some(from) = now.iter().position(|&it| it == wanted).filter(|&it| it != to) {
                now.swap(from, to);
                node = self.add(Op::Transpose { x: node, axes: [to, from] })?;
            }
        }
        let shape = order.iter().map(|&axis| tensor.shape[axis]).collect();
        Ok(Tensor { node, shape, batch: tensor.batch.moved(new_place), ..tensor }.into())
    }

    /// The places `indices` along an axis.
    pub fn take(&mut self, x: &Value<'a>, axis: usize, indices: &[usize]) -> Outcome<Value<'a>> {
        if let Value::Constant(array) = x {
            let (array, inner) = (array.movable(), strides(&array.shape)[axis]);
            let (mut shape, count) = (array.shape.clone(), indices.len());
            let size = std::mem::replace(&mut shape[axis], count);
            require_room(&shape)?;
            let source =
                |at| (at / inner / count * size + indices[at / inner % count]) * inner + at % inner;
            return Ok(array.gathered(&shape, source).into());
        }
        let mut tensor = self.tensor(x)?;
        let (node, own_axis) = self.along(&tensor, axis)?;
        (tensor.node, tensor.shape[axis]) = (self.pick(node, own_axis, indices)?, indices.len());
        Ok(tensor.into())
    }

    fn pick(&mut self, x: usize, axis: usize, indices: &[usize]) -> Outcome<usize> {
        let (start, count) = (indices.first().map_or(0, |&it| it), indices.len());
        if indices.iter().copied().eq(start..start + count) {
            let is_all = count == self.shape(x)[axis];
            return if is_all {
                Ok(x)
            } else {
                self.add(Op::Slice { x, axis, start, end: start + count })
            };
        }
        // Picking first leaves less to round, and lets the planner see the pairs of an interaction.
        if let Some((exact, coding)) = self.before_rounding(x) {
            let exact = self.reshape_like(exact, x)?;
            let picked = self.pick(exact, axis, indices)?;
            return self.rounded(picked, coding);
        }
        self.add(Op::Take { x, axis, indices: indices.to_vec() })
    }

    pub fn expand(&mut self, x: &Value<'a>, sizes: &[Size]) -> Outcome<Value<'a>> {
        let rank = x.rank()?.max(sizes.len());
        let (wanted, batch) =
            split_batch(&[&vec![Size::fixed(1); rank - sizes.len()], sizes].concat())?;
        if let (Value::Constant(array), None, false) =
            (x, batch, wanted.iter().any(|&it| varies(it)))
        {
            let shape = abft_model::plumbing::broadcast(&array.shape, &wanted)?;
            require!(!array.shape.contains(&0) && !wanted.contains(&0), "it has no values");
            require_room(&shape)?;
            return Ok(array.movable().gathered(&shape, broadcaster(&array.shape, &shape)).into());
        }
        let tensor = widened(&self.tensor(x)?, rank);
        let batch = match batch {
            Some((axis, _)) if tensor.batch.axis() == Some(axis) => tensor.batch,
            Some((axis, source)) => Batch::Along { axis, before: 1, source },
            None => Batch::Shared,
        };
        let (shape, batch) = joint([&tensor.shape, &wanted], [tensor.batch, batch])?;
        let own = tensor.shape.iter().zip(&shape).filter(|it| *it.1 != 1).map(|it| *it.0);
        let mut node = self.reshape(tensor.node, &Vec::from_iter(own))?;
        if shape != tensor.shape {
            node = self.add(Op::Expand { x: node, shape: squeezed(&shape, None).0 })?;
        }
        Ok(Tensor { node, shape, batch, ..tensor }.into())
    }

    pub fn concat(&mut self, parts: &[Value<'a>], axis: i64) -> Outcome<Value<'a>> {
        if let Some(bounds) = bags::closed(self, parts) {
            return Ok(bounds);
        }
        let Some(first) = parts.first() else { decline!("it has no inputs") };
        let (rank, mut shapes) = (first.rank()?, Vec::new());
        let axis = place(axis, rank)?;
        for part in parts {
            let (mut shape, batch) = split_batch(&part.sizes()?)?;
            require!(shape.len() == rank, "its inputs differ in rank");
            shape[axis] = 1;
            shapes.push((shape, batch.map(|it| it.0)));
        }
        require!(
            shapes.iter().all(|it| *it == shapes[0]),
            "its inputs differ in more than its axis"
        );
        if let Some(arrays) = parts.iter().map(Value::constant).collect::<Option<Vec<_>>>() {
            return Ok(join_constants(&arrays, axis)?.into());
        }
        let has_values = |it: &&Value<'_>| it.constant().is_none_or(|array| array.len() > 0);
        let mut tensors = parts
            .iter()
            .filter(has_values)
            .map(|it| self.tensor(it))
            .collect::<Outcome<Vec<_>>>()?;
        quantized::unify(self, &mut tensors)?;
        let (mut result, mut nodes, mut own_axis) = (tensors[0].clone(), Vec::new(), 0);
        let all_ids = tensors.iter().all(|it| self.holds_ids(it.node));
        result.shape[axis] = 0;
        for tensor in &tensors {
            let node;
            (node, own_axis) = self.along(tensor, axis)?;
            let is_small = !matches!(tensor.kind, Kind::Int { counts: false, .. });
            require!(all_ids || is_small, "it joins ids with integers that come from floats");
            nodes.push(if all_ids { node } else { self.floats(node)? });
            result.shape[axis] += tensor.shape[axis];
            result.batch = result.batch.joined(tensor.batch)?;
            result.kind = if is_small { result.kind } else { tensor.kind };
        }
        result.node = self.add(Op::Concat { parts: nodes, axis: own_axis })?;
        Ok(result.into())
    }
}

fn join_constants<'a>(arrays: &[&Array<'a>], axis: usize) -> Outcome<Array<'a>> {
    let (first, mut shape) = (arrays[0], arrays[0].shape.clone());
    shape[axis] = arrays.iter().map(|it| it.shape[axis]).sum();
    require_room(&shape)?;
    let rows = shape[..axis].iter().product::<usize>();
    let places = (0..rows).flat_map(|row| {
        arrays.iter().flat_map(move |&it| {
            (row * it.len() / rows..(row + 1) * it.len() / rows).map(move |at| (it, at))
        })
    });
    match first.element() {
        Type::F32 => {
            Ok(first.with_floats(&shape, &Vec::from_iter(places.map(|(it, at)| it.float(at)))))
        }
        element @ (Type::I32 | Type::I64 | Type::Size | Type::Bool) => {
            let sizes =
                Vec::from_iter(places.map(|(it, at)| it.size(at).unwrap_or(Size::fixed(0))));
            Ok(Array::of_sizes(element, &shape, &sizes))
        }
        other => decline!("it joins constants of {other:?}"),
    }
}

pub fn transpose<'a>(net: &mut Net<'a>, call: &Call<'_, 'a>) -> Outcome<Value<'a>> {
    let rank = call.input(0)?.rank()?;
    let order = match call.ints("perm") {
        Some(order) => order.iter().map(|&it| it as usize).collect(),
        None => Vec::from_iter((0..rank).rev()),
    };
    require!(
        order.len() == rank && (0..rank).all(|it| order.contains(&it)),
        "its axes are {order:?}"
    );
    net.transpose(call.input(0)?, &order)
}

pub fn concat<'a>(net: &mut Net<'a>, call: &Call<'_, 'a>) -> Outcome<Value<'a>> {
    net.concat(&Vec::from_iter(call.inputs.iter().flatten().cloned()), call.int("axis", 0))
}

pub fn slice<'a>(net: &mut Net<'a>, call: &Call<'_, 'a>) -> Outcome<Value<'a>> {
    let (mut x, starts, ends) = (call.input(0)?.clone(), call.sizes(1)?, call.sizes(2)?);
    let axes = call.list("axes", 3)?.unwrap_or_else(|| (0..starts.len() as i64).collect());
    let steps = call.list("steps", 4)?.unwrap_or_else(|| vec![1; starts.len()]);
    let fits = [ends.len(), axes.len(), steps.len()] == [starts.len(); 3] && !steps.contains(&0);
    require!(fits, "its starts, ends, axes and steps do not go together");
    for (((start, end), axis), step) in starts.into_iter().zip(ends).zip(axes).zip(steps) {
        let axis = place(axis, x.rank()?)?;
        let size = x.sizes()?[axis];
        let is_open =
            step == 1 && (end == size || end.known().is_some_and(|it| it >= i32::MAX.into()));
        x = match (size.known(), start.known(), end.known()) {
            (None, Some(0), _) if is_open => continue,
            (None, Some(1), _) if is_open && let Some(ends) = bags::after_first(net, &x) => ends,
            (Some(size), Some(start), Some(end)) => {
                let from_start = |it: i64| if it < 0 { it.saturating_add(size) } else { it };
                let (start, end) = (from_start(start), from_start(end));
                let stride = step.unsigned_abs() as usize;
                let indices = if step > 0 {
                    Vec::from_iter((start.clamp(0, size)..end.clamp(0, size)).step_by(stride))
                } else {
                    let [start, end] = [start.max(0), end.max(-1)].map(|it| it.min(size - 1));
                    Vec::from_iter((end + 1..=start).rev().step_by(stride))
                };
                net.take(&x, axis, &Vec::from_iter(indices.into_iter().map(|it| it as usize)))?
            }
            _ if step == 1 && [size, start, end].iter().all(|it| it.factor == 0) => {
                slice_sequence(net, &x, axis, [start, if is_open { size } else { end }, size])?
            }
            _ => decline!("it slices the batch, or a sequence in steps"),
        };
    }
    Ok(x)
}

/// A slice whose ends or whose axis depend on the length. ONNX would cut one that is out of range or
/// empty, and a graph cannot. If the axis is fixed, as in a table of positions, it sets the greatest length.
fn slice_sequence<'a>(
    net: &mut Net<'a>,
    x: &Value<'a>,
    axis: usize,
    [start, end, size]: [Size; 3],
) -> Outcome<Value<'a>> {
    let from_start = |it: Size| match it.known() {
        Some(..0) => Size { rest: size.rest.saturating_add(it.rest), ..size },
        _ => it,
    };
    let ends = [from_start(start), from_start(end), size];
    let [Some(first), Some(last), Some(most)] = ends.map(|it| it.ends()) else {
        decline!("what it slices depends on the length")
    };
    let is_inside = |at: usize| {
        (0..last[at]).contains(&first[at]) && (size.has_length == 0 || last[at] <= most[at])
    };
    require!(
        is_inside(0) && is_inside(1) && ends[1].rest > 0,
        "what it slices depends on the length"
    );
    let (mut tensor, [start, end]) = (net.tensor(x)?, [0, 1].map(|at| ends[at].rest as usize));
    let (x, own_axis) = net.along(&tensor, axis)?;
    tensor.node = net.add(Op::Slice { x, axis: own_axis, start, end })?;
    tensor.shape[axis] = end - start;
    Ok(tensor.into())
}

pub fn tile<'a>(net: &mut Net<'a>, call: &Call<'_, 'a>) -> Outcome<Value<'a>> {
    let (mut x, counts) = (call.input(0)?.clone(), call.sizes(1)?);
    require!(counts.len() == x.rank()?, "it has {} counts for another rank", counts.len());
    for (axis, count) in counts.into_iter().enumerate().filter(|it| it.1.known() != Some(1)) {
        let mut sizes = x.sizes()?;
        sizes.insert(axis, Size::fixed(1));
        x = reshaped(&x, &sizes)?;
        sizes[axis] = count;
        x = net.expand(&x, &sizes)?;
        sizes[axis] = multiply(sizes.remove(axis), sizes[axis])?;
        x = reshaped(&x, &sizes)?;
    }
    Ok(x)
}

pub fn split<'a>(net: &mut Net<'a>, call: &Call<'_, 'a>) -> Outcome<Vec<Value<'a>>> {
    let (x, count, _) = (call.input(0)?, call.node.outputs.len(), call.attribute("num_outputs"));
    let axis = place(call.int("axis", 0), x.rank()?)?;
    let Some(size) = x.sizes()?[axis].known() else {
        decline!("it splits the batch or a sequence")
    };
    let even = (size as usize).div_ceil(count) as i64;
    let equal = || (0..count as i64).map(|at| even.min(size - at * even)).collect();
    let lens = call.list("split", 1)?.unwrap_or_else(equal);
    let fits = lens.iter().all(|it| (0..=size).contains(it)) && lens.iter().sum::<i64>() == size;
    require!(fits && lens.len() == count, "it splits {size} into {lens:?}");
    let mut places = 0..size as usize;
    lens.iter()
        .map(|&len| net.take(x, axis, &Vec::from_iter(places.by_ref().take(len as usize))))
        .collect()
}
