"""The modules that take the place of quantized tables."""

from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

import abft

from ._graph import Kernel
from ._module import ProtectedModule
from ._tensors import DTYPES, array, tensor_of
from ._weights import dequantized, quantized_rows

Mode = Literal["sum", "mean"]

BAG_ARGUMENTS = (
    "Tensor indices, Tensor? offsets, Tensor? weights, int dim, ScalarType dtype, "
    "bool include_last_offset, str mode, int? padding_idx"
)


def bags_of(
    indices: Tensor,
    offsets: Tensor | None,
    per_sample_weights: Tensor | None,
    include_last_offset: bool,
    mode: Mode,
    padding_idx: int | None,
) -> abft.Bags:
    """The arguments of ``torch.nn.EmbeddingBag``."""
    flat, starts, lengths = array(indices), None, None
    weights = None if per_sample_weights is None else array(per_sample_weights)
    if weights is not None and weights.shape != flat.shape:
        raise ValueError(f"the weights have shape {weights.shape}, but the indices {flat.shape}")
    if flat.ndim == 1 and offsets is not None:
        starts = array(offsets)
    elif flat.ndim == 2 and offsets is None:
        lengths, flat = np.full(len(flat), flat.shape[1]), flat.reshape(-1)
        weights = None if weights is None else weights.reshape(-1)
    else:
        raise ValueError(
            f"the indices have shape {flat.shape}: expected 1-D with offsets, or 2-D without"
        )
    return abft.Bags(
        flat,
        starts,
        include_last_offset=include_last_offset,
        lengths=lengths,
        weights=weights,
        mode=mode,
        padding_idx=padding_idx,
    )


def pooled(op: abft.EmbeddingBag, bags: abft.Bags, dtype: torch.dtype) -> Tensor:
    if dtype not in DTYPES:
        return pooled(op, bags, torch.float32).to(dtype)
    return tensor_of(op._run(bags, DTYPES[dtype], torch.get_num_threads()), dtype)


def _pool(
    target: Any,
    indices: Tensor,
    offsets: Tensor | None,
    weights: Tensor | None,
    dim: int,
    dtype: torch.dtype,
    include_last_offset: bool,
    mode: Mode,
    padding_idx: int | None,
) -> Tensor:
    bags = bags_of(indices, offsets, weights, include_last_offset, mode, padding_idx)
    return pooled(target.op, bags, dtype)


def fake_pool(
    indices: Tensor,
    offsets: Tensor | None,
    weights: Tensor | None,
    dim: int,
    dtype: torch.dtype,
    include_last_offset: bool,
    *_: object,
) -> Tensor:
    count = indices.shape[0] if offsets is None else offsets.shape[0] - int(include_last_offset)
    return indices.new_empty((count, dim), dtype=dtype)


def _look_up(target: Any, indices: Tensor, dim: int, dtype: torch.dtype) -> Tensor:
    return pooled(target.op, abft.Bags(array(indices)), dtype)


def _fake_look_up(indices: Tensor, dim: int, dtype: torch.dtype) -> Tensor:
    return indices.new_empty((*indices.shape, dim), dtype=dtype)


_POOL = Kernel("embedding_bag", BAG_ARGUMENTS, _pool, fake_pool)
LOOK_UP = Kernel("embedding", "Tensor indices, int dim, ScalarType dtype", _look_up, _fake_look_up)


class Table(ProtectedModule[abft.EmbeddingBag]):
    """Has the attributes of ``torch.nn.Embedding``."""

    def _loaded(self) -> None:
        self.num_embeddings, self.embedding_dim = self.op.rows, self.op.dim

    @property
    def weight(self) -> Any:
        """A read-only copy, as the replaced module has it: a tensor, or in torch.ao a method."""
        if self._like_ao:
            return lambda: quantized_rows(self.op)
        return dequantized(self, "weight", [self.num_embeddings, self.embedding_dim])


class EmbeddingBag(Table):
    """Pools bags of rows, and is called as ``torch.nn.EmbeddingBag`` is."""

    __module__ = "abft.torch"

    def __init__(
        self,
        op: abft.EmbeddingBag,
        *,
        mode: Mode = "sum",
        include_last_offset: bool = False,
        padding_idx: int | None = None,
    ) -> None:
        super().__init__(op)
        self.mode, self.padding_idx = mode, padding_idx
        self.include_last_offset = include_last_offset

    def forward(
        self,
        indices: Tensor | None = None,
        offsets: Tensor | None = None,
        per_sample_weights: Tensor | None = None,
        compressed_indices_mapping: Tensor | None = None,
        input: Tensor | None = None,
    ) -> Tensor:
        """The float module calls the indices ``input``. The mapping is ignored, as it is by a
        quantized module whose weights are not pruned."""
        return _POOL(
            self,
            (input if indices is None else indices, offsets, per_sample_weights),
            self.embedding_dim,
            self._dtype or torch.float32,
            self.include_last_offset,
            self.mode,
            self.padding_idx,
        )


class Embedding(Table):
    """Looks up one row for each index."""

    __module__ = "abft.torch"

    def forward(self, indices: Tensor | None = None, *, input: Tensor | None = None) -> Tensor:
        """The float module calls the indices ``input``."""
        inputs = (input if indices is None else indices,)
        return LOOK_UP(self, inputs, self.embedding_dim, self._dtype or torch.float32)
