"""Lookups, with ids that are jagged or that have one shape for all requests."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

import abft
from abft import _native
from abft._operator import DEFAULTS, native_options

from ..._core.tensors import DTYPES, advise, array, is_wrapper, layout_of
from ..._modules.packed.tables import from_the_start
from ..._modules.tables.batched_call import MEAN, NONE
from ..draft import MAX_RANK, Node, Part, Refused, Rows
from ..values import (
    Counting,
    Jagged,
    Place,
    Symbol,
    Value,
    along,
    context,
    squeezed,
)
from .registry import rule

_MODES = "sum", "mean", "max"


class _Table(NamedTuple):
    part: Part
    rows: int
    dim: int
    dtype: torch.dtype
    """That of its results."""


def _rows_of(weight: Tensor) -> Rows:
    is_bfloat, weight = weight.dtype is torch.bfloat16, weight.detach().contiguous()
    return Rows(array(weight.view(torch.uint16) if is_bfloat else weight), is_bfloat)


def _of_weight(weight: Tensor) -> _Table:
    if isinstance(weight, Symbol):
        raise Refused("its table depends on the requests")
    if weight.dtype not in DTYPES or is_wrapper(type(weight)):
        raise Refused(f"its table is a {type(weight).__name__} of {weight.dtype}")
    now, (rows, dim) = context(), weight.shape
    name = now.name_of(weight, "weight").removesuffix(".weight")
    part = now.draft.part(
        layout_of(weight), name, {"table": {"dim": dim}}, lambda: _rows_of(weight)
    )
    now.draft.step = now.module or name
    return _Table(part, rows, dim, weight.dtype)


def _copy_with_checksums(op: abft.EmbeddingBag) -> object:
    advise(file := op._to_array(), "MADV_HUGEPAGE")
    return _native.Table.adopt(file, native_options(DEFAULTS))


def _of_operator(op: abft.EmbeddingBag, dtype: torch.dtype, name: str = "") -> _Table:
    if dtype not in (torch.float32, torch.float16) and op.layout != "bfloat":
        raise Refused(f"it rounds its results to {dtype}")
    now = context()
    make = now.makers.get(op, lambda: _copy_with_checksums(op))
    now.draft.step = name or now.module or op.name or "table"
    part = now.draft.part(op, now.draft.step, {"table": {"dim": op.dim}}, make)
    part.is_native_table = True
    return _Table(part, op.rows, op.dim, dtype)


def _result(table: _Table, node: Node, outer: tuple[int, ...], place: Place) -> Value:
    if table.dtype is torch.float16:
        node = context().draft.node("unary", node.shape, function="round_to_f16", x=node)
    return Value.of(node, (*outer, table.dim), place, table.dtype)


def _ids(ids: Any) -> Node:
    if not isinstance(ids, Value):
        raise Refused("its ids are jagged, but it does not pool them by offsets that are an input")
    if ids.node.holds != "ids":
        raise Refused("its ids are computed from floats or from sums")
    return ids.node


def _look_up(table: _Table, ids: Any) -> Value:
    draft, node, shape = context().draft, _ids(ids), squeezed(ids.own)
    node = draft.reshape(node, shape if len(shape) < MAX_RANK else (math.prod(shape),))
    node = draft.node("embedding", (*node.shape, table.dim), part=table.part, ids=node)
    return _result(table, node, ids.own, ids.place)


def _is_slice_of_input(node: Node) -> bool:
    """Whether strides lead from an input to it."""
    while node.op in ("slice", "expand", "transpose", "reshape"):
        source = node.fields["x"]
        if (
            node.op == "reshape"
            and source.op != "input"
            and squeezed(source.shape) != squeezed(node.shape)
        ):
            return False
        node = source
    return node.op == "input"


def _padded(table: _Table, ids: Any, weights: Any, mode: str, padding: int | None) -> Tensor:
    """Pools the rows of 2-D ids."""
    draft, node = context().draft, along(_ids(ids), ids.own, 1)[0]
    ids.dim_within(1)
    is_alike = isinstance(weights, Value) and weights.place == ids.place
    factors = draft.reshape(weights.node, node.shape) if is_alike else None
    if mode == "max" or (weights is not None and not (factors and _is_slice_of_input(factors))):
        rows: Tensor = _look_up(table, ids)
        is_padding = (ids == (-1 if padding is None else padding)).unsqueeze(-1)
        if mode == "max":
            most = rows.masked_fill(is_padding, -math.inf).amax(1)
            return most.masked_fill(is_padding.all(1), 0)
        return rows.mul(weights.unsqueeze(-1)).masked_fill(is_padding, 0).sum(1)
    how = {"ids": node, "weights": factors, "padding": padding, "mean": mode == "mean"}
    node = draft.node("padded_bag", (*node.shape[:-1], table.dim), part=table.part, **how)
    return _result(table, node, ids.own[:1], ids.place)


def _jagged(
    table: _Table, ids: Any, offsets: Jagged, weights: Any, mean: bool, padding: Any
) -> Tensor:
    given = [(ids, "ids"), (weights, "weights")][: 1 + (weights is not None)]
    if not all(isinstance(it, Jagged) and it.role == role for it, role in given):
        raise Refused("its offsets are an input, and so must its ids and their weights be")
    if offsets.feature is None and offsets.features > 1:
        raise Refused("it takes the offsets of several features for those of one")
    draft = context().draft
    values = draft.input(ids.label, "jagged_ids", ids.slot)
    division = {"ids": values, "division": offsets.role, "features": offsets.features}
    how = {
        "bags": draft.input(offsets.label, {"bags": division}, offsets.slot),
        "feature": offsets.feature or 0,
        "weights": None
        if weights is None
        else draft.input(weights.label, {"jagged_weights": {"ids": values}}, weights.slot),
    }
    node = draft.node(
        "jagged_bag", (table.dim,), part=table.part, padding=padding, mean=mean, **how
    )
    return _result(table, node, (1,), Place(0))


def _pool(table: _Table, ids: Any, offsets: Any, weights: Any, *settings: Any) -> Tensor:
    """``settings`` says whether the offsets have the last, and has the mode and the padding."""
    has_last, mode, padding = settings
    padding = from_the_start(padding, table.rows)
    if offsets is None:
        return _padded(table, ids, weights, mode, padding)
    count = len(offsets) - has_last
    if isinstance(offsets, Jagged):
        if mode == "max":
            raise Refused("it takes the maximum of jagged bags")
        if count != context().batch:
            raise Refused("it does not have one bag for each request")
        return _jagged(table, ids, offsets, weights, mode == "mean", padding)
    _ids(ids)
    step = len(ids) // count
    if isinstance(offsets, Symbol):
        is_even = isinstance(offsets, Counting) and offsets.step == step
    else:
        is_even = offsets.tolist() == list(range(0, step * len(offsets), step))
    if not is_even or step * count != len(ids):
        raise Refused("its offsets are neither an input nor evenly spaced")
    ids, weights = (it if it is None else it.reshape(count, step) for it in (ids, weights))
    return _padded(table, ids, weights, mode, padding)


@rule("embedding")
def embedding(weight: Tensor, ids: Tensor, *_: Any) -> Value:
    return _look_up(_of_weight(weight), ids)


@rule("embedding_bag", jagged=True)
def _bag(weight: Tensor, ids: Tensor, offsets: Tensor, *settings: Any) -> tuple[Any, ...]:
    weights, has_last, padding = (*settings, None)[3:6]
    sums = _pool(_of_weight(weight), ids, offsets, weights, has_last, _MODES[settings[1]], padding)
    return sums, None, None, None  # The others are for gradients.


@rule("_embedding_bag _embedding_bag_forward_only", jagged=True)
def _inner_bag(*arguments: Any) -> tuple[Any, ...]:
    """Here a padding of -1 stands for none, and not for the last row."""
    return _bag(*arguments[:-1], None if arguments[-1] < 0 else arguments[-1])


@rule("abft::embedding")
def _protected_embedding(table: Any, ids: Tensor, _: int, dtype: torch.dtype) -> Value:
    return _look_up(_of_operator(table.op, dtype), ids)


@rule("abft::embedding_bag abft::embedding_bag_float", jagged=True)
def _protected_bag(table: Any, ids: Tensor, offsets: Any, weights: Any, *settings: Any) -> Tensor:
    _, dtype, has_last, mode, padding = settings
    has_last = has_last and offsets is not None
    return _pool(_of_operator(table.op, dtype), ids, offsets, weights, has_last, mode, padding)


@rule("abft_freeze::offsets_of", jagged=True)
def _offsets_of(offsets: Any, feature: int, features: int) -> Tensor:
    if features == 1:
        return offsets  # type: ignore[no-any-return]
    if not isinstance(offsets, Jagged) or offsets.features != features:
        raise Refused("its offsets are not an input")
    return Jagged([context().batch + 1], offsets.dtype, **{**vars(offsets), "feature": feature})  # type: ignore[no-any-return]


@rule("abft::table_batched", jagged=True)
def _batched(tables: Any, ids: Tensor, offsets: Tensor, weights: Any, *settings: Any) -> Tensor:
    (pooling, dtype, count, _), module = settings, context().module
    if pooling == NONE:
        raise Refused("it does not pool, and so gives each request any number of rows")
    if not hasattr(tables, "features"):
        tables.sync()
    sums = []
    for feature, at in enumerate(getattr(tables, "features", None) or tables.batch._features):
        op = tables.ops[at]
        table = _of_operator(op, dtype, f"{module}.{at}".lstrip(".") * (len(tables.ops) > 1))
        own, mode = _offsets_of(offsets, feature, count), _MODES[pooling == MEAN]
        sums.append(_pool(table, ids, own, weights, True, mode, None))
    return torch.cat(sums, 1)
