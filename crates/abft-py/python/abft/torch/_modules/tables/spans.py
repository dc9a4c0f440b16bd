"""Where the tables of a tensor lie, for modules and for graphs."""

import itertools
from typing import Any

import torch
from torch import Tensor

from ..._core.tensors import DTYPES
from ..._memory.extent import Extent
from ..._memory.guard import Span, blocks_of, rows_of


def spans_of(owner: Any, index: int, tensor: Tensor) -> tuple[Span, ...]:
    """Where a tensor of a module or a carrier needs words: in the first, a span for each table."""
    if index:
        return blocks_of(tensor)
    if (tables := owner._description().get("tables")) is None:
        return (span,) if (span := rows_of(tensor)) else blocks_of(tensor)
    spans = []
    for start, rows, size, stride, *kind in tables:
        if tensor.is_cpu and start + rows * stride > tensor.numel():
            raise ValueError(f"a table ends beyond the {tensor.numel()} bytes of weights_host")
        spans.append(Span(Extent(int(tensor.storage_offset()) + start, rows, size, stride), *kind))
    return tuple(spans)


def map_bounds(owner: Any) -> list[Any]:
    """Each table's part of the pruning maps. Raises if there can be no such tables."""
    names, tensors = owner._HELD, owner._tensors()
    if (tables := owner._description().get("tables")) is None:
        if (weight := tensors[0]).dtype not in DTYPES:
            raise ValueError(f"the weights have dtype {weight.dtype}, not one of {list(DTYPES)}")
        if rows_of(weight) is None:
            found = f"shape {tuple(weight.shape)} and strides {weight.stride()}"
            raise ValueError(f"the weights have {found}, expected rows that are each contiguous")
        return [None]
    for at, (name, tensor) in enumerate(zip(names, tensors, strict=True)):
        kinds = (torch.int32, torch.int64) if at else (torch.uint8,)
        if tensor.ndim != 1 or not tensor.is_contiguous() or tensor.dtype not in kinds:
            raise ValueError(f"its {name} is not a contiguous vector of one of {kinds}")
    size, count = tensors[1].numel(), len(tables)
    bounds = tensors[2].tolist() if size else [0] * (count + 1)
    if len(bounds) != count + 1 or sorted([0, *bounds, size]) != [0, *bounds, size]:
        raise ValueError(f"its {names[2]} {bounds} do not divide {size} entries in {count}")
    return [(start, end) if start < end else None for start, end in itertools.pairwise(bounds)]
