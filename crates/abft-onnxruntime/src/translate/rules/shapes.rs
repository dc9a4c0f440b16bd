//! Operators that change only the shape.

use super::Call;
use super::call::place;
use super::reductions::distinct;
use super::sizes::{divide, multiply};
use crate::onnx::{Array, Dim, Size};
use crate::translate::net::Net;
use crate::translate::value::{Batch, Tensor, Value};
use crate::translate::{Outcome, decline, require};
use abft_model::plumbing::length::varies;

/// The axis of a batch, and its source.
type Place = (usize, usize);

/// The shape of one request, and the place of the batch if one size has it.
pub fn split_batch(sizes: &[Size]) -> Outcome<(Vec<usize>, Option<Place>)> {
    let (mut shape, mut batch) = (Vec::new(), None);
    for (axis, size) in sizes.iter().enumerate() {
        let own = match (size.factor, size.rest) {
            (0, own @ 0..) => own,
            (own @ 1.., 0) if batch.replace((axis, size.source)).is_none() => own,
            _ => decline!("its shape has no row for each request"),
        };
        require!(size.has_length != 0 || !varies(own as usize), "its size {own} is too large");
        shape.push(own as usize);
    }
    let len = shape.iter().try_fold(1_i64, |len, &it| len.checked_mul(it.max(1) as i64));
    require!(len.is_some(), "its shape {shape:?} is too large");
    Ok((shape, batch))
}

/// The same values with these sizes.
pub fn reshaped<'a>(x: &Value<'a>, sizes: &[Size]) -> Outcome<Value<'a>> {
    let (shape, batch) = split_batch(sizes)?;
    let fits = |old: &[usize], had_batch: bool| {
        old.iter().product::<usize>() == shape.iter().product::<usize>()
            && had_batch == batch.is_some()
    };
    match x {
        Value::Constant(array) if fits(&array.shape, false) => {
            let mut array: Array<'_> = array.movable();
            array.shape = shape;
            Ok(array.into())
        }
        Value::Tensor(tensor) if fits(&tensor.shape, tensor.batch.axis().is_some()) => {
            let batch = match (tensor.batch, batch) {
                (Batch::Along { axis, before, source }, Some((new_axis, _))) => {
                    // As many values as before must lie outside the batch.
                    let outside = before * tensor.shape[..axis].iter().product::<usize>();
                    let outer: usize = shape[..new_axis].iter().product();
                    let before = outside / outer;
                    let is_whole =
                        outside.is_multiple_of(outer) && shape[new_axis].is_multiple_of(before);
                    require!(is_whole, "it mixes requests");
                    Batch::Along { axis: new_axis, before, source }
                }
                (other, _) => other,
            };
            Ok(Tensor { shape, batch, ..tensor.clone() }.into())
        }
        Value::Bounds(_) if x.sizes()? == sizes => Ok(x.clone()),
        _ => decline!("its input does not fill its shape request by request"),
    }
}

fn product(sizes: &[Size]) -> Outcome<Size> {
    sizes.iter().try_fold(Size::fixed(1), |all, &size| multiply(all, size))
}

pub fn reshape<'a>(net: &mut Net<'a>, call: &Call<'_, 'a>) -> Outcome<Value<'a>> {
    let (x, mut sizes, copies) = (call.input(0)?, call.sizes(1)?, call.int("allowzero", 0) == 0);
    let old = x.sizes()?;
    for (size, old) in sizes.iter_mut().zip(&old).filter(|it| copies && it.0.known() == Some(0)) {
        *size = *old;
    }
    if let Some(open) = sizes.iter().position(|it| it.known() == Some(-1)) {
        sizes[open] = Size::fixed(1);
        let (all, others) = (product(&old)?, product(&sizes)?);
        if others.factor != 0 {
            // If the two batches may differ, so may the size that is left open.
            let [own, other] = [all, others].map(|it| &net.sources[it.source].declared.dims[0]);
            let is_same =
                all.source == others.source || own == other && *own != Dim::Free(String::new());
            require!(is_same, "its shape has a size that is known only in a run");
        }
        let Ok(size) = divide(all, others) else {
            decline!("its input does not fill its shape request by request")
        };
        sizes[open] = size;
    }
    reshaped(x, &sizes)
}

pub fn flatten<'a>(_: &mut Net<'a>, call: &Call<'_, 'a>) -> Outcome<Value<'a>> {
    let (sizes, axis) = (call.input(0)?.sizes()?, call.int("axis", 1));
    let cut = if axis == sizes.len() as i64 { sizes.len() } else { place(axis, sizes.len())? };
    reshaped(call.input(0)?, &[product(&sizes[..cut])?, product(&sizes[cut..])?])
}

pub fn squeeze<'a>(_: &mut Net<'a>, call: &Call<'_, 'a>) -> Outcome<Value<'a>> {
    let mut sizes = call.input(0)?.sizes()?;
    match call.list("axes", 1)?.filter(|axes| !axes.is_empty()) {
        Some(axes) => {
            for axis in distinct(&axes, sizes.len())?.into_iter().rev() {
                require!(
                    sizes.remove(axis).known() == Some(1),
                    "its axis {axis} has several values"
                );
            }
        }
        None => {
            let may_be_one = sizes.iter().any(|it| it.factor == 1 || it.has_length != 0);
            require!(!may_be_one, "it has no axes, so its rank depends on a free size");
            sizes.retain(|it| it.known() != Some(1));
        }
    }
    reshaped(call.input(0)?, &sizes)
}

pub fn unsqueeze<'a>(_: &mut Net<'a>, call: &Call<'_, 'a>) -> Outcome<Value<'a>> {
    let (mut sizes, axes) = (call.input(0)?.sizes()?, call.list("axes", 1)?.unwrap_or_default());
    for axis in distinct(&axes, sizes.len() + axes.len())? {
        sizes.insert(axis, Size::fixed(1));
    }
    reshaped(call.input(0)?, &sizes)
}
