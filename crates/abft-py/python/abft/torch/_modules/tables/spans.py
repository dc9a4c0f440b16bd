"""Where the tables of a tensor lie, for modules and for graphs."""

from typing import Any

import torch
from torch import Tensor

from ..._core.tensors import DTYPES
from ..._memory.extent import Extent
from ..._memory.guard import Span, blocks_of, rows_of


def float_spans(tensor: Tensor) -> tuple[Span, ...]:
    return (span,) if (span := rows_of(tensor)) else blocks_of(tensor)


def validate_rows(weight: Tensor) -> None:
    if weight.dtype not in DTYPES:
        raise ValueError(f"the weights have dtype {weight.dtype}, not one of {list(DTYPES)}")
    if rows_of(weight) is None:
        raise ValueError(
            f"the weights have shape {tuple(weight.shape)} and strides {weight.stride()}, "
            "expected rows that are each contiguous"
        )


def packed_spans(tables: list[Any], tensor: Tensor) -> tuple[Span, ...]:
    """Each table is its start, rows, bytes of a row, stride, layout, bits and dimension."""
    spans = []
    for start, rows, size, stride, *kind in tables:
        if tensor.is_cpu and start + rows * stride > tensor.numel():
            raise ValueError(f"a table ends beyond the {tensor.numel()} bytes of weights_host")
        spans.append(Span(Extent(int(tensor.storage_offset()) + start, rows, size, stride), *kind))
    return tuple(spans)


def map_bounds(names: tuple[str, ...], tensors: list[Tensor], count: int) -> list[Any]:
    """Each table's part of the pruning maps, from the rows, the maps and their offsets."""
    for at, (name, tensor) in enumerate(zip(names, tensors, strict=True)):
        kinds = (torch.int32, torch.int64) if at else (torch.uint8,)
        if tensor.ndim != 1 or not tensor.is_contiguous() or tensor.dtype not in kinds:
            raise ValueError(f"its {name} is not a contiguous vector of one of {kinds}")
    size = tensors[1].numel()
    bounds = tensors[2].tolist() if size else [0] * (count + 1)
    if len(bounds) != count + 1 or sorted([0, *bounds, size]) != [0, *bounds, size]:
        raise ValueError(f"its {names[2]} {bounds} do not divide {size} entries in {count}")
    return [
        (start, end) if start < end else None
        for start, end in zip(bounds, bounds[1:], strict=False)
    ]
