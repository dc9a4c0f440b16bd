"""From float modules to quantized, checked ones."""

from collections.abc import Callable
from typing import Any

from numpy.typing import NDArray
from torch import Tensor, nn

import abft
from abft import _native
from abft._operator import native_options

from ..._core.encoders import warn_of_padding
from ..._core.tensors import floats
from ..._modules.packed.attention import MultiheadAttention
from ..._modules.packed.linear import DynamicLinear
from ..._modules.packed.slot import skeleton
from ..._modules.packed.tables import Embedding, EmbeddingBag
from ..._patches import swap_class
from .job import Job


def table_by_parts(
    shape: tuple[int, int], bits: int, part: Callable[[slice], NDArray[Any]], options: abft.Options
) -> abft.EmbeddingBag:
    """A fused table from the bytes or the floats of a few rows at a time, to save memory."""
    rows, dim = shape
    native = _native.Table.blank(rows, ("fused", bits, dim, None), native_options(options))
    step = max((1 << 20) // dim, 1)
    for first in range(0, rows, step):
        native.set_rows(first, part(slice(first, first + step)))
    return abft.EmbeddingBag.__new__(abft.EmbeddingBag)._adopt(native, options)


def _rows(weight: Tensor, bits: int, options: abft.Options) -> abft.EmbeddingBag:
    rows, dim = weight.shape
    if weight.is_meta:
        return skeleton(abft.EmbeddingBag, (rows, dim, bits, "fused"), options)
    return table_by_parts((rows, dim), bits, lambda at: floats(weight[at].contiguous()), options)


def table(module: Any, name: str, job: Job) -> Embedding | EmbeddingBag:
    op = job.table(module.weight, lambda: _rows(module.weight, job.bits, job.options))
    if type(module) is nn.Embedding:
        twin: Embedding | EmbeddingBag = Embedding(op)
    else:
        settings = "mode", "include_last_offset", "padding_idx"
        twin = EmbeddingBag(op, **{key: getattr(module, key) for key in settings})
    twin._dtype = module.weight.dtype if "embeddings" in job.keywords else None
    return twin


def quantized_layer(weight: Tensor, bias: Tensor | None, job: Job) -> DynamicLinear:
    if weight.is_meta:
        op = skeleton(abft.Linear, tuple(weight.shape), job.options)
    else:
        values = None if bias is None else floats(bias)
        op = abft.Linear.quantize(floats(weight), bias=values, options=job.options)
    twin = DynamicLinear(op, per_row=job.per_row)
    twin._dtype, twin._has_bias = weight.dtype, bias is not None
    return twin


def layer(module: Any, name: str, job: Job) -> DynamicLinear:
    return quantized_layer(module.weight, module.bias, job)


def is_encoder(module: nn.Module) -> bool:
    return type(module) in (nn.MultiheadAttention, nn.TransformerEncoderLayer) or (
        isinstance(module, nn.TransformerEncoder)
    )


def encoder(module: Any, name: str, job: Job) -> None:
    """Splits the attention, and turns off the fused kernels, which would read float weights."""
    if isinstance(module, nn.TransformerEncoder):
        warn_of_padding(module, name)
        module.use_nested_tensor = False
    elif isinstance(module, nn.TransformerEncoderLayer):
        module.activation_relu_or_gelu = 0
    elif module.bias_k is not None or module.add_zero_attn:
        raise ValueError("it has add_bias_kv or add_zero_attn")
    elif any(key.endswith(("_orig", "_g")) for key, _ in module.named_parameters()):
        raise ValueError("it is pruned or weight-normed")
    else:
        apart = [getattr(module, f"{it}_proj_weight") for it in "qkv"]
        weights = apart if module.in_proj_weight is None else module.in_proj_weight.chunk(3)
        biases = [None] * 3 if module.in_proj_bias is None else module.in_proj_bias.chunk(3)
        pairs = *zip(weights, biases, strict=True), (module.out_proj.weight, module.out_proj.bias)
        layers = [quantized_layer(*it, job).train(module.training) for it in pairs]
        for letter, new in zip(("q", "k", "v", "out"), layers, strict=True):
            new.op.name = f"{name}.{letter}_proj"
            setattr(module, f"{letter}_proj", new)
        for gone in "in_proj_bias", *(f"{it}_proj_weight" for it in ("in", *"qkv")):
            module.register_parameter(gone, None)
        swap_class(module, MultiheadAttention)
