"""From a model to its protected copy."""

import copy
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import nn

import abft

from .._operator import Check, OnFault
from ._modules import DynamicLinear, EmbeddingBag, ProtectedModule

# What a module keeps of its user's making.
HOOKS = (
    "_forward_hooks",
    "_forward_hooks_with_kwargs",
    "_forward_hooks_always_called",
    "_forward_pre_hooks",
    "_forward_pre_hooks_with_kwargs",
)


def _convert(model: nn.Module, replacement: Callable[[str, nn.Module], Any]) -> nn.Module:
    if not isinstance(model, nn.Module):
        raise TypeError(f"expected a torch.nn.Module, not {type(model).__name__}")
    # Seeding the memo of deepcopy keeps shared modules shared, and copies no replaced weights.
    memo: dict[int, Any] = {}
    for path, module in model.named_modules():
        name = path or type(module).__name__
        try:
            twin = replacement(name, module)
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
        if twin is not None:
            twin.op.name, twin.training, memo[id(module)] = name, module.training, twin
            vars(twin).update({hooks: copy.copy(getattr(module, hooks)) for hooks in HOOKS})
        for tensor in vars(module).values():
            if isinstance(tensor, torch.Tensor) and not tensor.is_leaf:
                memo[id(tensor)] = tensor.detach().clone()  # deepcopy refuses these.
    converted = copy.deepcopy(model, memo)
    if left := unprotected(converted):
        layers = ", ".join(f"{name or 'the model'} ({kind})" for name, kind in left.items())
        warnings.warn(f"abft left these layers unprotected: {layers}", stacklevel=3)
    return converted


def protect(
    model: nn.Module, on_fault: OnFault = "raise", *, check: Check = "default"
) -> nn.Module:
    """A copy of ``model`` with its quantized Linear, EmbeddingBag and Embedding modules checked.

    A fault raises `abft.SoftError`; with ``on_fault="recover"``, only if it outlasts three retries.
    A warning lists the layers that are left unprotected.
    """
    from ._quantized import replacement

    options = abft.Options(check=check, on_fault=on_fault)

    def twin(name: str, module: nn.Module) -> Any:
        return replacement(name, module, options)

    return _convert(model, twin)


def quantize(
    model: nn.Module,
    on_fault: OnFault = "raise",
    *,
    check: Check = "default",
    bits: int = 8,
    per_row: bool = False,
) -> nn.Module:
    """A copy of a float ``model`` with its Linear and EmbeddingBag modules quantized and checked.

    Weights get a scale for each output, and tables ``bits`` for each value. Activations are
    quantized on each call: with ``per_row``, so that no result depends on the rest of its batch.
    """
    options = abft.Options(check=check, on_fault=on_fault)
    # This parent reads its children's weights instead of calling them.
    parents = (
        m for m in getattr(model, "modules", list)() if type(m) is nn.TransformerEncoderLayer
    )
    read_directly = {id(child) for parent in parents for child in parent.children()}

    def floats(tensor: torch.Tensor) -> Any:
        return tensor.detach().float().cpu().numpy()

    def twin(_: str, module: nn.Module) -> Any:
        if not isinstance(getattr(module, "weight", None), nn.Parameter):
            return None  # A hook derives the weight on each call, as after pruning.
        if type(module) is nn.Linear and id(module) not in read_directly:
            bias = None if module.bias is None else floats(module.bias)
            layer = abft.Linear.quantize(floats(module.weight), bias=bias, options=options)
            return DynamicLinear(layer, per_row=per_row)
        if type(module) is nn.EmbeddingBag and module.mode != "max" and module.max_norm is None:
            return EmbeddingBag(
                abft.EmbeddingBag.quantize(floats(module.weight), bits=bits, options=options),
                mode="mean" if module.mode == "mean" else "sum",
                include_last_offset=module.include_last_offset,
                padding_idx=module.padding_idx,
            )
        return None

    return _convert(model, twin)


def unprotected(model: nn.Module) -> dict[str, str]:
    """The names and types of the modules that have weights of their own, and no check."""

    def has_weights(name: str, module: nn.Module) -> bool:
        if name.endswith("_packed_params"):
            return False
        return hasattr(module, "_packed_params") or any(True for _ in module.parameters(False))

    return {
        name: f"{type(module).__module__}.{type(module).__name__}"
        for name, module in model.named_modules()
        if has_weights(name, module)
    }


def stats(model: nn.Module) -> dict[str, abft.Stats]:
    """The counts of checks, faults and recoveries of each protected module, by name."""
    modules = model.named_modules()
    return {name: m.stats for name, m in modules if isinstance(m, ProtectedModule)}
