//! Lookups in tables, and picks at constant indices.

use super::Call;
use super::call::place;
use super::shapes::reshaped;
use crate::onnx::{Array, Size};
use crate::translate::net::{Net, squeezed};
use crate::translate::value::{Kind, Tensor, Value};
use crate::translate::weights::{Recipe, Table};
use crate::translate::{Outcome, decline, require};
use abft_model::ops::EmbeddingBag;
use abft_model::plumbing::spec::Op;

fn look_up<'a>(net: &mut Net<'a>, rows: &Array<'a>, ids: &Tensor) -> Outcome<Tensor> {
    let (kind, count, most) = (Kind::of(rows.element())?, rows.shape[0], EmbeddingBag::MAX_ROWS);
    require!(
        matches!(kind, Kind::Float | Kind::Codes { .. }),
        "its table holds {:?}",
        rows.element()
    );
    require!((1..=most).contains(&count), "its table has {count} rows, outside 1..={most}");
    let part = net.part(Recipe::Table(Table { rows: rows.clone(), changes: Vec::new() }))?;
    let flat = net.reshape(ids.node, &squeezed(&ids.shape, None).0)?;
    let node = net.add(Op::Embedding { part, ids: flat, from_end: true })?;
    Ok(Tensor { node, shape: [&ids.shape, &rows.shape[1..]].concat(), batch: ids.batch, kind })
}

fn fixed(shape: &[usize]) -> Vec<Size> {
    shape.iter().map(|&size| Size::fixed(size as i64)).collect()
}

fn indices_of(call: &Call<'_, '_>) -> Outcome<(Vec<usize>, Vec<i64>)> {
    let array = call.constant(1)?;
    let Some(indices) = array.ints() else { decline!("its indices depend on the batch size") };
    Ok((array.shape.clone(), indices))
}

fn size_of(sizes: &[Size], axis: usize) -> Outcome<usize> {
    let Some(size) = sizes[axis].for_a_request() else { decline!("it mixes requests") };
    Ok(size as usize)
}

pub fn gather<'a>(net: &mut Net<'a>, call: &Call<'_, 'a>) -> Outcome<Value<'a>> {
    let (x, sizes) = (call.input(0)?, call.input(0)?.sizes()?);
    let axis = place(call.int("axis", 0), sizes.len())?;
    if let (Value::Constant(rows), Value::Tensor(ids), 0) = (x, call.input(1)?, axis) {
        return Ok(look_up(net, rows, ids)?.into());
    }
    let ((shape, indices), size) = (indices_of(call)?, size_of(&sizes, axis)?);
    let indices = indices.into_iter().map(|it| place(it, size)).collect::<Outcome<Vec<_>>>()?;
    reshaped(
        &net.take(x, axis, &indices)?,
        &[&sizes[..axis], &fixed(&shape), &sizes[axis + 1..]].concat(),
    )
}

pub fn gather_nd<'a>(net: &mut Net<'a>, call: &Call<'_, 'a>) -> Outcome<Value<'a>> {
    require!(call.int("batch_dims", 0) == 0, "it has batch_dims");
    let (x, sizes, (shape, indices)) = (call.input(0)?, call.input(0)?.sizes()?, indices_of(call)?);
    let Some((&depth, outer)) = shape.split_last().filter(|it| (1..=sizes.len()).contains(it.0))
    else {
        decline!("its indices have the shape {shape:?}")
    };
    let bounds = (0..depth).map(|axis| size_of(&sizes, axis)).collect::<Outcome<Vec<_>>>()?;
    require!(sizes[..depth].iter().all(|it| it.has_length == 0), "it picks from a sequence");
    let position = |index: &[i64]| {
        index.iter().zip(&bounds).try_fold(0, |sum, (&it, &size)| Ok(sum * size + place(it, size)?))
    };
    let positions = indices.chunks(depth).map(position).collect::<Outcome<Vec<_>>>()?;
    let flat = reshaped(x, &[&fixed(&[bounds.iter().product()]), &sizes[depth..]].concat())?;
    reshaped(&net.take(&flat, 0, &positions)?, &[&fixed(outer), &sizes[depth..]].concat())
}
