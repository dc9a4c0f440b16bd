//! ONNX's `Attention`, and the triangles that causal masks are made of. Attention that is written out
//! needs no rule: `abft-model` recognizes it.

use super::Call;
use super::arithmetic::{Operation, joint, select, widened};
use super::shapes::reshaped;
use super::sizes::{divide, multiply};
use crate::onnx::{Array, Size, Type};
use crate::translate::net::Net;
use crate::translate::value::{Batch, Kind, Tensor, Value};
use crate::translate::{Outcome, decline, require};
use abft_model::plumbing::spec::{AttentionSpec, Op, Zeros};

/// An input as `[batch, heads, tokens, depth]`. One of three axes has its `heads` side by side.
fn by_head<'a>(net: &mut Net<'a>, x: &Value<'a>, heads: i64) -> Outcome<Value<'a>> {
    match x.sizes()?[..] {
        [_, _, _, _] => Ok(x.clone()),
        [batch, tokens, width] => {
            let (heads, depth) = (Size::fixed(heads), divide(width, Size::fixed(heads))?);
            net.transpose(&reshaped(x, &[batch, tokens, heads, depth])?, &[0, 2, 1, 3])
        }
        _ => decline!("its inputs have neither three axes nor four"),
    }
}

/// A tensor of four axes, with its heads in `groups` that each share their keys. A graph has two axes
/// of heads, so the first of the result holds the groups of all rows that a request has of the batch.
fn grouped(net: &mut Net<'_>, x: &Tensor, [rows, groups]: [usize; 2]) -> Outcome<usize> {
    let &[own_rows, heads, tokens, width] = &x.shape[..] else {
        decline!("its mask has over four axes")
    };
    require!(x.batch.axis().is_none_or(|axis| axis == 0), "it mixes requests");
    let own_groups = heads.min(groups);
    require!(heads.is_multiple_of(own_groups), "its {heads} heads are not {groups} groups");
    let mut node = x.node;
    let mut outer = own_rows * own_groups;
    if outer != 1 && outer != rows * groups {
        let (rest, x) = (heads / own_groups * tokens, node);
        let x = net.reshape(x, &[own_rows, own_groups, rest, width])?;
        (node, outer) =
            (net.add(Op::Expand { x, shape: vec![rows, groups, rest, width] })?, rows * groups);
    }
    net.reshape(node, &[outer, heads / own_groups, tokens, width])
}

pub fn attention<'a>(net: &mut Net<'a>, call: &Call<'_, 'a>) -> Outcome<Value<'a>> {
    let has_cache = (4..call.inputs.len()).any(|at| call.optional(at).is_some());
    require!(!has_cache, "it has a cache of keys, and abft does not generate text");
    require!(call.node.outputs[1..].iter().all(String::is_empty), "it gives more than its result");
    require!(call.float("softcap", 0.0) == 0.0, "it has a softcap");
    let _ = call.attribute("qk_matmul_output_mode");
    let is_unbounded =
        ["left_window_size", "right_window_size"].map(|it| call.int(it, -1)) == [-1; 2];
    require!(is_unbounded, "it has a sliding window");
    require!(
        Type::of(call.int("softmax_precision", 1)) == Type::F32,
        "it computes in another type"
    );

    let mut operand = |at, heads| {
        by_head(net, call.input(at)?, call.int(heads, 0)).and_then(|it| net.float_tensor(&it))
    };
    let (q, k, v) =
        (operand(0, "q_num_heads")?, operand(1, "kv_num_heads")?, operand(2, "kv_num_heads")?);
    let mask = match call.optional(3).map(|it| net.tensor(it)).transpose()? {
        Some(mask) if mask.kind == Kind::Bool => {
            let bias = select(net, &mask.into(), [&0.0.into(), &f32::NEG_INFINITY.into()])?;
            Some(net.tensor(&bias)?)
        }
        Some(mask) => Some(net.float_tensor(&mask.into())?),
        None => None,
    };
    let mask = mask.map(|it| widened(&it, it.shape.len().max(4)));
    // ONNX would pad a shorter mask, where a graph broadcasts it.
    require!(
        mask.as_ref().is_none_or(|it| it.shape.last() == Some(&k.shape[2])),
        "its mask is shorter than its keys"
    );
    let (mut rows, mut batch) = (vec![q.shape[0]], q.batch);
    for other in [&k, &v].into_iter().chain(&mask) {
        (rows, batch) = joint([&rows, &other.shape[..1]], [batch, other.batch])?;
    }
    let (outer, default) = ([rows[0], k.shape[1]], 1.0 / (q.shape[3] as f32).sqrt());
    let attention = AttentionSpec {
        q: grouped(net, &q, outer)?,
        k: grouped(net, &k, outer)?,
        v: grouped(net, &v, outer)?,
        bias: mask.map(|it| grouped(net, &it, outer)).transpose()?,
        keep: None,
        scale_bits: call.float("scale", default).to_bits(),
        causal: call.int("is_causal", 0) != 0,
        zeros: Zeros::IfMasked,
    };
    let shape = vec![rows[0], q.shape[1], q.shape[2], v.shape[3]];
    let node = net.add(Op::Attention(attention))?;
    let y =
        Value::from(Tensor { node: net.reshape(node, &shape)?, shape, batch, kind: Kind::Float });
    if call.input(0)?.rank()? == 4 {
        return Ok(y);
    }
    let y = net.transpose(&y, &[0, 2, 1, 3])?;
    let sizes = y.sizes()?;
    reshaped(&y, &[sizes[0], sizes[1], multiply(sizes[2], sizes[3])?])
}

/// `Trilu`.
pub fn triangle<'a>(net: &mut Net<'a>, call: &Call<'_, 'a>) -> Outcome<Value<'a>> {
    let (x, is_upper) = (net.tensor(call.input(0)?)?, call.int("upper", 1) != 0);
    let Some(&[rows, columns]) = x.shape.last_chunk() else { decline!("it has no matrices") };
    x.require_own_axis(x.shape.len() - 1).and(x.require_own_axis(x.shape.len() - 2))?;
    let mut places = |count, shape| {
        let (node, kind) = (net.add(Op::Positions { count })?, Kind::of(Type::I64)?);
        Outcome::Ok(Value::from(Tensor { node, shape, batch: Batch::Shared, kind }))
    };
    let (row, column) = (places(rows, vec![rows, 1])?, places(columns, vec![columns])?);
    let shift = call.list("k", 1)?.and_then(|it| it.first().copied()).unwrap_or(0);
    let shift = shift.clamp(-1 << 25, 1 << 25) + if is_upper { -1 } else { 1 };
    let edge = net.combine(Operation::Add, &row, &Array::new(Type::I64, &[], &[shift]).into())?;
    let (low, high) = if is_upper { (&edge, &column) } else { (&column, &edge) };
    let is_kept = net.combine(Operation::Less, low, high)?;
    net.combine(Operation::Mask, &x.into(), &is_kept)
}
