"""Quantized tensors and int8 layers: those of ``torch.ao``, PT2E, torchao and abft."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import abft

from ..._core.tensors import array, floats, layout_of, untraced
from ..._modules.packed.int8 import EPSILON
from ..._modules.packed.slot import has_relu, saved_arrays
from ..draft import MAX_RANK, Node, Part, Refused
from ..values import Grid, Symbol, Value, context, require_floats, squeezed
from .registry import rule

_PT2E = "quantized_decomposed::"


def through_layer(x: Value, node: Node, n: int, op: str, **fields: Any) -> Value:
    """The floats that a layer of ``n`` outputs gives for ``node``, which has the shape of ``x``."""
    draft, rows = context().draft, squeezed(x.own[: x.dim_within(-1)])
    rows = rows if len(rows) < MAX_RANK else (math.prod(rows),)
    node, holds = draft.reshape(node, (*rows, x.own[-1])), "codes" if fields.get("to") else "floats"
    node = draft.node(op, (*rows, n), holds, x=node, **fields)
    node = draft.node("dequantize", node.shape, x=node) if fields.get("to") else node
    return Value.of(node, (*x.own[:-1], n), x.place, torch.float32)


def _codes(x: Value, grid: Grid) -> Node:
    return context().draft.node("quantize", x.node.shape, "codes", x=x.node, to=grid.spec())


def coded(x: Value, grid: Grid, dtype: torch.dtype = torch.float32) -> Value:
    """``x`` quantized. ``dtype`` is what the traced model has in place of a quantized type."""
    require_floats(x.dtype, x)
    node = context().draft.node("dequantize", x.node.shape, x=_codes(x, grid))
    return x.computed(node, dtype, grid=grid, is_coded=True, bound=255)


def _part(op: abft.Linear, key: object = None) -> Part:
    now, kind = context(), {"layer": {"n": op.n, "k": op.k}}
    return now.draft.part(key or op, now.module or op.name or "layer", kind, lambda: op._native)


def _on_codes(x: Value, grid: Grid, part: Part, to: Grid | None = None) -> Value:
    n = part.kind["layer"]["n"]
    return through_layer(x, _codes(x, grid), n, "linear", part=part, to=to and to.spec())


@rule("abft_freeze::quantize")
def _quantize(x: Value, scale: Tensor, zero_point: Tensor) -> Value:
    return coded(x, Grid(float(scale), int(zero_point)))


@rule("abft_freeze::requantize")
def _requantize(x: Value, like: Any) -> Value:
    return x if x.grid == like.grid else coded(_floats(x), like.grid, like.dtype)


@rule("abft_freeze::dequantize")
def _floats(x: Value) -> Value:
    return x.computed(x.node, grid=x.grid)


@rule("abft_freeze::linear_static")
def _static_layer(layer: Any, x: Value, _: int, scale: float, zero_point: int) -> Value:
    if not x.is_coded or x.grid is None:
        raise Refused("its input is not quantized")
    y = _on_codes(x, x.grid, _part(layer.op), to := Grid(scale, zero_point))
    return y.computed(y.node, grid=to, is_coded=True)


@rule("abft::linear_dynamic")
def _dynamic_layer(
    layer: Any, x: Value, n: int, per_row: bool, reduce_range: bool, _: bool
) -> Value:
    require_floats(x.dtype, x)
    how = {"part": _part(layer.op), "per_row": per_row, "reduce_range": reduce_range}
    return through_layer(x, x.node, n, "dynamic_linear", **how)


def _batch_range(x: Value) -> tuple[Tensor, Tensor]:
    """The least and the greatest of 0 and all values of the batch, as they broadcast to ``x``."""
    require_floats(x.dtype, x)
    if x.own[x.place.axis] > 1:
        raise Refused("it takes a range while the batch shares an axis with something else")
    node = context().draft.node("batch_range", (2,), x=x.node)
    low, high = Value.of(node, (*[1] * x.ndim, 2), x.place, torch.float32).unbind(-1)
    return low, high


class _Bare(NamedTuple):
    """An int8 layer that gives only its integer product, and what it then lacks."""

    part: Part
    scale: Tensor
    bias: Tensor | None
    sums: Tensor
    """Of each output's weights."""


def _bare(op: abft.Linear, key: object) -> _Bare:
    with untraced():
        saved = saved_arrays(op)
        weights, zero_point = saved["weight"], saved["zero_point"]
        part = _part(abft.Linear(weights, layout="kn", zero_point=zero_point), ("bare", key))
        sums = (weights.astype(np.int64) - zero_point).sum(0)
        bias = torch.tensor(saved["bias"]) if "bias" in saved else None
        return _Bare(part, torch.tensor(saved["scale"]), bias, torch.tensor(sums).float())


def _symmetric_layer(x: Value, layer: _Bare, per_row: bool, reduce_range: bool) -> Tensor:
    """The steps of torchao, each rounded as it rounds them."""
    top = 63 if reduce_range else 127
    largest = (
        x.abs().amax(-1, keepdim=True) if per_row else torch.maximum(*map(abs, _batch_range(x)))
    )
    scale = (largest / (top + 0.5)).clamp(min=EPSILON)
    scaled: Any = x * scale.reciprocal()
    y = _on_codes(scaled, Grid(1.0, 128, 127 - top, 128 + top), layer.part) * scale * layer.scale
    return y if layer.bias is None else y + layer.bias


@rule("abft::linear_int8")
def _protected_torchao_layer(
    layer: Any, x: Value, _: int, per_row: bool, reduce_range: bool
) -> Tensor:
    return _symmetric_layer(x, _bare(layer.op, layer.op), per_row, reduce_range)


@rule("export::access_subclass_inner_tensor", always=True)
def _inner_tensor(*_: Any) -> None:
    raise Refused("the export has taken a weight of torchao apart: freeze the model itself")


def _grid(scale: float, zero_point: int, low: int, high: int, dtype: torch.dtype) -> Grid:
    if dtype not in (torch.uint8, torch.int8):
        raise Refused(f"its activations are {dtype}, and not 8-bit")
    shift = 128 * (dtype is torch.int8)
    return Grid(float(np.float32(scale)), int(zero_point) + shift, low + shift, high + shift)


@rule(f"{_PT2E}choose_qparams")
def _choose(x: Value, low: int, high: int, epsilon: float, *_: Any) -> tuple[Tensor, Tensor]:
    least, greatest = _batch_range(x)
    scale = ((greatest - least) / float(high - low)).clamp(min=epsilon)
    return scale, (low - (least / scale).round()).clamp(low, high)


@rule(f"{_PT2E}quantize_per_tensor")
def _quantize_pt2e(x: Value, scale: Any, zero_point: Any, *kind: Any) -> Tensor:
    if not isinstance(scale, Symbol):
        return coded(x, _grid(float(scale), zero_point, *kind), kind[2])
    codes: Tensor = (x * scale.reciprocal()).round() + zero_point
    return codes.clamp(*kind[:2])


@rule(f"{_PT2E}dequantize_per_tensor", always=True)
def _dequantize_pt2e(
    x: Any, scale: Any, zero_point: Any, *kind: Any, out_dtype: Any = None
) -> Tensor:
    require_floats(out_dtype or torch.float32)
    if not isinstance(x, Value):
        return _weight(x, torch.as_tensor(scale), torch.as_tensor(zero_point), True)
    grid = None if isinstance(scale, Symbol) else _grid(float(scale), zero_point, *kind)
    if grid and x.is_coded and x.grid == grid:
        return _floats(x)
    y: Value = (x.float() - zero_point) * scale
    y.grid, y.observed = grid, None if grid else (x, scale, zero_point, _grid(1.0, 0, *kind))
    return y


@rule(f"{_PT2E}dequantize_per_channel", always=True)
def _dequantize_channels(
    x: Tensor, scale: Tensor, zero_point: Any, axis: int, *_: Any, out_dtype: Any = None
) -> Tensor:
    require_floats(out_dtype or torch.float32)
    if isinstance(x, Symbol):
        raise Refused("its activations have a scale for each channel")
    shape = -1, *[1] * (x.ndim - 1 - axis % x.ndim)
    zero_point = torch.zeros_like(scale, dtype=torch.int64) if zero_point is None else zero_point
    return _weight(x, scale.reshape(shape), zero_point.reshape(shape), axis % x.ndim == 0)


def _weight(codes: Tensor, scale: Tensor, zero_point: Tensor, is_by_output: bool) -> Tensor:
    """The floats of a weight. A layer that gets them uses the codes instead."""
    weight = (codes.float() - zero_point.float()) * scale.float()
    if is_by_output and codes.dtype in (torch.int8, torch.uint8):
        context().dequantized[id(weight)] = weight, codes, scale, zero_point
    return weight


def _observed_layer(x: Value, layer: _Bare) -> Tensor:
    codes, scale, zero_point, grid = x.observed
    y = (_on_codes(codes, grid, layer.part) - zero_point * layer.sums) * (scale * layer.scale)
    return y if layer.bias is None else y + layer.bias  # type: ignore[no-any-return]


def pt2e_layer(x: Value, weight: Tensor, bias: Tensor | None) -> Tensor | None:
    """If both ``x`` and ``weight`` were quantized, their exact product."""
    if id(weight) not in context().dequantized or not (x.grid or x.observed):
        return None
    _, codes, scale, zero_point = context().dequantized[id(weight)]
    with untraced():
        how: Any = {
            "scale": floats(scale.squeeze()),
            "zero_point": array(zero_point.squeeze().long()),
        }
        op = abft.Linear(array(codes), bias=None if bias is None else floats(bias), **how)
    key = layout_of(codes), id(scale), id(bias)
    return _on_codes(x, x.grid, _part(op, key)) if x.grid else _observed_layer(x, _bare(op, key))


@rule("abft::linear_lowered")
def _lowered_layer(
    layer: Any, x: Any, _: int, scales: Sequence[float], codes: Sequence[int], is_dynamic: bool
) -> Tensor:
    kind = 0, codes[1], torch.uint8
    given = _choose(x, 0, codes[1], scales[0]) if is_dynamic else (scales[0], codes[0])
    x = _dequantize_pt2e(
        _quantize_pt2e(x, *given, *kind) if x.is_floating_point() else x, *given, *kind
    )
    if x.grid:
        y: Any = _on_codes(x, x.grid, _part(layer.op))
    else:
        y = _observed_layer(x, _bare(layer.op, layer.op))
        y = y.relu() if has_relu(layer.op) else y
    return (
        _quantize_pt2e(y, scales[1], codes[2], 0, codes[3], torch.uint8) if len(scales) > 1 else y
    )
