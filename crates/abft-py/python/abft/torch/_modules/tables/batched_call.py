"""The call of a table-batched module. A graph can make it where FBGEMM is not installed."""

from typing import Any

from torch import Tensor

import abft
from abft._bags import OFFSETS

from ..._core.kernel import Kernel
from ..._core.tensors import array, pooled
from .lender import Lender

# As in FBGEMM's `PoolingMode`.
MEAN, NONE = 1, 2


def _run(lender: Lender, indices: Tensor, offsets: Tensor, weights: Any, *how: Any) -> Tensor:
    pooling, dtype, flat, bounds = how[0], how[1], array(indices), array(offsets)
    if weights is None or pooling == NONE or not weights.numel():
        bags = abft.Bags._plain(flat, OFFSETS, bounds, pooling == MEAN, True)
    else:
        rest: Any = {"weights": array(weights), "mode": "mean" if pooling == MEAN else "sum"}
        bags = abft.Bags(flat, bounds, include_last_offset=True, pruned=True, **rest)
    lender.before_call()
    return pooled(lender.batch, bags, dtype)


def _fake(indices: Tensor, offsets: Tensor, *arguments: Any) -> Tensor:
    _, pooling, dtype, features, total_dim = arguments
    if pooling == NONE:
        return indices.new_empty((indices.shape[0], total_dim // features), dtype=dtype)
    return indices.new_empty(((offsets.shape[0] - 1) // features, total_dim), dtype=dtype)


_SETTINGS = "int pooling, ScalarType dtype, int features, int total_dim"
_ARGUMENTS = f"Tensor indices, Tensor offsets, Tensor? weights, {_SETTINGS}"
RUN = Kernel("table_batched", _ARGUMENTS, _run, _fake)
