//! Arithmetic, comparisons and logic on two values that broadcast.

use super::{Call, dynamic, layers, sizes};
use crate::onnx::{Array, Type};
use crate::translate::net::Net;
use crate::translate::value::{Batch, Kind, Tensor, Value};
use crate::translate::{Outcome, decline, require};
use abft_model::IdOp;
use abft_model::plumbing::broadcast;
use abft_model::plumbing::spec::{Binary, Op};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Add,
    Sub,
    Mul,
    /// Of integers, it rounds toward 0.
    Div,
    Max,
    Min,
    Equal,
    Less,
    Prelu,
    /// a where b is true, and else 0.
    Mask,
    /// Of integers, with the sign of b.
    Remainder,
}

/// `tensor` with axes of size 1 before its own, up to this rank.
pub fn widened(tensor: &Tensor, rank: usize) -> Tensor {
    let more = rank - tensor.shape.len();
    let shape = [&vec![1; more][..], &tensor.shape].concat();
    Tensor { shape, batch: tensor.batch.moved(|axis| axis + more), ..tensor.clone() }
}

/// The shape and the batch of a result of two tensors of one rank. A size of 1 is broadcast, unless it
/// stands for the batch.
pub fn joint(shapes: [&[usize]; 2], batches: [Batch; 2]) -> Outcome<(Vec<usize>, Batch)> {
    let (shape, batch) = (broadcast(shapes[0], shapes[1])?, batches[0].joined(batches[1])?);
    if let Some(axis) = batch.axis() {
        let wanted = |own: Batch| if own == Batch::Shared { 1 } else { shape[axis] };
        require!((0..2).all(|it| shapes[it][axis] == wanted(batches[it])), "it mixes requests");
    }
    Ok((shape, batch))
}

impl<'a> Net<'a> {
    /// The nodes of two tensors in shapes that broadcast, and a tensor like their result.
    fn aligned(&mut self, a: &Tensor, b: &Tensor) -> Outcome<([usize; 2], Tensor)> {
        let rank = a.shape.len().max(b.shape.len());
        let (a, b) = (widened(a, rank), widened(b, rank));
        let (shape, batch) = joint([&a.shape, &b.shape], [a.batch, b.batch])?;
        let mut node = |it: &Tensor| {
            let sizes =
                it.shape.iter().zip(&shape).filter(|(_, joint)| **joint != 1).map(|it| *it.0);
            self.reshape(it.node, &Vec::from_iter(sizes.skip_while(|&size| size == 1)))
        };
        Ok(([node(&a)?, node(&b)?], Tensor { shape, batch, ..a }))
    }

    pub fn id(&mut self, value: i64) -> Outcome<usize> {
        self.add(Op::IdConstant { values: vec![value], shape: Vec::new() })
    }

    fn with_id(&mut self, function: IdOp, a: usize, b: i64) -> Outcome<usize> {
        let b = self.id(b)?;
        self.add(Op::CombineIds { function, a, b })
    }

    /// The same ids, as an i32 would hold them.
    pub fn narrowed(&mut self, ids: usize) -> Outcome<usize> {
        let raised = self.with_id(IdOp::Add, ids, 1 << 31)?;
        let low = self.with_id(IdOp::And, raised, u32::MAX.into())?;
        self.with_id(IdOp::Sub, low, 1 << 31)
    }

    /// Its ids, if it is a constant.
    fn known_ids(&self, node: usize) -> Option<&[i64]> {
        if let Op::IdConstant { values, .. } = self.op(self.unshaped(node)) {
            Some(values)
        } else {
            None
        }
    }

    fn on_ids(
        &mut self,
        operation: Operation,
        [mut a, b]: [usize; 2],
        element: Type,
    ) -> Outcome<usize> {
        if matches!(operation, Operation::Div | Operation::Remainder) {
            let is_positive = self.known_ids(b).is_some_and(|all| all.iter().all(|&it| it > 0));
            require!(is_positive, "it divides integers by something other than positive constants");
        }
        let function = match operation {
            Operation::Add => IdOp::Add,
            Operation::Sub => IdOp::Sub,
            Operation::Mul | Operation::Mask => IdOp::Mul,
            Operation::Max => IdOp::Maximum,
            Operation::Min => IdOp::Minimum,
            Operation::Equal => IdOp::Equal,
            Operation::Less => IdOp::Less,
            Operation::Remainder => IdOp::Remainder,
            Operation::Div => {
                // With b − 1 added, a negative number that is rounded down is rounded toward 0.
                let (sign, most) =
                    (self.with_id(IdOp::Less, a, 0)?, self.with_id(IdOp::Sub, b, 1)?);
                let lift = self.add(Op::CombineIds { function: IdOp::Mul, a: sign, b: most })?;
                a = self.add(Op::CombineIds { function: IdOp::Add, a, b: lift })?;
                IdOp::FloorDiv
            }
            Operation::Prelu => decline!("it takes integers"),
        };
        let node = self.add(Op::CombineIds { function, a, b })?;
        let can_overflow = matches!(operation, Operation::Add | Operation::Sub | Operation::Mul);
        if can_overflow && element == Type::I32 { self.narrowed(node) } else { Ok(node) }
    }

    fn on_floats(&mut self, operation: Operation, [a, b]: [usize; 2]) -> Outcome<usize> {
        let function = match operation {
            Operation::Add => Binary::Add,
            Operation::Sub => Binary::Sub,
            Operation::Mul => Binary::Mul,
            Operation::Div => Binary::Div,
            Operation::Max => Binary::Maximum,
            Operation::Min => Binary::Minimum,
            Operation::Equal => Binary::Equal,
            Operation::Less => Binary::Less,
            Operation::Prelu => Binary::Prelu,
            Operation::Mask => Binary::Mask,
            Operation::Remainder => decline!("it takes floats"),
        };
        let (a, b) = (self.floats(a)?, self.floats(b)?);
        let keeps_shape = broadcast(self.shape(a), self.shape(b))? == self.shape(a);
        if function == Binary::Mul && self.scalar(b) == Some(1.0) && keeps_shape {
            return Ok(a);
        }
        self.add(Op::Binary { function, a, b })
    }

    pub fn combine(
        &mut self,
        operation: Operation,
        a: &Value<'a>,
        b: &Value<'a>,
    ) -> Outcome<Value<'a>> {
        if let Some(known) = sizes::fold(operation, a, b)? {
            return Ok(known);
        }
        let (a, b) = (self.tensor(a)?, self.tensor(b)?);
        let ((nodes, result), compares) =
            (self.aligned(&a, &b)?, matches!(operation, Operation::Equal | Operation::Less));
        let (node, kind) = match (a.kind, b.kind) {
            (Kind::Codes { .. }, _) => decline!("it computes on 8-bit integers"),
            (Kind::Int { element, .. }, _) if nodes.iter().all(|&it| self.holds_ids(it)) => {
                (self.on_ids(operation, nodes, element)?, Kind::of(element)?)
            }
            (Kind::Bool, _) if nodes.iter().all(|&it| self.holds_ids(it)) => {
                (self.on_ids(operation, nodes, Type::Bool)?, Kind::Bool)
            }
            (Kind::Int { element, .. }, _) => {
                // One is a count that is held as floats, which are exact only up to 2^24.
                let is_small = |all: &[i64]| all.iter().all(|it| it.unsigned_abs() <= 1 << 24);
                let fits =
                    |&it: &usize| !self.holds_ids(it) || self.known_ids(it).is_some_and(is_small);
                let selects =
                    matches!(operation, Operation::Max | Operation::Min) && nodes.iter().all(fits);
                require!(compares || selects, "it computes on integers that come from floats");
                (self.on_floats(operation, nodes)?, Kind::Int { element, counts: true })
            }
            (kind, _) => (self.on_floats(operation, nodes)?, kind),
        };
        Ok(result.with(node, if compares { Kind::Bool } else { kind }).into())
    }
}

/// An operation on two or more inputs, from the first on.
pub fn chain<'a>(
    net: &mut Net<'a>,
    call: &Call<'_, 'a>,
    operation: Operation,
) -> Outcome<Value<'a>> {
    if let [Some(a), Some(b)] = &call.inputs[..] {
        for (at, a, b) in [(0, a, b), (1, b, a)] {
            let fused = match operation {
                Operation::Mul => dynamic::multiply(net, a, b)?,
                Operation::Add if call.is_sole_reader[at] => layers::with_bias(net, a, b)?,
                _ => None,
            };
            if let Some(value) = fused {
                return Ok(value);
            }
        }
    }
    (1..call.inputs.len())
        .try_fold(call.input(0)?.clone(), |a, at| net.combine(operation, &a, call.input(at)?))
}

pub fn mean<'a>(net: &mut Net<'a>, call: &Call<'_, 'a>) -> Outcome<Value<'a>> {
    let sum = chain(net, call, Operation::Add)?;
    net.combine(Operation::Div, &sum, &(call.inputs.len() as f32).into())
}

pub fn compare<'a>(
    net: &mut Net<'a>,
    call: &Call<'_, 'a>,
    (swaps, or_equal): (bool, bool),
) -> Outcome<Value<'a>> {
    let (a, b) = (call.input(usize::from(swaps))?, call.input(usize::from(!swaps))?);
    let less = net.combine(Operation::Less, a, b)?;
    if !or_equal {
        return Ok(less);
    }
    let equal = net.combine(Operation::Equal, a, b)?;
    net.combine(Operation::Max, &less, &equal)
}

pub fn remainder<'a>(net: &mut Net<'a>, call: &Call<'_, 'a>) -> Outcome<Value<'a>> {
    require!(call.int("fmod", 0) == 0, "it is the remainder of C's fmod");
    chain(net, call, Operation::Remainder)
}

pub fn negative<'a>(net: &mut Net<'a>, call: &Call<'_, 'a>) -> Outcome<Value<'a>> {
    let is_float = net.tensor(call.input(0)?)?.kind == Kind::Float;
    let factor = if is_float { Array::scalar(-1.0) } else { Array::new(Type::I64, &[], &[-1_i64]) };
    net.combine(Operation::Mul, call.input(0)?, &factor.into())
}

pub fn not<'a>(net: &mut Net<'a>, x: &Value<'a>) -> Outcome<Value<'a>> {
    let result = net.combine(Operation::Equal, x, &Array::new(Type::Bool, &[], &[0_u8]).into())?;
    // The opposite of the opposite of a comparison is that comparison.
    let is_equal = |node| match *net.op(net.unshaped(node)) {
        Op::Binary { function: Binary::Equal, a, b } => Some((a, b)),
        _ => None,
    };
    if let Value::Tensor(tensor) = x
        && let Some((inner, zero)) = is_equal(tensor.node)
        && net.scalar(zero) == Some(0.0)
        && is_equal(inner).is_some()
        && net.shape(net.unshaped(tensor.node)) == net.shape(inner)
    {
        return Ok(tensor.with(inner, Kind::Bool).into());
    }
    Ok(result)
}

pub fn is_nan<'a>(net: &mut Net<'a>, call: &Call<'_, 'a>) -> Outcome<Value<'a>> {
    let x = net.float_tensor(call.input(0)?)?.into();
    let is_number = net.combine(Operation::Equal, &x, &x)?;
    not(net, &is_number)
}

pub fn clip<'a>(net: &mut Net<'a>, call: &Call<'_, 'a>) -> Outcome<Value<'a>> {
    let mut x = call.input(0)?.clone();
    for (at, operation) in [(1, Operation::Max), (2, Operation::Min)] {
        if let Some(limit) = call.optional(at) {
            x = net.combine(operation, &x, limit)?;
        }
    }
    Ok(x)
}

/// The sum of each choice where it is chosen. So −0 may become +0.
pub fn select<'a>(
    net: &mut Net<'a>,
    condition: &Value<'a>,
    [yes, no]: [&Value<'a>; 2],
) -> Outcome<Value<'a>> {
    let opposite = not(net, condition)?;
    let is_zero = |it: &Value<'_>, other: &Value<'_>| {
        let is_plain =
            |it: &Array<'_>| it.element() == Type::F32 && it.len() == 1 && it.float(0) == 0.0;
        it.constant()
            .is_some_and(|it| is_plain(it) && other.rank().is_ok_and(|rank| rank >= it.shape.len()))
    };
    if is_zero(yes, no) {
        return net.combine(Operation::Mask, no, &opposite);
    }
    let yes = net.combine(Operation::Mask, yes, condition)?;
    let no = net.combine(Operation::Mask, no, &opposite)?;
    net.combine(Operation::Add, &yes, &no)
}
