"""The ``weight`` and ``bias`` of modules that keep them packed. Each is a verified copy."""

import re
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

import abft

from ... import _torch_private as private
from ..._core.kernel import Kernel
from .slot import Slot, saved_arrays


def _values(slot: Slot[Any], name: str, shape: list[int], dtype: torch.dtype) -> Tensor:
    if isinstance(slot.op, abft.EmbeddingBag):
        values = slot.op.run(abft.Bags(np.arange(shape[0])))
    elif name == "bias":
        values = saved_arrays(slot.op)["bias"].copy()
    else:
        saved = saved_arrays(slot.op)
        values = ((saved["weight"] - saved["zero_point"]).astype(np.float32) * saved["scale"]).T
    return torch.from_numpy(values).to(dtype).contiguous()


def _fake(name: str, shape: list[int], dtype: torch.dtype) -> Tensor:
    return torch.empty(shape, dtype=dtype, device="cpu")


_VALUES = Kernel("values", "str name, int[] shape, ScalarType dtype", _values, _fake)
_METADATA = {"__get__", "__len__", "size", "dim", "numel", "is_floating_point", "element_size"}
# How a parent computes with the weight of a layer that it does not call.
_USES = re.compile(r"linear|embedding(_bag)?|_*r?matmul_*|(add|b)?mm|einsum|t|transpose|permute")


class Dequantized(Tensor):
    """A read-only tensor that is computed when its values are used. Models such as T5 look at the
    type of a weight on every call."""

    _source: tuple[Slot[Any], str, list[int], torch.dtype]

    @staticmethod
    def __new__(cls, slot: Slot[Any], name: str, shape: list[int], dtype: torch.dtype) -> Any:
        device = "meta" if slot.is_empty else "cpu"
        tensor = private.make_wrapper(cls, shape, dtype=dtype, device=torch.device(device))
        tensor._source = slot, name, shape, dtype
        return tensor

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = func.__name__
        if name in _METADATA or name == "detach":
            with private.no_subclasses():
                return func(*args, **kwargs or {})
        writes = name in ("__setitem__", "__set__") or (name[-1] == "_" and name[0] != "_")
        target = args[0] if args else (kwargs or {}).get("tensor")
        if writes and isinstance(target, cls):
            raise RuntimeError(f"{name} cannot change the weights of a protected module")
        return cls.__torch_dispatch__(func, types, args, kwargs)

    @classmethod
    def __torch_dispatch__(  # type: ignore[override]
        cls, func: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if func is torch.ops.aten.detach.default:
            return cls(*args[0]._source)
        if _USES.fullmatch(name := func.__name__.partition(".")[0]):
            warnings.warn(f"{name} on a protected module's weight is not checked", stacklevel=3)
        args, kwargs = private.tree_map_only(cls, lambda it: _values(*it._source), (args, kwargs))
        return func(*args, **kwargs or {})


def dequantized(module: Any, name: str, shape: list[int]) -> Tensor:
    dtype = module._dtype or torch.float32
    if torch.compiler.is_dynamo_compiling():
        values: Tensor = _VALUES.recorded(module, name, shape, dtype)
        return values
    lazy: Tensor = Dequantized(module._target, name, shape, dtype)
    vars(lazy).update(vars(module).get(f"_attributes_of_{name}", {}))
    return lazy


def quantized_weight(layer: abft.Linear) -> Tensor:
    """What ``weight()`` gives for a quantized layer of ``torch.ao``."""
    saved = saved_arrays(layer)
    codes, scale, zero = torch.tensor(saved["weight"].T), saved["scale"], saved["zero_point"]
    if scale.ndim == zero.ndim == 0:
        return private.per_tensor_quantized(codes.contiguous(), float(scale), int(zero))
    scales, zeros = (torch.tensor(each).expand(layer.n) for each in (scale, zero))
    return private.per_channel_quantized(codes.contiguous(), scales.double(), zeros.long(), 0)


def quantized_rows(table: abft.EmbeddingBag) -> Tensor:
    """What ``weight()`` gives for a quantized table of ``torch.ao``."""
    rows, size = saved_arrays(table)["rows"], table.dim * table.bits // 8
    stored = rows[:, size:-8].copy().view(np.float32 if table.bits == 8 else np.float16)
    scales, biases = torch.from_numpy(stored).float().T.contiguous()
    dtype = torch.quint8 if table.bits == 8 else torch.quint4x2
    how: Any = {"scales": scales, "zero_points": -biases / scales, "axis": 0, "dtype": dtype}
    weight = private.empty_per_channel_quantized((table.rows, table.dim), **how)
    codes_of(weight, size).copy_(torch.from_numpy(rows[:, :size]))
    return weight


def codes_of(weight: Tensor, row_bytes: int) -> Tensor:
    """The bytes of a quantized table, which ``int_repr`` would copy."""
    codes = torch.empty(0, dtype=torch.uint8, device="cpu")
    return codes.set_(weight.untyped_storage(), 0, (len(weight), row_bytes), (row_bytes, 1))
