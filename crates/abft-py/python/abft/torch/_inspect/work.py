"""How much arithmetic an operator does, and whether it is checked."""

import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from .._core.registry import target_of
from .._core.walk import plain_tensors
from .._modules.floats.products import Call
from .._modules.tables.lender import Lender

_FLOATS = "abft.torch.protect with floats=True verifies it, if its weight is a plain parameter"
_TABLES = "abft.torch.protect with float_tables=True checks nn.Embedding and nn.EmbeddingBag"
_QUANTIZED = "abft.torch.protect checks quantized modules, and abft.torch.lower a PT2E graph"
_WEIGHTLESS = (
    "neither factor is a weight, as in attention. abft.torch.interact checks a dot interaction"
)
_NO_CHECK = "abft has no check for it"

# The position of the first factor, whose last dimension is summed over.
_PRODUCTS = {
    **dict.fromkeys(("mm", "bmm", "mv", "dot", "vdot", "_int_mm", "_scaled_mm"), 0),
    **dict.fromkeys(("_weight_int8pack_mm", "_weight_int4pack_mm_for_cpu", "mkldnn_linear"), 0),
    **dict.fromkeys(("addmm", "baddbmm", "addmv", "addbmm", "_addmm_activation"), 1),
}
_ATTENTION = re.compile(r"_?scaled_dot_product_.*attention.*|flex_attention")
_FUSED_ATTENTION = ("_native_multi_head_attention", "_transformer_encoder_layer_fwd")
_RECURRENT = re.compile(r"mkldnn_rnn_layer|quantized_(lstm|gru)")
_CONVOLUTION = re.compile(r"_?convolution|q?conv(\dd|_).*")


class Work(NamedTuple):
    name: str
    multiply_adds: int = 0
    advice: str = ""
    checked: bool = False


def _name(func: Any) -> str:
    return str(func.__name__).partition(".")[0]


def is_known(func: Any) -> bool:
    """Whether it is counted as it is. Any other is taken apart first, if it can be."""
    return bool(_ATTENTION.fullmatch(_name(func)) or _RECURRENT.fullmatch(_name(func)))


def _first(result: Any) -> Tensor:
    return result[0] if isinstance(result, tuple | list) else result  # type: ignore[no-any-return]


def _pooled(indices: Tensor, result: Any) -> int:
    return indices.numel() * _first(result).shape[-1]


def _batched(indices: Tensor, offsets: Tensor, result: Tensor, is_pooled: bool) -> int:
    """Tables of several widths count as their mean."""
    features = (len(offsets) - 1) // len(result) if is_pooled and len(result) else 1
    return _pooled(indices, result) // max(features, 1)


def _ours(name: str, args: Sequence[Any], result: Any) -> Work:
    if name == "interact":
        is_on = args[3] in ("default", "strict")
        pairs = result.shape[1] - args[0].shape[2] * args[2]
        count = len(result) * pairs * args[0].shape[2]
        return Work("interaction", count, "" if is_on else "its check is off", is_on)
    if name == "float_product":
        return Work("float layer", Call(args[7], *args[4:7]).multiply_adds(result))
    if name in ("verified_interaction", "float_read", "values", "values_of"):
        return Work(f"abft.{name}")
    target = target_of(args[0])
    if name.endswith("_of"):
        target, args = target.given(*args[1:3]), args[2:]
    options = target.options if isinstance(target, Lender) else [target.op.options]
    is_on = all(it.check != "off" for it in options)
    x, *rest = args[1:]
    if "linear" in name:
        found = "int8 layer", result.numel() * x.shape[-1]
    elif "table_batched" in name:
        found = "table", _batched(x, rest[0], result, rest[2] != 2)
    else:
        found = "table", _pooled(x, result)
    return Work(*found, "" if is_on else "its check is off", is_on)


def _product(name: str, args: Sequence[Any], result: Tensor, weights: set[int]) -> Work:
    first = args[_PRODUCTS[name]]
    count = result.numel() * first.shape[-1] * (len(first) if name == "addbmm" else 1)
    factors = plain_tensors(args[_PRODUCTS[name] :][:2])
    if not all(it.is_floating_point() for it in args[_PRODUCTS[name] :][:2]):
        return Work("int8 layer", count, _QUANTIZED)
    if any(it.untyped_storage()._cdata in weights for it in factors):
        return Work("float layer", count, _FLOATS)
    advice = _WEIGHTLESS if "bmm" in name else "its weight is computed, or is not the model's"
    return Work(name, count, advice)


def _sequences(x: Tensor) -> list[int]:
    return [len(it) for it in x.unbind()] if x.is_nested else [x.shape[-2]] * len(x)


def _matrices(values: Sequence[Any]) -> int:
    tensors = plain_tensors(list(values))
    return sum(it.numel() for it in tensors if it.ndim == 2 and it.is_floating_point())


def of(func: Any, args: Sequence[Any], result: Any, weights: set[int]) -> Work:
    """``weights`` has the addresses of the storages of the model's own tensors."""
    space, name = func.namespace, _name(func).removesuffix("_")
    if space == "abft":
        return _ours(name, args, result)
    if space == "aten" and name in _PRODUCTS:
        return _product(name, args, result, weights)
    if _ATTENTION.fullmatch(name):
        query, key, value = args[:3]
        count = query.numel() // query.size(-1) * key.size(-2) * (query.size(-1) + value.size(-1))
        return Work("attention", count, "it has no weights, and abft has no check for it")
    if name in _FUSED_ATTENTION:
        lengths, width = _sequences(args[0]), args[0].size(-1)
        dense = (it for it in args[1:] if isinstance(it, Tensor) and not it.is_nested)
        stored = [it for it in dense if it.untyped_storage()._cdata in weights]
        count = sum(lengths) * _matrices(stored) + 2 * width * sum(it * it for it in lengths)
        return Work("attention and its layers", count, "PyTorch runs them as one operator")
    if space == "aten" and name in ("embedding", "_embedding_bag", "_embedding_bag_forward_only"):
        return Work("table", _pooled(args[1], result), _TABLES)
    if space == "quantized" and name.startswith("embedding") and "pack" not in name:
        return Work("table", _pooled(args[1], result), _QUANTIZED)
    if space == "fbgemm" and name.startswith("int_nbit_split_embedding_codegen"):
        given = dict(zip((it.name for it in func._schema.arguments), args, strict=False))
        count = _batched(given["indices"], given["offsets"], result, given["pooling_mode"] != 2)
        return Work("table", count, _QUANTIZED)
    if space != "aten" and "linear" in name and "pack" not in name:
        return Work("int8 layer", result.numel() * args[0].shape[-1], _QUANTIZED)
    if _CONVOLUTION.fullmatch(name) and "pack" not in name:
        kernel = args[1] if isinstance(args[1], Tensor) else args[1].weight()
        places = args[0] if space == "aten" and args[6] else result  # If it is transposed.
        return Work("convolution", places.numel() * math.prod(kernel.shape[1:]), _NO_CHECK)
    if _RECURRENT.fullmatch(name):
        size = _matrices(args[1:3]) if name == "mkldnn_rnn_layer" else 0
        gates = 3 if "gru" in name else 4
        size = size or gates * result[1].shape[-1] * (result[1].shape[-1] + args[0].shape[-1])
        return Work("recurrent layer", args[0].numel() // args[0].shape[-1] * size, _NO_CHECK)
    if name == "_trilinear":
        return Work("bilinear layer", len(args[0]) * args[1].numel(), _NO_CHECK)
    return Work(name)
