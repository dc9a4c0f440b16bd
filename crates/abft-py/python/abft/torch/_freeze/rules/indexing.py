"""Operators that pick values by their places."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._core.tensors import untraced
from ..draft import Refused
from ..values import MIXES, Counting, Place, Symbol, Value, context, for_one_request, resized
from .registry import rule
from .tables import embedding

aten = torch.ops.aten
_COMPUTED = "it picks values by places that depend on the requests"
_MOST_CLASSES = 2048


def _picked(x: Value, pick: Callable[[Tensor], Tensor]) -> Value:
    """What ``pick`` gives, if it takes the same places of each request. To see which those are, it
    is run on batches of two and of three whose values are their own numbers."""
    axis, size = x.place.axis, math.prod(x.own)
    if x.own[axis] > 1:
        raise Refused("it picks values while the batch shares an axis with something else")
    with untraced():
        numbers = (torch.arange(it * size).view(it, *resized(x.own, axis)) for it in (2, 3))
        try:
            two, three = (pick(it.movedim(0, axis)) for it in numbers)
        except (IndexError, RuntimeError):
            raise Refused(MIXES) from None
        grown = [
            at
            for at, pair in enumerate(zip(two.shape, three.shape, strict=True))
            if pair[0] != pair[1]
        ]
        if len(grown) != 1 or three.shape[grown[0]] != 3:
            raise Refused(MIXES)
        places = three.narrow(grown[0], 0, 1)
        if not torch.equal(three, torch.cat([places + it * size for it in range(3)], grown[0])):
            raise Refused(MIXES)
        # Whole rows are listed as one place each.
        width = places.shape[-1] if size % places.shape[-1] == 0 else 1
        rows = places.reshape(-1, width)
        if (
            not torch.equal(rows, rows[:, :1] // width * width + torch.arange(width))
            or len(rows) == 1
        ):
            rows, width = places.reshape(-1, 1), 1
        indices, inner = (rows[:, 0] // width).tolist(), (width,) * (width > 1)
    if torch.equal(places.flatten(), torch.arange(size)):
        return x.moved(x.node, places.shape, Place(grown[0]))
    draft = context().draft
    node = draft.reshape(x.node, (size // width, *inner))
    node = draft.node("take", (len(indices), *inner), node.holds, x=node, axis=0, indices=indices)
    return x.moved(node, places.shape, Place(grown[0]))


def _add_pick(name: str) -> None:
    rule(name)(lambda x, *rest: _picked(x, lambda it: getattr(aten, name)(it, *rest)))


for _name in "flip", "diagonal", "unfold":
    _add_pick(_name)


@rule("roll")
def _roll(x: Value, shifts: Sequence[int], dims: Sequence[int]) -> Value:
    """A shift along the batch may leave a small batch as it is, so trying it proves nothing."""
    if not dims:
        raise Refused(MIXES)
    dims = [x.dim_within(it) for it in dims]
    return _picked(x, lambda it: it.roll(list(shifts), dims))


def _counts_requests(x: Any, index: Any) -> bool:
    """Whether ``index`` is ``arange`` of the batch, which is the first axis of ``x``."""
    if not isinstance(x, Value) or index is None or index.numel() != len(x) or x.place.axis:
        return False
    if isinstance(index, Symbol):
        return isinstance(index, Counting) and index.step == 1
    return index.dtype is not torch.bool and torch.equal(index.flatten(), torch.arange(len(x)))


def _are_shared(indices: Sequence[Any], rank: int) -> bool:
    """Whether they are constants that broadcast along the first of ``rank`` axes."""
    return bool(indices) and all(
        type(it) is Tensor
        and it.dtype is not torch.bool
        and (it.ndim < rank or it.shape[: 1 - rank or None] == (1,))
        for it in indices
    )


@rule("index", jagged=True)
def _index(x: Any, indices: Sequence[Any]) -> Tensor:
    first = indices[0]
    if not isinstance(x, Symbol) and isinstance(first, Value) and len(indices) == 1:
        if first.dtype is torch.bool:
            raise Refused(_COMPUTED)
        return _rows(x, first + (first < 0) * len(x))
    if len(indices) == 2 and _counts_requests(x, first) and isinstance(indices[1], Value):
        if first.ndim == indices[1].ndim == 1:
            places = indices[1].reshape(-1, *[1] * (x.ndim - 1))
            if not indices[1].is_place and x.is_floating_point():
                places = torch.where(places < 0, places.float() + x.shape[1], places.float())
            return _gather(x, 1, places.expand(resized(x.shape, 1, 1))).squeeze(1)
    if _counts_requests(x, first) and len(first) == len(x) and _are_shared(indices[1:], first.ndim):
        # As Hugging Face picks each request's own padding mask.
        picked = x[
            (slice(None), *(it.reshape(it.shape[it.ndim == first.ndim :]) for it in indices[1:]))
        ]
        shape = torch.broadcast_shapes(*(it.shape for it in indices))
        return picked.reshape(*shape, *x.shape[len(indices) :])  # type: ignore[no-any-return]
    if not isinstance(x, Value) or any(isinstance(it, Symbol) for it in indices):
        raise Refused(_COMPUTED)
    return _picked(x, lambda it: aten.index(it, indices))


@rule("masked_select")
def _masked_select(x: Any, mask: Tensor) -> Tensor:
    if isinstance(mask, Symbol):
        raise Refused(_COMPUTED)
    x = x.expand(torch.broadcast_shapes(x.shape, mask.shape))
    if x.place.axis:
        raise Refused(MIXES)
    own = for_one_request(mask, x.place) if mask.ndim == x.ndim and len(mask) > 1 else mask
    return x[:, own.expand(x.own)[0]].flatten()  # type: ignore[no-any-return]


@rule("one_hot")
def _one_hot(ids: Value, classes: int) -> Tensor:
    """A lookup, so that a wrong id raises."""
    if not 0 < classes <= _MOST_CLASSES:
        raise Refused(f"its num_classes is {classes}, and not from 1 to {_MOST_CLASSES}")
    rows: Any = embedding(torch.eye(classes), ids)
    return rows.computed(rows.node, torch.int64, bound=1)  # type: ignore[no-any-return]


def _rows(table: Tensor, ids: Tensor) -> Tensor:
    return embedding(table.reshape(len(table), -1), ids).reshape(*ids.shape, *table.shape[1:])


@rule("index_select")
def _index_select(x: Any, dim: int, index: Tensor) -> Tensor:
    if not isinstance(x, Symbol):
        return _rows(x.movedim(dim, 0), index).movedim(0, dim)
    if isinstance(index, Symbol):
        raise Refused(_COMPUTED)
    return _picked(x, lambda it: it.index_select(dim, index))  # type: ignore[arg-type]


@rule("gather")
def _gather(x: Any, dim: int, index: Any, **_: Any) -> Tensor:
    """A place that is out of range gives NaN. Among whole numbers, the places must be known to be
    in range, as those of ``argmax`` are."""
    if not isinstance(x, Value):
        raise Refused(_COMPUTED)
    dim = x.dim_within(dim)
    if not isinstance(index, Value):
        own = for_one_request(index, x.place)
        return _picked(
            x,
            lambda it: it.gather(
                dim, own.expand(resized(own.shape, x.place.axis, it.shape[x.place.axis]))
            ),
        )
    is_inside = index.is_place and index.bound < x.shape[dim]
    if not (is_inside or x.is_floating_point()) or resized(x.shape, dim) != resized(
        index.shape, dim
    ):
        raise Refused(_COMPUTED)
    index, places = index.float(), torch.arange(x.shape[dim]).reshape(-1, *[1] * (x.ndim - 1 - dim))
    picked = torch.where(index.unsqueeze(dim + 1) == places, x.unsqueeze(dim), 0).sum(dim + 1)
    if is_inside:
        return picked.to(x.dtype)
    return picked.masked_fill((index < 0) | (index >= x.shape[dim]), math.nan)


@rule("triu")
def _upper(x: Tensor, diagonal: int) -> Tensor:
    x.dim_within(-1), x.dim_within(-2)  # type: ignore[attr-defined]
    return x.masked_fill(torch.ones(x.shape[-2:], dtype=torch.bool).tril(diagonal - 1), 0)


rule("tril")(lambda x, diagonal: _upper(x.mT, -diagonal).mT)
