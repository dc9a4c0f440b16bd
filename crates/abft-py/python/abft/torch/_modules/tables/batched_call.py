"""The call of a table-batched module. A graph can make it where FBGEMM is not installed."""

from typing import Any

import torch
from torch import Tensor

import abft
from abft._bags import OFFSETS

from ..._core.kernel import Kernel
from ..._core.tensors import DTYPES, array, tensor_of
from .lender import Lender

# As in FBGEMM's `PoolingMode`.
MEAN, NONE = 1, 2


def _run(
    lender: Lender,
    indices: Tensor,
    offsets: Tensor,
    weights: Tensor | None,
    pooling: int,
    dtype: torch.dtype,
    *_: int,
) -> Tensor:
    if weights is None or pooling == NONE or not weights.numel():
        bags = abft.Bags._plain(array(indices), OFFSETS, array(offsets), pooling == MEAN, True)
    else:
        bags = abft.Bags(
            array(indices),
            array(offsets),
            include_last_offset=True,
            weights=array(weights),
            mode="mean" if pooling == MEAN else "sum",
            pruned=True,
        )
    lender.before_call()
    batch: Any = lender.batch
    return tensor_of(batch._run(bags, DTYPES[dtype], torch.get_num_threads()), dtype)


def _fake(
    indices: Tensor,
    offsets: Tensor,
    weights: Tensor | None,
    pooling: int,
    dtype: torch.dtype,
    features: int,
    total_dim: int,
) -> Tensor:
    if pooling == NONE:
        return indices.new_empty((indices.shape[0], total_dim // features), dtype=dtype)
    return indices.new_empty(((offsets.shape[0] - 1) // features, total_dim), dtype=dtype)


RUN = Kernel(
    "table_batched",
    "Tensor indices, Tensor offsets, Tensor? weights, int pooling, ScalarType dtype, "
    "int features, int total_dim",
    _run,
    _fake,
)
