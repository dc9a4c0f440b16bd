"""Reads PyTorch's own quantized modules. They are deprecated, so nothing else refers to them."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch.ao.nn import quantized
from torch.ao.nn.intrinsic import quantized as fused
from torch.ao.nn.intrinsic.quantized import dynamic as fused_dynamic
from torch.ao.nn.quantized import dynamic

import abft

from ..._core.tensors import advise, array
from ..._modules.packed.linear import DynamicLinear, Linear
from ..._modules.packed.tables import Embedding, EmbeddingBag
from ..._modules.packed.weights import codes_of
from .job import Job
from .quantizing import table_by_parts

_STATIC = quantized.Linear, fused.LinearReLU
_DYNAMIC = dynamic.Linear, fused_dynamic.LinearReLU


def _layer(module: Any, relu: bool, options: abft.Options) -> abft.Linear:
    weight, bias = module._weight_bias()
    if weight.qscheme() == torch.per_tensor_affine:
        scale, zero_point = weight.q_scale(), weight.q_zero_point()
    else:
        scale, zero_point = weight.q_per_channel_scales(), weight.q_per_channel_zero_points()
    how: Any = {"scale": scale, "zero_point": zero_point, "relu": relu, "options": options}
    return abft.Linear(weight.int_repr().numpy(), bias=None if bias is None else array(bias), **how)


def _table(module: Any, options: abft.Options) -> abft.EmbeddingBag:
    weight = module.weight()
    (rows, dim), bits = weight.shape, 4 if weight.dtype == torch.quint4x2 else 8
    scales, zero_points = weight.q_per_channel_scales(), weight.q_per_channel_zero_points()
    codes = codes_of(weight, dim * bits // 8).numpy()

    def part(at: slice) -> NDArray[np.uint8]:
        # The scale and bias of each row, as PyTorch's prepacking derives and stores them.
        scale = scales[at].float()
        parameters = torch.stack([scale, -(zero_points[at].float() * scale)], 1)
        stored = (parameters if bits == 8 else parameters.half()).numpy().view(np.uint8)
        fused = np.hstack([codes[at], stored])
        # PyTorch gives its rows only by unpacking them all. That copy shrinks as ours grows.
        advise(codes[at], "MADV_DONTNEED")
        return fused

    return table_by_parts((rows, dim), bits, part, options)


def accepts(module: Any) -> bool:
    """A subclass may compute anything."""
    kind = type(module)
    if kind in _DYNAMIC:
        return bool(module._packed_params.dtype == torch.qint8)
    if kind is quantized.EmbeddingBag:
        return not module.pruned_weights
    return kind in (*_STATIC, quantized.Embedding)


def convert(module: Any, name: str, job: Job) -> Any:
    twin = _twin(module, name, job)
    twin._like_ao = True
    return twin


def _twin(module: Any, name: str, job: Job) -> Any:
    kind, options = type(module), job.options
    if kind in _STATIC:
        layer = _layer(module, kind is fused.LinearReLU, options)
        return Linear(layer, scale=module.scale, zero_point=module.zero_point)
    if kind in _DYNAMIC:
        if torch.backends.quantized.engine == "qnnpack":
            job.notes.append(
                "the qnnpack engine quantizes the input of a dynamic layer in its own way. "
                "Protected layers give the results of the x86 and fbgemm engines"
            )
        relu = kind is fused_dynamic.LinearReLU
        # Modules saved before version 4 use all eight bits.
        reduce_range = relu or (module.version or 0) >= 4
        return DynamicLinear(_layer(module, relu, options), reduce_range=reduce_range)
    table = job.table(module._packed_params._packed_weight, lambda: _table(module, options))
    if kind is quantized.Embedding:
        return Embedding(table)
    if module.mode != "sum":
        job.notes.append(
            f"{name} has mode {module.mode!r}, but PyTorch's quantized EmbeddingBag always sums, "
            "and so does its protected twin"
        )
    return EmbeddingBag(table, include_last_offset=module.include_last_offset)
