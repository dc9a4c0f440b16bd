//! Arithmetic on shapes. It is carried out at once, with the batch size and the length as unknowns.

use super::Call;
use super::arithmetic::Operation;
use super::moves::{broadcaster, require_room};
use crate::onnx::{Array, Attribute, Size, Type};
use crate::translate::net::Net;
use crate::translate::value::{Batch, Bounds, Kind, Tensor, Value};
use crate::translate::{Outcome, decline, require};
use abft_model::Graph;
use abft_model::plumbing::broadcast;
use abft_model::plumbing::length::{terms, varies};
use abft_model::plumbing::spec::Op;
use std::cmp::Ordering;

fn size_of(factor: Option<i64>, rest: Option<i64>, [a, b]: [Size; 2]) -> Outcome<Size> {
    let (Some(factor), Some(rest)) = (factor, rest) else { decline!("its arithmetic overflows") };
    let source = if factor == 0 {
        0
    } else if a.factor != 0 {
        a.source
    } else {
        b.source
    };
    if a.has_length | b.has_length == 0 {
        return Ok(Size { factor, rest, source, has_length: 0 });
    }
    let is_large =
        |it: Size| [it.factor, it.rest].iter().any(|it| varies(it.unsigned_abs() as usize));
    let is_mistakable =
        |it: &Size| it.has_length == 0 && it.rest.unsigned_abs() > Graph::MAX_VALUES as u64;
    require!(![a, b].iter().any(is_mistakable), "it computes with the length and a large number");
    let size = Size { factor, rest, source, has_length: 0 };
    Ok(Size { has_length: is_large(size).into(), ..size })
}

/// `a / b`, if that leaves no remainder at any batch size and any length.
pub fn divide(a: Size, b: Size) -> Outcome<Size> {
    let exactly = |number: i64, by: i64| {
        // Whether `length + 1` is even says nothing of the true length.
        let times =
            if a.has_length > b.has_length { terms(number.unsigned_abs() as usize).0 } else { 0 };
        (number % by == 0 && times as i64 % by == 0).then_some(number / by)
    };
    let (factor, rest) = match (b.factor, b.rest) {
        (0, by @ 1..) => (exactly(a.factor, by), exactly(a.rest, by)),
        (by @ 1.., 0) if a.rest == 0 && a.factor != 0 => (Some(0), exactly(a.factor, by)),
        _ => (None, None),
    };
    require!(factor.and(rest).is_some(), "its result depends on the batch size or on the length");
    size_of(factor, rest, [a, b])
}

pub fn multiply(a: Size, b: Size) -> Outcome<Size> {
    let ((Some(by), _, it) | (_, Some(by), it)) =
        (a.for_a_request(), b.for_a_request(), if a.factor != 0 { a } else { b })
    else {
        decline!("it multiplies two batch sizes")
    };
    size_of(it.factor.checked_mul(by), a.rest.checked_mul(b.rest), [a, b])
}

fn apply(operation: Operation, a: Size, b: Size) -> Outcome<Size> {
    require!(
        a.factor == 0 || b.factor == 0 || a.source == b.source,
        "it computes with two batch sizes"
    );
    let difference = size_of(a.factor.checked_sub(b.factor), a.rest.checked_sub(b.rest), [a, b]);
    // How a compares with b, if that is the same for every batch size from 0 on, and every length.
    let order = match (a.ends(), b.ends(), &difference) {
        (Some(a), Some(b), _) => match [0, 1].map(|end| a[end].cmp(&b[end])) {
            [first, last] if first == last => Some(first),
            [Ordering::Equal, last] if matches!(operation, Operation::Max | Operation::Min) => {
                Some(last)
            }
            _ => None,
        },
        (.., Ok(it)) => {
            // A number that holds the length has its sign only if that is so at a length of 1.
            let keeps_sign = |number: i64| {
                let at_one = |size| Graph::size_at(size, 1);
                it.has_length == 0 || at_one(at_one(number.unsigned_abs() as usize)) > 0
            };
            let has_one_sign = it.factor.signum() == it.rest.signum();
            let is_sure = has_one_sign && keeps_sign(it.factor) && keeps_sign(it.rest)
                || it.known().is_some();
            is_sure.then(|| it.rest.cmp(&0))
        }
        _ => None,
    };
    match (operation, order, b.known()) {
        (Operation::Add, ..) => {
            size_of(a.factor.checked_add(b.factor), a.rest.checked_add(b.rest), [a, b])
        }
        (Operation::Sub, ..) => difference,
        (Operation::Mul | Operation::Mask, ..) => multiply(a, b),
        (Operation::Div, _, Some(by @ 1..)) if a.known().is_some() => Ok(Size::fixed(a.rest / by)),
        (Operation::Div, _, None)
            if a.has_length | b.has_length == 0
                && [a.rest, b.rest] == [0; 2]
                && a.factor != 0
                && b.factor > 0 =>
        {
            Ok(Size::fixed(a.factor / b.factor))
        }
        (Operation::Div, ..) => divide(a, b),
        (Operation::Remainder, _, Some(by @ 1..)) if a.has_length == 0 && a.factor % by == 0 => {
            Ok(Size::fixed(a.rest.rem_euclid(by)))
        }
        (Operation::Equal, Some(order), _) => Ok(Size::fixed(order.is_eq().into())),
        (Operation::Less, Some(order), _) => Ok(Size::fixed(order.is_lt().into())),
        (Operation::Max, Some(order), _) => Ok(if order.is_gt() { a } else { b }),
        (Operation::Min, Some(order), _) => Ok(if order.is_lt() { a } else { b }),
        _ => decline!("its result depends on the batch size or on the length"),
    }
}

/// The result, if both are constants of integers or booleans, or are one float each.
pub fn fold<'a>(operation: Operation, a: &Value<'a>, b: &Value<'a>) -> Outcome<Option<Value<'a>>> {
    let (Value::Constant(a), Value::Constant(b)) = (a, b) else { return Ok(None) };
    if [a, b].iter().all(|it| it.element() == Type::F32 && it.len() == 1) {
        let (x, y, shape) = (a.float(0), b.float(0), broadcast(&a.shape, &b.shape)?);
        let value = match operation {
            Operation::Mul => x * y,
            Operation::Div => x / y,
            _ => return Ok(None),
        };
        return Ok(Some(Array::new(Type::F32, &shape, &[value]).into()));
    }
    let (Some(left), Some(right), false) = (a.sizes(), b.sizes(), a.stored.is_code()) else {
        return Ok(None);
    };
    if let (Operation::Less, [zero], &[count]) = (operation, &left[..], &right[..])
        && zero.known() == Some(0)
        && count.factor != 0
    {
        return Ok(Some(Value::IsPositive(count)));
    }
    require!(!left.is_empty() && !right.is_empty(), "it has no values");
    let shape = broadcast(&a.shape, &b.shape)?;
    require_room(&shape)?;
    let (in_a, in_b) = (broadcaster(&a.shape, &shape), broadcaster(&b.shape, &shape));
    let each =
        (0..shape.iter().product()).map(|at| apply(operation, left[in_a(at)], right[in_b(at)]));
    let element =
        if matches!(operation, Operation::Equal | Operation::Less) { Type::Bool } else { a.stored };
    Ok(Some(Array::of_sizes(element, &shape, &each.collect::<Outcome<Vec<_>>>()?).into()))
}

pub fn shape<'a>(_: &mut Net<'a>, call: &Call<'_, 'a>) -> Outcome<Value<'a>> {
    let sizes = call.input(0)?.sizes()?;
    let rank = sizes.len() as i64;
    let [start, end] = [call.int("start", 0), call.int("end", rank)]
        .map(|it| if it < 0 { it + rank } else { it }.clamp(0, rank) as usize);
    let own = &sizes[start..end.max(start)];
    Ok(Array::of_sizes(Type::I64, &[own.len()], own).into())
}

fn product_of<'a>(sizes: Vec<Size>, shape: &[usize]) -> Outcome<Value<'a>> {
    Ok(Array::of_sizes(Type::I64, shape, &[sizes.into_iter().try_fold(Size::fixed(1), multiply)?])
        .into())
}

pub fn size<'a>(_: &mut Net<'a>, call: &Call<'_, 'a>) -> Outcome<Value<'a>> {
    product_of(call.input(0)?.sizes()?, &[])
}

pub fn product<'a>(_: &mut Net<'a>, call: &Call<'_, 'a>) -> Outcome<Value<'a>> {
    let skips = call.int("noop_with_empty_axes", 0) != 0
        && call.list("axes", 1)?.is_none_or(|it| it.is_empty());
    let _ = call.attribute("axes");
    require!(call.input(0)?.rank()? == 1 && !skips, "it multiplies something other than a shape");
    product_of(call.sizes(0)?, if call.int("keepdims", 1) != 0 { &[1] } else { &[] })
}

pub fn range<'a>(net: &mut Net<'a>, call: &Call<'_, 'a>) -> Outcome<Value<'a>> {
    let _ = call.attribute("stash_type");
    let all = [call.sizes(0)?, call.sizes(1)?, call.sizes(2)?].concat();
    let &[start, end, step] = &all[..] else { decline!("its inputs are no scalars") };
    match (start.known(), end.known(), step.known()) {
        (Some(0), None, Some(len @ 1..)) if (end.factor, end.rest) == (len, 0) => {
            Ok(Value::Bounds(Bounds {
                source: end.source,
                len: Some(len as usize),
                skipped: 0,
                end: None,
            }))
        }
        (Some(start), Some(end), Some(step)) if step != 0 => {
            let span = (i128::from(end) - i128::from(start)) * i128::from(step.signum());
            let count = (span.max(0) as u128).div_ceil(step.unsigned_abs().into()) as usize;
            require_room(&[count])?;
            let all =
                (0..count as i64).map(|at| Size::fixed(start.wrapping_add(at.wrapping_mul(step))));
            Ok(Array::of_sizes(call.constant(0)?.stored, &[count], &Vec::from_iter(all)).into())
        }
        (Some(0..), None, Some(1)) if end.factor == 0 => {
            let count = apply(Operation::Sub, end, start)?.rest.max(0) as usize;
            let (node, kind) =
                (net.add(Op::Positions { count })?, Kind::of(call.constant(0)?.stored)?);
            let positions = Tensor { node, shape: vec![count], batch: Batch::Shared, kind }.into();
            if start.rest == 0 {
                Ok(positions)
            } else {
                net.combine(Operation::Add, &positions, call.input(0)?)
            }
        }
        _ => decline!("it counts the requests"),
    }
}

pub fn constant_of_shape<'a>(net: &mut Net<'a>, call: &Call<'_, 'a>) -> Outcome<Value<'a>> {
    let value = match call.attribute("value") {
        Some(Attribute::Array(array)) if array.len() == 1 => array.gathered(&[], |_| 0),
        Some(_) => decline!("its value is no number"),
        None => Array::scalar(0.0),
    };
    net.expand(&value.into(), &call.sizes(0)?)
}
