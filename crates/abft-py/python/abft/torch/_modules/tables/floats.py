"""Float ``nn.Embedding`` and ``nn.EmbeddingBag``, checked as they are."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.compiler import is_dynamo_compiling

import abft
from abft._bags import LENGTHS, OFFSETS

from ... import _torch_private as private
from ..._core.kernel import Kernel
from ..._core.tensors import is_plain, layout_of, pooled
from ..floats.checked import Checked, StandIn, bare, is_lasting
from ..packed import tables as packed
from ..packed.tables import bags_of, is_nested
from .lender import Lender
from .module import LentModule


def _lengths(bags: abft.Bags, padding_idx: int | None) -> Tensor:
    """The indices in each bag other than the padding, and at least 1, as a column."""
    indices, how, by = bags._native[:3]
    if how is LENGTHS and padding_idx is None:
        return torch.from_numpy(np.maximum(by, 1)[:, None])
    if how is LENGTHS:
        bounds = np.append(0, by.cumsum())
    else:
        bounds = by if how is OFFSETS else np.append(by, len(indices))
    if padding_idx is not None:
        bounds = np.append(0, (indices != padding_idx).cumsum())[bounds]
    return torch.from_numpy(np.maximum(bounds[1:] - bounds[:-1], 1)[:, None])


def _pool(lender: Lender, *arguments: Any) -> Tensor:
    """Rounds wherever PyTorch does. With padding or strided weights, it does not use FBGEMM."""
    indices, offsets, weights, _, dtype, include_last_offset, mode, padding_idx = arguments
    op = lender.op  # First, so that new weights get their words even in a call that is refused.
    if mode != "sum" and (mode != "mean" or weights is not None):
        expected = "'sum' or 'mean'" if weights is None else "'sum' with per_sample_weights"
        raise ValueError(f"the mode of {lender.name} is {mode!r}, expected {expected}")
    padding_idx = packed.from_the_start(padding_idx, op.rows)
    bags = bags_of(indices, offsets, weights, include_last_offset, "sum", padding_idx)
    fbgemm = padding_idx is None and (weights is None or weights.reshape(-1).stride(0) == 1)
    if dtype is torch.float32 and weights is not None and not fbgemm and indices.numel():
        # Each product is rounded before it is added, so the products become a table of their own.
        each = abft.Bags(bags._native[0], weights=bags._native[3], padding_idx=padding_idx)
        products = op._run(each, "float32", torch.get_num_threads())
        op = abft.EmbeddingBag(products, borrow=True, options=op.options)
        op._source = lender.counts
        op.name, order = lender.name, torch.arange(len(products), device="cpu").view(indices.shape)
        bags = bags_of(order, offsets, None, include_last_offset, "sum", None)
    if dtype is torch.bfloat16 and fbgemm:
        # FBGEMM rounds a tie away from zero.
        bits = pooled(op, bags, torch.float32).view(torch.int32)
        sums = ((bits + 0x8000) >> 16).to(torch.int16).view(dtype)
    else:
        sums = pooled(op, bags, dtype)
    if mode == "sum":
        return sums
    # PyTorch rounds a length to the type of the sums, which changes only a 16-bit one.
    lengths = _lengths(bags, padding_idx)
    return sums.div_(lengths if dtype is torch.float32 else lengths.to(dtype))


_POOL = Kernel("embedding_bag_float", packed.BAG_ARGUMENTS, _pool, packed.fake_pool)


class FloatTable(LentModule):
    _HELD = ("weight",)
    weight: Tensor
    max_norm: float | None

    def _look(self) -> tuple[Any, ...] | None:
        weight: Any = self._parameters.get("weight")
        if type(weight) is nn.Parameter:
            return layout_of(weight)
        with private.no_subclasses():
            return layout_of(weight) if type(weight) is Checked or is_plain(weight) else None

    def _tensors(self) -> list[Tensor]:
        weight = self._parameters.get("weight")
        if weight is None or (type(weight) is not nn.Parameter and not is_plain(weight)):
            raise ValueError("the weight of a protected table must be a plain parameter")
        return [weight]

    def _kind(self) -> tuple[int, torch.dtype]:
        """The width and type of a row."""
        if self.max_norm is not None:
            packed.refuse_max_norm(self)
        weight: Any = self.weight if is_dynamo_compiling() else self._parameters.get("weight")
        if weight is None:
            self._tensors()
        if type(weight) is nn.Parameter or torch.compiler.is_compiling():
            return weight.shape[-1], weight.dtype
        with private.no_subclasses():
            return weight.shape[-1], weight.dtype

    def _with_gradient(self, result: Tensor, *inputs: Any) -> Tensor:
        """The checked values, in the tensor that PyTorch's own lookup has put into its graph."""
        if not is_lasting() and (is_dynamo_compiling() or type(result) is Tensor):
            if any(it is not None and it.requires_grad for it in (self.weight, *inputs)):
                plain: Any = nn.Embedding if len(inputs) == 1 else nn.EmbeddingBag
                is_lent = type(self.weight) is StandIn  # As under `torch.func.grad`.
                table = SimpleNamespace(**vars(self), weight=bare(self.weight)) if is_lent else self
                with private.no_subclasses():
                    theirs: Tensor = plain.forward(table, *inputs)
                with torch.no_grad():
                    return theirs.copy_(result)
        return result

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        self._target.refuse_corrupted()
        return super()._apply(fn, recurse)

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        super().register_parameter(name, param)
        if name == "weight" and not torch.compiler.is_compiling():
            self._target.settle(is_reshaped=True)


class FloatEmbedding(FloatTable, nn.Embedding):
    """A ``torch.nn.Embedding`` whose lookups are checked."""

    __module__ = "abft.torch._floats"

    def forward(self, input: Tensor) -> Tensor:
        if is_nested(input):
            return packed.on_values(self.forward, input)
        dim, dtype = self._kind()
        rows = packed.LOOK_UP(self, (input,), dim, dtype)
        return self._with_gradient(rows, input) if torch.is_grad_enabled() else rows


class FloatEmbeddingBag(FloatTable, nn.EmbeddingBag):
    """A ``torch.nn.EmbeddingBag`` whose sums are checked."""

    __module__ = "abft.torch._floats"

    def forward(
        self, input: Tensor, offsets: Tensor | None = None, per_sample_weights: Tensor | None = None
    ) -> Tensor:
        (dim, dtype), last = self._kind(), self.include_last_offset
        given = inputs = input, offsets, per_sample_weights
        if type(input) is not Tensor and is_nested(input):
            inputs, last = packed.unnested(input, per_sample_weights), True
        sums = _POOL(self, inputs, dim, dtype, last, self.mode, self.padding_idx)
        return self._with_gradient(sums, *given) if torch.is_grad_enabled() else sums
