"""The modules that take the place of quantized tables."""

from collections.abc import Callable
from typing import Any, Literal, NoReturn

import numpy as np
import torch
from torch import Tensor

import abft
from abft._bags import OFFSETS, SINGLES, STARTS

from ..._core.kernel import Kernel
from ..._core.tensors import array, pooled
from ..base import ProtectedModule
from .weights import dequantized, quantized_rows

Mode = Literal["sum", "mean"]

BAG_ARGUMENTS = (
    "Tensor indices, Tensor? offsets, Tensor? weights, int dim, ScalarType dtype, "
    "bool include_last_offset, str mode, int? padding_idx"
)


def bags_of(
    indices: Tensor, offsets: Any, weighting: Any, has_last: bool, mode: Mode, padding_idx: Any
) -> abft.Bags:
    """The arguments of ``torch.nn.EmbeddingBag``."""
    flat = array(indices)
    starts, lengths, weights = None, None, None if weighting is None else array(weighting)
    if weights is not None and weights.shape != flat.shape:
        raise ValueError(f"the weights have shape {weights.shape}, but the indices {flat.shape}")
    if flat.ndim == 1 and offsets is not None:
        starts = array(offsets)
        if weights is None and padding_idx is None and mode in ("sum", "mean"):
            kind = OFFSETS if has_last else STARTS
            return abft.Bags._plain(flat, kind, starts, mode == "mean", False)
    elif flat.ndim == 2 and offsets is None:
        lengths, flat = np.full(len(flat), flat.shape[1]), flat.reshape(-1)
        weights = None if weights is None else weights.reshape(-1)
    else:
        expected = "1-D with offsets, or 2-D without"
        raise ValueError(f"the indices have shape {flat.shape}: expected {expected}")
    rest: Any = {"lengths": lengths, "weights": weights, "mode": mode, "padding_idx": padding_idx}
    return abft.Bags(flat, starts, include_last_offset=has_last, **rest)


def from_the_start(padding_idx: int | None, rows: int) -> int | None:
    """PyTorch counts a negative padding index from the end."""
    return padding_idx + rows if padding_idx and -rows <= padding_idx < 0 else padding_idx


def _pool(target: Any, *arguments: Any) -> Tensor:
    op, (indices, offsets, weights, _, dtype, has_last, mode, padding_idx) = target.op, arguments
    padding_idx = padding_idx and from_the_start(padding_idx, op.rows)
    return pooled(op, bags_of(indices, offsets, weights, has_last, mode, padding_idx), dtype)


def fake_pool(indices: Tensor, offsets: Tensor | None, *arguments: Any) -> Tensor:
    dim, dtype, has_last = arguments[1:4]
    count = indices.shape[0] if offsets is None else offsets.shape[0] - int(has_last)
    return indices.new_empty((count, dim), dtype=dtype)


def _look_up(target: Any, indices: Tensor, dim: int, dtype: torch.dtype) -> Tensor:
    flat = array(indices)
    return pooled(target.op, abft.Bags._plain(flat, SINGLES, flat, False, False), dtype)


def _fake_look_up(indices: Tensor, dim: int, dtype: torch.dtype) -> Tensor:
    return indices.new_empty((*indices.shape, dim), dtype=dtype)


_POOL = Kernel("embedding_bag", BAG_ARGUMENTS, _pool, fake_pool)
LOOK_UP = Kernel("embedding", "Tensor indices, int dim, ScalarType dtype", _look_up, _fake_look_up)


def is_nested(value: object) -> bool:
    return isinstance(value, Tensor) and value.is_nested


def on_values(forward: Callable[[Tensor], Tensor], indices: Any) -> Tensor:
    if indices.layout is not torch.jagged:
        return torch.nested.as_nested_tensor([forward(each) for each in indices.unbind()])
    values, bounds = forward(indices.values()), (indices.offsets(), indices.lengths())
    shape = indices._ragged_idx, indices._maybe_min_seqlen, indices._maybe_max_seqlen
    return torch.nested.nested_tensor_from_jagged(values, *bounds, *shape)


def unnested(indices: Any, weights: Any) -> tuple[Tensor, Tensor, Tensor | None]:
    """Jagged bags as indices, offsets that include the last, and weights."""
    if indices.layout is not torch.jagged or indices.dim() != 2 or indices.lengths() is not None:
        raise ValueError("nested indices must be 2-D, in the jagged layout, and without holes")
    if weights is not None and not is_nested(weights):
        raise ValueError("the indices are nested, but per_sample_weights are not")
    return indices.values(), indices.offsets(), None if weights is None else weights.values()


def refuse_max_norm(module: Any) -> NoReturn:
    raise ValueError(f"max_norm is {module.max_norm}, but a protected table does not rescale rows")


class Table(ProtectedModule[abft.EmbeddingBag]):
    """Has the attributes of ``torch.nn.Embedding``."""

    max_norm: float | None = None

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
        if self.max_norm is not None:
            refuse_max_norm(self)
        inputs = input if indices is None else indices, offsets, per_sample_weights
        last, dtype = self.include_last_offset, self._dtype or torch.float32
        if type(inputs[0]) is not Tensor and is_nested(inputs[0]):
            inputs, last = unnested(inputs[0], per_sample_weights), True
        return _POOL(self, inputs, self.embedding_dim, dtype, last, self.mode, self.padding_idx)


class Embedding(Table):
    """Looks up one row for each index."""

    __module__ = "abft.torch"

    def forward(self, indices: Tensor | None = None, *, input: Tensor | None = None) -> Tensor:
        """The float module calls the indices ``input``."""
        if self.max_norm is not None:
            refuse_max_norm(self)
        if is_nested(indices := input if indices is None else indices):
            return on_values(self.forward, indices)
        return LOOK_UP(self, (indices,), self.embedding_dim, self._dtype or torch.float32)
