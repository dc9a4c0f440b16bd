"""Float ``nn.Embedding`` and ``nn.EmbeddingBag``, checked as they are."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import abft

from .._bags import LENGTHS, OFFSETS
from ._graph import Kernel
from ._lender import Lender, Place
from ._lent import LentModule
from ._tables import BAG_ARGUMENTS, LOOK_UP, Mode, bags_of, fake_pool, pooled
from ._tensors import DTYPES


def _lengths(bags: abft.Bags, padding_idx: int | None) -> Tensor:
    """The indices in each bag other than the padding, and at least 1."""
    indices, how, by = bags._native[:3]
    if how is LENGTHS:
        bounds = np.append(0, by.cumsum())
    else:
        bounds = by if how is OFFSETS else np.append(by, len(indices))
    if padding_idx is not None:
        bounds = np.append(0, (indices != padding_idx).cumsum())[bounds]
    return torch.from_numpy(np.maximum(np.diff(bounds), 1))


def _pool(
    lender: Lender,
    indices: Tensor,
    offsets: Tensor | None,
    weights: Tensor | None,
    dim: int,
    dtype: torch.dtype,
    include_last_offset: bool,
    mode: Mode,
    padding_idx: int | None,
) -> Tensor:
    """Rounds wherever PyTorch does. With padding or strided weights, it does not use FBGEMM."""
    if weights is not None and mode != "sum":
        raise ValueError(f"per_sample_weights need the mode 'sum', not {mode!r}")
    op: abft.EmbeddingBag = lender.tables[0]
    bags = bags_of(indices, offsets, weights, include_last_offset, "sum", padding_idx)
    fbgemm = padding_idx is None and (weights is None or weights.reshape(-1).stride(0) == 1)
    if dtype is torch.float32 and weights is not None and not fbgemm and indices.numel():
        # Each product is rounded before it is added, so the products become a table of their own.
        each = abft.Bags(bags._native[0], weights=bags._native[3], padding_idx=padding_idx)
        products = op._run(each, "float32", torch.get_num_threads())
        op = abft.EmbeddingBag(products, borrow=True, options=op.options)
        op.name, order = lender.name, torch.arange(len(products), device="cpu").view(indices.shape)
        bags = bags_of(order, offsets, None, include_last_offset, "sum", None)
    if dtype is torch.bfloat16 and fbgemm:
        # FBGEMM rounds a tie away from zero.
        bits = pooled(op, bags, torch.float32).view(torch.int32)
        sums = ((bits + 0x8000) >> 16).to(torch.int16).view(dtype)
    else:
        sums = pooled(op, bags, dtype)
    return sums.div_(_lengths(bags, padding_idx)[:, None]) if mode == "mean" else sums


_POOL = Kernel("embedding_bag_float", BAG_ARGUMENTS, _pool, fake_pool)


class FloatTable(LentModule):
    weight: Tensor

    def _memory(self) -> Tensor:
        return self._parameters["weight"]  # type: ignore[return-value]

    def _places(self) -> list[Place]:
        weight = self._memory().detach()
        if weight.dtype not in DTYPES:
            raise ValueError(f"the weights have dtype {weight.dtype}, not one of {list(DTYPES)}")
        if not weight.is_contiguous():
            raise ValueError(f"the weights have strides {weight.stride()}, and are not contiguous")
        rows, bits, dim = weight.view(torch.uint8), 8 * weight.element_size(), weight.shape[1]
        return [Place(rows, "bfloat" if weight.dtype is torch.bfloat16 else "float", bits, dim)]

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        with contextlib.suppress(ValueError):  # There are no check words for this type.
            self._verify()
        super()._apply(fn, recurse)
        with contextlib.suppress(ValueError):  # The next call raises it.
            self._sync()
        return self

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        is_new = name == "weight" and param is not None and param is not self._parameters.get(name)
        super().register_parameter(name, param)
        if is_new and self._can_bind():
            self._target.bind()


class FloatEmbedding(FloatTable, nn.Embedding):
    """A ``torch.nn.Embedding`` whose lookups are checked."""

    def forward(self, input: Tensor) -> Tensor:
        weight = self._memory()
        return LOOK_UP(self, (input,), weight.shape[1], weight.dtype)


class FloatEmbeddingBag(FloatTable, nn.EmbeddingBag):
    """A ``torch.nn.EmbeddingBag`` whose sums are checked."""

    def forward(
        self, input: Tensor, offsets: Tensor | None = None, per_sample_weights: Tensor | None = None
    ) -> Tensor:
        weight, settings = self._memory(), (self.include_last_offset, self.mode, self.padding_idx)
        inputs = input, offsets, per_sample_weights
        return _POOL(self, inputs, weight.shape[1], weight.dtype, *settings)


def has_plain_weight(module: nn.Module) -> bool:
    """False if a hook derives the weight on each call, as after pruning, or it is of a subclass."""
    weight = dict(module._parameters.items()).get("weight")
    return weight is not None and type(weight.data) is Tensor


def is_float_table(module: Any) -> bool:
    """Whether it is a float table that does no more than look up, sum or average."""
    return (
        type(module) in (nn.Embedding, nn.EmbeddingBag)
        and has_plain_weight(module)
        and module.max_norm is None
        and getattr(module, "mode", "sum") != "max"
    )


def convert(module: Any, name: str, options: abft.Options) -> None:
    if not module.weight.is_meta or module.weight.dtype in DTYPES:
        kind = FloatEmbedding if type(module) is nn.Embedding else FloatEmbeddingBag
        kind.convert(module, name, [options])
