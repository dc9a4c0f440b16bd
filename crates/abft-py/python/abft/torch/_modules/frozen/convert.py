"""Inputs that a model cannot read where they lie."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from abft._faults import found_fault

from ..._core.tensors import is_wrapper

_IDS = torch.int64, torch.int32

TYPES = {
    str(it).removeprefix("torch."): it for it in vars(torch).values() if type(it) is torch.dtype
}


def same_bits(a: Tensor, b: Tensor) -> bool:
    return torch.equal(*(it.contiguous().view(-1).view(torch.uint8) for it in (a, b)))


def twice(name: str, compute: Callable[[], list[Tensor]]) -> list[Tensor]:
    """What PyTorch makes of an input is checked too."""
    first = compute()
    if not all(map(same_bits, first, compute())):
        raise found_fault("Model", "arguments", "unknown", f"two copies of {name} differ")
    return first


def is_native(dtype: torch.dtype) -> bool:
    return dtype is torch.float32 or dtype in _IDS


def takes_all_native(types: list[torch.dtype]) -> bool:
    """Whether the types that a native call takes for such an input are among these."""
    return torch.float32 in types or torch.int64 in types


def accepted(frozen_as: torch.dtype, wraps: bool) -> list[torch.dtype]:
    """The types of an input. The graph may rely on the range of a narrow one. It does so for int32
    only if it ``wraps`` sums or products of ids."""
    if frozen_as.is_floating_point:
        return list(dict.fromkeys([frozen_as, torch.float32]))
    is_free = frozen_as is torch.int64 or (frozen_as is torch.int32 and not wraps)
    return list(_IDS) if is_free else [frozen_as]


def readable(name: str, value: Any, types: list[torch.dtype]) -> Tensor:
    """A contiguous tensor of float32, int64 or int32."""
    if not isinstance(value, Tensor) or is_wrapper(type(value)) or value.is_nested:
        raise TypeError(f"{name} is a {type(value).__name__}, expected a plain tensor")
    if not value.is_cpu or value.layout is not torch.strided:
        raise TypeError(
            f"{name} is {value.layout} on {value.device}, expected a dense tensor on the CPU"
        )
    if value.dtype not in types:
        raise TypeError(f"{name} has dtype {value.dtype}, expected {' or '.join(map(str, types))}")
    is_aligned = value.data_ptr() % value.element_size() == 0
    if is_native(value.dtype) and value.is_contiguous() and is_aligned and not value.is_neg():
        return value
    dtype = torch.float32 if value.is_floating_point() else torch.int64
    return twice(
        name, lambda: [torch.empty(value.shape, dtype=dtype, device="cpu").copy_(value.detach())]
    )[0]
