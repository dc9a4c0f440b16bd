"""Operators along some axes of each request."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..draft import Refused
from ..values import Value, along, context, node_of, require_exact, require_floats, resized
from .registry import rule

Dims = int | Sequence[int] | None


def _dims(x: Value, dims: Dims) -> list[int]:
    dims = [dims] if isinstance(dims, int) else dims or range(x.ndim)
    return sorted({x.dim_within(it) for it in dims}, reverse=True)


def _reduce(function: str, x: Any, dims: Dims, keepdim: bool, dtype: Any = None) -> Tensor:
    dims, x = _dims(x, dims), x.to(dtype or x.dtype)
    require_floats(x.dtype, x)
    for dim in dims:
        bound = x.bound * (x.own[dim] if function == "sum" else 1)
        if not x.is_floating_point():
            require_exact(bound)
        if x.own[dim] > 1 or function == "norm":
            node, axis = along(node_of(x, "floats"), x.own, dim)
            how = {"function": function, "x": node, "axis": axis}
            node = context().draft.node("reduce", resized(node.shape, axis), **how)
            x = Value.of(node, resized(x.own, dim, 1), x.place, x.dtype, bound=bound)
    return x if keepdim else x.squeeze(dims)  # type: ignore[no-any-return]


@rule("sum")
def _sum(x: Value, dims: Dims = None, keepdim: bool = False, dtype: Any = None) -> Tensor:
    return _reduce(
        "sum", x, dims, keepdim, dtype or (None if x.is_floating_point() else torch.int64)
    )


@rule("mean")
def _mean(x: Value, dims: Dims = None, keepdim: bool = False, dtype: Any = None) -> Tensor:
    return _reduce("mean", x, dims, keepdim, dtype)


@rule("amax max.default")
def _greatest(x: Tensor, dims: Dims = None, keepdim: bool = False) -> Tensor:
    return _reduce("max", x, dims, keepdim)


def _reversed(x: Any) -> Any:
    """Values in the opposite order of size. Negating whole numbers could wrap them around."""
    return -x if x.is_floating_point() else ~x


@rule("amin min.default")
def _least(x: Tensor, dims: Dims = None, keepdim: bool = False) -> Tensor:
    return _reversed(_greatest(_reversed(x), dims, keepdim))  # type: ignore[no-any-return]


@rule("argmax")
def _first_greatest(x: Value, dim: int | None, keepdim: bool) -> Tensor:
    """A NaN counts as greatest, as in PyTorch."""
    dim = _dims(x, dim)[0]
    count, hits = x.shape[dim], (x == x.amax(dim, keepdim=True)) | (x != x)
    # The first hit has the most places after it.
    left = torch.arange(count, 0, -1.0).reshape(-1, *[1] * (x.ndim - 1 - dim))
    place: Any = count - (hits * left).amax(dim, keepdim)
    found: Value = place.computed(place.node, torch.int64, bound=count - 1)
    found.is_place = True
    return found


@rule("var")
def _variance(
    x: Value, dims: Any = None, *older: bool, correction: Any = None, keepdim: bool = False
) -> Tensor:
    if older:
        correction, keepdim = older
    count = math.prod(x.shape[it] for it in _dims(x, dims)) - (
        1 if correction is None else correction
    )
    return (x - x.mean(dims, keepdim=True)).square().sum(dims, keepdim) / max(count, 0)


@rule("linalg_vector_norm norm")
def _norm(
    x: Value, order: Any = 2, dims: Dims = None, keepdim: bool = False, dtype: Any = None
) -> Tensor:
    if order in (2, None):
        return _reduce("norm", x, dims, keepdim, dtype)
    if order in (0, -math.inf):
        raise Refused(f"it takes a norm of order {order}")
    sizes: Any = x.to(dtype or x.dtype).abs()
    return (
        _greatest(sizes, dims, keepdim)
        if order == math.inf
        else sizes.pow(order).sum(dims, keepdim).pow(1 / order)
    )


@rule("softmax _softmax")
def _softmax(x: Any, dim: int, dtype: Any = None) -> Tensor:
    x = x.to(dtype) if isinstance(dtype, torch.dtype) else x
    require_floats(x.dtype, x)
    node, axis = along(x.node, x.own, x.dim_within(dim))
    return x.computed(context().draft.node("softmax", node.shape, x=node, axis=axis))  # type: ignore[no-any-return]


@rule("log_softmax _log_softmax")
def _log_softmax(x: Tensor, dim: int, dtype: Any = None) -> Tensor:
    x = x.to(dtype) if isinstance(dtype, torch.dtype) else x
    shifted = x - x.amax(dim, keepdim=True)
    return shifted - shifted.exp().sum(dim, keepdim=True).log()


@rule("prod.dim_int")
def _product(x: Value, dim: int, keepdim: bool, dtype: Any = None) -> Tensor:
    first, *rest = x.to(dtype or (x.dtype if x.is_floating_point() else torch.int64)).unbind(dim)
    total: Tensor = math.prod(rest, start=first)
    return total.unsqueeze(dim) if keepdim else total


rule("argmin")(lambda x, dim, keepdim: _first_greatest(_reversed(x), dim, keepdim))
rule("max.dim")(lambda x, dim, keepdim: (x.amax(dim, keepdim), x.argmax(dim, keepdim)))
rule("min.dim")(lambda x, dim, keepdim: (x.amin(dim, keepdim), x.argmin(dim, keepdim)))
rule("any")(lambda x, dims=None, keepdim=False: _greatest(x.bool(), dims, keepdim))
rule("all")(lambda x, dims=None, keepdim=False: _least(x.bool(), dims, keepdim))
rule("std")(lambda *arguments, **how: _variance(*arguments, **how).sqrt())
rule("count_nonzero")(lambda x, dims: (x != 0).sum(dims))
