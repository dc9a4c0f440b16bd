"""What takes the place of the modules and the functions that ``torch.export`` cannot trace.

PyTorch has no fake quantized tensors. So in a trace they are floats, between operators of ours that
mark where they are quantized and dequantized. No graph with those operators leaves the process.
"""

import functools
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

import abft

from .._core.registry import handle_of
from .._core.tensors import array
from .._modules.packed.linear import Linear, fake_linear
from .._modules.packed.slot import skeleton
from .._modules.tables import batched_call
from .values import Makers

_LIBRARY = torch.library.Library("abft_freeze", "DEF")


def _define(name: str, arguments: str, fake: Callable[..., Tensor]) -> Any:
    _LIBRARY.define(f"{name}({arguments}) -> Tensor")
    _LIBRARY.impl(name, fake, "Meta")
    return getattr(torch.ops.abft_freeze, name)


def _like(x: Tensor, *_: object) -> Tensor:
    return torch.empty_like(x)


_QUANTIZE = _define("quantize", "Tensor x, Tensor scale, Tensor zero_point", _like)
_DEQUANTIZE = _define("dequantize", "Tensor x", _like)
_define("requantize", "Tensor x, Tensor like", _like)
_STATIC = _define(
    "linear_static",
    "Tensor handle, Tensor x, int n, float scale, int zero_point",
    lambda _, *it: fake_linear(*it),
)
_define(
    "offsets_of",
    "Tensor offsets, int feature, int features",
    lambda offsets, _, count: offsets.new_empty((offsets.shape[0] - 1) // count + 1),
)


def _quantize(input: Tensor, scale: Any, zero_point: Any, dtype: Any = torch.quint8) -> Tensor:
    if dtype is not torch.quint8:
        raise TypeError(f"it quantizes activations to {dtype}, and not to torch.quint8")
    codes: Tensor = _QUANTIZE(input, torch.as_tensor(scale), torch.as_tensor(zero_point))
    return codes


def _on_floats(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """A quantized operator, whose last two arguments are the scale and zero point of its result."""

    def call(*args: Any, **kwargs: Any) -> Tensor:
        named = [kwargs.pop(it) for it in ("scale", "zero_point") if it in kwargs]
        *operands, scale, zero_point = *args, *named
        return _quantize(function(*map(_dequantized, operands), **kwargs), scale, zero_point)

    return call


def _dequantized(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_DEQUANTIZE(it) for it in value]
    return _DEQUANTIZE(value) if isinstance(value, Tensor) else value


_QUANTIZED = torch.ops.quantized
_FUNCTIONS: dict[Any, Callable[..., Tensor]] = {
    torch.quantize_per_tensor: _quantize,
    torch.dequantize: _DEQUANTIZE,
    Tensor.dequantize: _DEQUANTIZE,
    _QUANTIZED.add: _on_floats(torch.add),
    _QUANTIZED.add_relu: _on_floats(lambda a, b: (a + b).relu()),
    _QUANTIZED.mul: _on_floats(torch.mul),
    _QUANTIZED.cat: _on_floats(torch.cat),
    _QUANTIZED.leaky_relu: _on_floats(nn.functional.leaky_relu),
}


class QuantizedAsFloats(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return _FUNCTIONS.get(func, func)(*args, **kwargs or {})


class Quantize(nn.Module):
    def __init__(self, scale: float, zero_point: int, dtype: torch.dtype) -> None:
        super().__init__()
        self.scale, self.zero_point, self.dtype = scale, zero_point, dtype

    def forward(self, X: Tensor) -> Tensor:  # noqa: N803
        return _quantize(X, self.scale, self.zero_point, self.dtype)


class StaticLinear(Linear):
    named_modules = nn.Module.named_modules

    def forward(self, x: Tensor) -> Tensor:
        y: Tensor = _STATIC(self._handle, x, self.out_features, self.scale, self.zero_point)
        return y


class Encoder(nn.TransformerEncoder):
    """PyTorch would read the mask to see whether it is causal. That is only a hint."""

    def forward(
        self, src: Any, mask: Any = None, src_key_padding_mask: Any = None, is_causal: Any = None
    ) -> Tensor:
        return super().forward(src, mask, src_key_padding_mask, bool(is_causal))


class Decoder(nn.TransformerDecoder):
    """As `Encoder`."""

    def forward(self, *args: Any, **kwargs: Any) -> Tensor:
        hint = {"tgt_is_causal": bool(kwargs.get("tgt_is_causal"))} if len(args) < 7 else {}
        return super().forward(*args, **{**kwargs, **hint})


class Batched(nn.Module):
    """Some tables of one of FBGEMM's table-batched modules, each feature with its table."""

    def __init__(self, tbe: Any, tables: list[abft.EmbeddingBag], features: list[int]) -> None:
        super().__init__()
        from .._modules.tables.table_batched import OUTPUTS

        self._handle = handle_of(SimpleNamespace(ops=tables, features=features))
        width = sum(tables[it].dim for it in features)
        self._settings = int(tbe.pooling_mode), OUTPUTS[tbe.output_dtype], len(features), width

    def forward(self, indices: Tensor, offsets: Tensor, per_sample_weights: Any = None) -> Tensor:
        sums: Tensor = batched_call.RUN.op(
            self._handle, indices, offsets, per_sample_weights, *self._settings
        )
        return sums


def tables_of(tbe: Any, makers: Makers) -> list[abft.EmbeddingBag]:
    """Operators without rows, which ``makers`` then has the way to."""
    from .._modules.tables.table_batched import TableBatchedEmbeddings, validate

    def copy(at: int, start: int, rows: int, _: int, stride: int, *kind: Any) -> object:
        stored = array(tbe.weights_host)[start : start + rows * stride].reshape(rows, stride)
        entries = array(tbe.index_remappings_array)
        own = (
            entries[slice(*tbe.index_remappings_array_offsets[at : at + 2].tolist())]
            if entries.size
            else entries
        )
        how = dict(zip(("layout", "bits", "dim"), kind, strict=True))
        return abft.EmbeddingBag(stored, pruning_map=own if own.size else None, **how)._native

    validate(tbe)
    tables = []
    for at, table in enumerate(TableBatchedEmbeddings._description(tbe)["tables"]):
        _, rows, _, _, layout, bits, dim = table
        tables.append(skeleton(abft.EmbeddingBag, (rows, dim, bits, layout), abft.Options()))
        makers[tables[-1]] = functools.partial(copy, at, *table)
    return tables


class QuantizedCollection(nn.Module):
    """TorchRec's quantized ``EmbeddingBagCollection``, with the names of its float one."""

    def __init__(self, module: Any, makers: Makers) -> None:
        super().__init__()
        self.embedding_bags, self._features = nn.ModuleDict(), list[tuple[str, str]]()
        for tbe, configs in zip(module._emb_modules, module._key_to_tables.values(), strict=True):
            for table, config in zip(tables_of(tbe, makers), configs, strict=True):
                self.embedding_bags[config.name] = Batched(tbe, [table], [0])
                self._features += [(config.name, it) for it in config.feature_names]
        self._names, self._widths = module._embedding_names, module._length_per_key
        self.is_weighted, self.embedding_bag_configs = (
            module.is_weighted,
            module.embedding_bag_configs,
        )

    def forward(self, features: Any) -> Any:
        from torchrec.sparse.jagged_tensor import KeyedTensor

        sums = []
        for table, key in self._features:
            own = features[key]
            weights = own.weights() if self.is_weighted() else None
            sums.append(self.embedding_bags[table](own.values(), own.offsets(), weights))
        return KeyedTensor(self._names, self._widths, torch.cat(sums, 1))
