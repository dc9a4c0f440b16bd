"""Inputs that a model cannot read where they lie."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from abft._faults import found_fault

from ..._core.tensors import is_wrapper

_IDS = torch.int64, torch.int32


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


def readable(name: str, value: Any, frozen_as: torch.dtype) -> Tensor:
    """A contiguous tensor of float32, int64 or int32."""
    if not isinstance(value, Tensor) or is_wrapper(type(value)) or value.is_nested:
        raise TypeError(f"{name} is a {type(value).__name__}, expected a plain tensor")
    if not value.is_cpu or value.layout is not torch.strided:
        raise TypeError(
            f"{name} is {value.layout} on {value.device}, expected a dense tensor on the CPU"
        )
    native = (
        [torch.float32] if frozen_as.is_floating_point else [] if frozen_as is torch.bool else _IDS
    )
    if value.dtype not in (accepted := dict.fromkeys([frozen_as, *native])):
        raise TypeError(
            f"{name} has dtype {value.dtype}, expected {' or '.join(map(str, accepted))}"
        )
    is_aligned = value.data_ptr() % value.element_size() == 0
    if is_native(value.dtype) and value.is_contiguous() and is_aligned and not value.is_neg():
        return value
    dtype = torch.float32 if value.is_floating_point() else torch.int64
    return twice(
        name, lambda: [torch.empty(value.shape, dtype=dtype, device="cpu").copy_(value.detach())]
    )[0]
