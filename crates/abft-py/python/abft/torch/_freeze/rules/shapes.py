"""Operators that make tensors, or only move their values."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..draft import MAX_RANK, Refused
from ..values import (
    MIXES,
    Counting,
    Jagged,
    Place,
    Symbol,
    Value,
    along,
    bound_of,
    context,
    for_one_request,
    holding,
    in_few_axes,
    node_of,
    resized,
    squeezed,
    without_values,
)
from .registry import rule

JAGGED = "jagged ids, their weights and their offsets can only be passed to a bag"


@rule("alias clone contiguous detach lift_fresh_copy resolve_conj resolve_neg", jagged=True)
def _same(x: Tensor, *_: Any, **__: Any) -> Tensor:
    return x


@rule("sym_size", jagged=True)
def _size(x: Tensor, dim: int) -> int:
    if isinstance(x, Jagged) and x.role in ("ids", "weights"):
        raise Refused("it computes with the number of jagged ids")
    return x.shape[dim]


@rule("view _unsafe_view reshape", jagged=True)
def _view(x: Any, sizes: Sequence[int]) -> Tensor:
    if isinstance(sizes, torch.dtype):
        raise Refused("it reads the bits of one type as another")
    shape = [x.numel() // -math.prod(sizes) if size == -1 else size for size in sizes]
    if not isinstance(x, Value):
        if shape == list(x.shape):
            return x  # type: ignore[no-any-return]
        if isinstance(x, Counting) and squeezed(shape) == squeezed(x.shape):
            return Counting(shape, x.dtype, step=x.step)  # type: ignore[no-any-return]
        raise Refused(JAGGED)
    if shape[: x.place.axis + 1] == list(x.shape[: x.place.axis + 1]):
        return x.moved(x.node, (*x.own[: x.place.axis + 1], *shape[x.place.axis + 1 :]), x.place)
    batch, blocks = context().batch, math.prod(x.own[: x.place.axis]) * x.place.before
    outers = enumerate(math.prod(shape[:axis]) for axis in range(len(shape)))
    places = [Place(axis, blocks // outer) for axis, outer in outers if blocks % outer == 0]
    if not (places := [it for it in places if shape[it.axis] % (batch * it.before) == 0]):
        raise Refused(MIXES)
    place = min(places, key=lambda it: it.before)
    return x.moved(x.node, resized(shape, place.axis, shape[place.axis] // batch), place)


@rule("unsqueeze", jagged=True)
def _unsqueeze(x: Any, dim: int) -> Tensor:
    dim %= x.ndim + 1
    if not isinstance(x, Value):
        return _view(x, [*x.shape[:dim], 1, *x.shape[dim:]])
    place = x.place._replace(axis=x.place.axis + (dim <= x.place.axis))
    return x.moved(x.node, (*x.own[:dim], 1, *x.own[dim:]), place)


@rule("squeeze")
def _squeeze(x: Value, dims: int | Sequence[int] | None = None) -> Value:
    dims = range(x.ndim) if dims is None else [dims] if isinstance(dims, int) else dims
    gone = {it % x.ndim for it in dims if x.shape[it] == 1}
    if x.place.axis in gone:
        raise Refused("it drops the axis of the program's one request: export it with several")
    place = x.place._replace(axis=x.place.axis - sum(it < x.place.axis for it in gone))
    return x.moved(x.node, [size for at, size in enumerate(x.own) if at not in gone], place)


@rule("permute")
def _permute(x: Value, dims: Sequence[int]) -> Value:
    dims, draft, node = [it % x.ndim for it in dims], context().draft, x.node
    long = [it for it in dims if x.own[it] > 1]
    # Each axis of the node, as the dims that it holds, in the order of the result.
    axes, rank = list[list[int]](), {dim: at for at, dim in enumerate(sorted(long))}
    for dim in long:
        if len(long) > MAX_RANK and axes and rank[axes[-1][-1]] + 1 == rank[dim]:
            axes[-1].append(dim)
        else:
            axes.append([dim])
    now = sorted(axes)
    for at, wanted in enumerate(axes):
        if (other := now.index(wanted)) != at:
            sizes = [math.prod(x.own[dim] for dim in axis) for axis in now]
            source = draft.reshape(node, tuple(sizes))
            now[at], now[other] = now[other], now[at]
            sizes[at], sizes[other] = sizes[other], sizes[at]
            node = draft.node("transpose", tuple(sizes), node.holds, x=source, axes=[at, other])
    place = x.place._replace(axis=dims.index(x.place.axis))
    return x.moved(node, [x.own[it] for it in dims], place)


@rule("transpose t")
def _transpose(x: Value, first: int = 0, second: int = -1) -> Value:
    dims = list(range(x.ndim))
    dims[first], dims[second] = dims[second], dims[first]
    return _permute(x, dims)


def for_each_request(constant: Tensor, own: Sequence[int], place: Place) -> Value:
    """A constant as a value, which has the shape ``own`` at a batch of one."""
    node = node_of(constant, "floats" if constant.is_floating_point() else "ids")
    bound = math.inf if constant.is_floating_point() else bound_of(constant)
    return Value.of(node, own, place, constant.dtype, bound=bound)


@rule("expand")
def _expand(x: Any, sizes: Sequence[int], **_: Any) -> Tensor:
    now = context()
    while x.ndim < len(sizes):
        x = x.unsqueeze(0)
    shape = [old if new == -1 else new for old, new in zip(x.shape, sizes, strict=True)]
    grown = [at for at, size in enumerate(shape) if size != x.shape[at] and now.is_size(size)]
    if 0 in shape:
        return without_values(shape, x.dtype)
    if not isinstance(x, Value):
        if len(grown) != 1 or shape[grown[0]] % now.batch:
            raise Refused(MIXES)
        x, grown = for_each_request(x, x.shape, Place(grown[0])), []
    elif shape[x.place.axis] != x.shape[x.place.axis]:
        raise Refused(MIXES)
    if grown:
        raise Refused(MIXES)
    own, node = resized(shape, x.place.axis, shape[x.place.axis] // now.batch), x.node
    if own != x.own:
        narrow, wide = in_few_axes([x.own, own])
        node = now.draft.node(
            "expand", wide, node.holds, x=now.draft.reshape(node, narrow), shape=wide
        )
    return x.moved(node, own, x.place)  # type: ignore[no-any-return]


@rule("repeat")
def _repeat(x: Tensor, counts: Sequence[int]) -> Tensor:
    while x.ndim < len(counts):
        x = x.unsqueeze(0)
    for dim, count in enumerate(counts):
        x = x if count == 1 else _copies(x, dim, dim, count)
    return x


@rule("repeat_interleave.self_int")
def _repeat_each(x: Tensor, count: int, dim: int | None, **_: Any) -> Tensor:
    x, dim = (x.flatten(), 0) if dim is None else (x, dim % x.ndim)
    return _copies(x, dim, dim + 1, count)


def _copies(x: Tensor, dim: int, new: int, count: int) -> Tensor:
    """Expands ``x`` along a ``new`` axis next to ``dim``, and joins the two."""
    return x.unsqueeze(new).expand(*x.shape[:new], count, *x.shape[new:]).flatten(dim, dim + 1)


def _blocks(x: Value) -> tuple[int, ...]:
    """Its own shape, with the blocks of its batch axis as an axis of their own."""
    axis, before = x.place
    return resized(x.own, axis, before, x.own[axis] // before)


@rule("slice", jagged=True)
def _slice(x: Any, dim: int, start: int | None, end: int | None, step: int) -> Tensor:
    dim, now = dim % x.ndim, context()
    start, end, _ = slice(start, end).indices(x.shape[dim])
    if (start, end, step) == (0, x.shape[dim], 1):
        return x  # type: ignore[no-any-return]
    if not isinstance(x, Value):
        if (start, end, step, x.ndim) != (0, len(x) - 1, 1, 1) or getattr(x, "role", "") in (
            "ids",
            "weights",
            "starts",
        ):
            raise Refused(JAGGED)
        return type(x)([end], x.dtype, **vars(x))  # type: ignore[no-any-return]
    if end <= start:
        return without_values(resized(x.shape, dim, 0), x.dtype)
    own, place, unit = x.own, x.place, 1
    if dim == place.axis:
        own, block = _blocks(x), x.shape[dim] // place.before
        if start % block or end % block or step > 1:
            raise Refused(MIXES)
        start, end, unit = start // block, end // block, own[dim + 1]
        place = Place(dim, end - start)
    (node, axis), places = along(x.node, own, dim), list(range(start, end, step))
    how: Any = {"indices": places} if step > 1 else {"start": start, "end": end}
    shape, op = resized(node.shape, axis, len(places)), "take" if step > 1 else "slice"
    node = now.draft.node(op, shape, node.holds, x=node, axis=axis, **how)
    return x.moved(node, resized(x.own, dim, len(places) * unit), place)


@rule("select")
def _select(x: Value, dim: int, index: int) -> Tensor:
    dim = x.dim_within(dim)
    return x.narrow(dim, index % x.shape[dim], 1).squeeze(dim)


@rule("unbind")
def _unbind(x: Value, dim: int) -> list[Tensor]:
    return [x.select(dim, at) for at in range(x.shape[x.dim_within(dim)])]


@rule("split split_with_sizes")
def _split(x: Value, sizes: int | Sequence[int], dim: int) -> list[Tensor]:
    if isinstance(sizes, int):
        if dim % x.ndim == x.place.axis and sizes % context().batch:
            raise Refused(MIXES)
        ends = [*range(0, x.shape[dim], sizes), x.shape[dim]]
    else:
        ends = [0, *itertools.accumulate(sizes)]
    return [_slice(x, dim, start, end, 1) for start, end in itertools.pairwise(ends)]


@rule("cat")
def cat(tensors: Sequence[Tensor], dim: int) -> Tensor:
    dtype, now = tensors[0].dtype, context()
    for each in tensors:
        dtype = torch.promote_types(dtype, each.dtype)
    parts: list[Any] = [it.to(dtype) for it in tensors if it.numel()]
    first = next(it for it in parts if isinstance(it, Value))
    dim, place = dim % first.ndim, first.place
    for at, part in enumerate(parts):
        if not isinstance(part, Value):
            if dim == place.axis:
                raise Refused(MIXES)
            parts[at] = for_each_request(own := for_one_request(part, place), own.shape, place)
    if first.is_coded:
        # PyTorch gives the result the scale of the first.
        parts = [torch.ops.abft_freeze.requantize(it, first) for it in parts]
    owns = [_blocks(it) if dim == place.axis else it.own for it in parts]
    kinds = {(it.place.axis, dim == place.axis or it.place.before) for it in parts}
    if len(kinds) > 1 or len({resized(own, dim) for own in owns}) > 1:
        raise Refused(MIXES)
    holds, total = holding(parts, dtype), sum(own[dim] for own in owns)
    nodes = [along(node_of(it, holds), own, dim) for it, own in zip(parts, owns, strict=True)]
    (node, axis), size = nodes[0], sum(it.own[dim] for it in parts)
    if len(nodes) > 1:
        shape = resized(node.shape, axis, total)
        node = now.draft.node("concat", shape, holds, parts=[it for it, _ in nodes], axis=axis)
    place = Place(dim, total) if dim == place.axis else place
    joined = first.moved(node, resized(first.own, dim, size), place)
    joined.bound = max(it.bound for it in parts)
    joined.is_place = all(it.is_place for it in parts)
    joined.grid = first.grid if all(it.grid == first.grid for it in parts) else None
    return joined


@rule("stack")
def _stack(tensors: Sequence[Tensor], dim: int) -> Tensor:
    return cat([it.unsqueeze(dim) for it in tensors], dim)


@rule("constant_pad_nd")
def _pad(x: Tensor, pads: Sequence[int], value: float) -> Tensor:
    for at in range(len(pads) // 2):
        dim, (low, high) = x.ndim - 1 - at, pads[2 * at : 2 * at + 2]
        x = _slice(x, dim, max(-low, 0), x.shape[dim] + min(high, 0), 1)
        ends = [x.new_full(resized(x.shape, dim, max(it, 0)), value) for it in (low, high)]
        x = cat([ends[0], x, ends[1]], dim)
    return x


@rule("copy")
def _copy(old: Tensor, new: Tensor, *_: Any) -> Tensor:
    return new.to(old.dtype).expand(old.shape)


@rule("slice_scatter")
def _scatter_slice(x: Tensor, new: Tensor, dim: int, start: Any, end: Any, step: int) -> Tensor:
    start, end, _ = slice(start, end).indices(size := x.shape[dim])
    if step != 1:
        raise Refused("it writes to a slice that has a step")
    return cat([x.narrow(dim, 0, start), new.to(x.dtype), x.narrow(dim, end, size - end)], dim)


@rule("select_scatter")
def _scatter_one(x: Tensor, new: Tensor, dim: int, index: int) -> Tensor:
    dim, index = dim % x.ndim, index % x.shape[dim]
    return _scatter_slice(x, new.unsqueeze(dim), dim, index, index + 1, 1)


@rule("full")
def _full(shape: Sequence[int], value: Any, dtype: Any = None, **_: Any) -> Tensor:
    if context().is_size(value):
        raise Refused("it computes with the batch size")
    return torch.full((), value, dtype=dtype, device="cpu").expand(shape)


@rule("new_full", jagged=True)
def _new_full(
    like: Tensor, shape: Sequence[int], value: Any, dtype: Any = None, **_: Any
) -> Tensor:
    return _full(shape, value, dtype or like.dtype)


@rule("full_like fill")
def _full_like(like: Tensor, value: Any, dtype: Any = None, **_: Any) -> Tensor:
    if isinstance(value, Symbol):
        raise Refused(MIXES)
    return _full(
        like.shape, value.item() if isinstance(value, Tensor) else value, dtype or like.dtype
    )


def _add_fills(word: str, value: float) -> None:
    rule(word)(lambda shape, dtype=None, **_: _full(shape, value, dtype))
    rule(f"{word}_like")(lambda like, **how: _full_like(like, value, **how))
    rule(f"new_{word}", jagged=True)(
        lambda like, shape, **how: _new_full(like, shape, value, **how)
    )


_add_fills("zeros", 0.0)
_add_fills("empty", 0.0)
_add_fills("ones", 1.0)
rule("zero")(lambda like: _full_like(like, 0))


@rule("arange")
def _count(*numbers: Any, dtype: Any = None, **_: Any) -> Tensor:
    start, end, step = (*(0, *numbers)[len(numbers) > 1 :], 1)[:3]
    if (
        start
        or type(step) is not int
        or not 0 < step < context().batch
        or dtype not in (None, torch.int32, torch.int64)
    ):
        raise Refused("it computes with the batch size")
    return Counting([-(-end // step)], dtype or torch.int64, step=step)  # type: ignore[no-any-return]
