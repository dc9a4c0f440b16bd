"""From a model to a protected one."""

import sys
import warnings
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from torch import nn

import abft

from .._operator import Check, OnFault
from . import _floats, _quantize, _replace, _torchao
from ._interaction_arch import InteractionArch, wrapped
from ._lent import LentModule, watch
from ._report import census, kind_of
from ._tables import Embedding, EmbeddingBag
from ._walk import modules

Result = TypeVar("Result")
Reasons = dict[str, str]

TBE = "fbgemm_gpu.split_table_batched_embeddings_ops_inference"


def _each(
    found: Iterable[tuple[str, nn.Module]],
    convert: Callable[[str, Any], Result | None],
    reasons: Reasons,
) -> list[tuple[nn.Module, Result]]:
    """The modules that ``convert`` takes. One that it refuses gets a reason, and stops no other."""
    results = []
    for path, module in found:
        if "forward" in vars(module):
            reasons[path] = "its forward was replaced"
            continue
        try:
            if (result := convert(path or type(module).__name__, module)) is not None:
                results.append((module, result))
        except (ValueError, IndexError) as error:
            if "cannot allocate" in str(error):
                raise
            reasons[path] = str(error)
    return results


def _replaced(
    model: nn.Module,
    found: Iterable[tuple[str, nn.Module]],
    twin_of: Callable[[str, Any], Any],
    reasons: Reasons,
    inplace: bool,
) -> nn.Module:
    def named_twin(name: str, module: nn.Module) -> Any:
        if (twin := twin_of(name, module)) is not None:
            twin.op.name = twin.op.name or name
        return twin

    twins = _each(found, named_twin, reasons)
    if not inplace:
        return _replace.copied(model, twins)
    _replace.in_place(twins)
    return model


def _read_directly(found: list[tuple[str, nn.Module]]) -> Reasons:
    """The layers whose parent reads their weights instead of calling them."""
    parents = (module for _, module in found if type(module) is nn.TransformerEncoderLayer)
    children = {id(child) for parent in parents for child in parent.children()}
    layers = (path for path, it in found if id(it) in children and type(it) is nn.Linear)
    return dict.fromkeys(layers, "its parent does not always call it")


def _warn(model: nn.Module, reasons: Reasons, advice: Callable[[nn.Module], str | None]) -> None:
    found = census(model)
    if found.checked and not found.left:
        return
    message = "abft found no weights that it can check"
    if found.left:
        why = {name: f": {reason}" for name, reason in reasons.items()}
        layers = ", ".join(
            f"{name or 'the model'} ({kind_of(module)}{why.get(name, '')})"
            for name, module in found.left.items()
        )
        message = f"abft left these layers unprotected: {layers}"
    total = found.checked + found.unchecked
    # Rounded down, so that 100% means all.
    share = f"It checks {int(found.share * 1000) / 10}% of {total:,} bytes of weights"
    if not found.checked:
        archs = (it for _, it in modules(model) if isinstance(it, InteractionArch))
        verifies = any(it.op.options.check in ("default", "strict") for it in archs)
        share = f"{'Only the interaction' if verifies else 'Nothing'} is protected: it checks 0%"
    sentences = [message, share]
    tips = (advice(module) for name, module in found.left.items() if name not in reasons)
    sentences += dict.fromkeys(tip for tip in tips if tip)
    warnings.warn(". ".join(sentences) + ".", stacklevel=3)


def _is_float_layer(module: nn.Module) -> bool:
    return type(module) is nn.Linear and _floats.has_plain_weight(module)


def _options(check: Check, on_fault: OnFault) -> abft.Options:
    abft.backend()  # A bad ABFT_BACKEND must raise, and not pass for a flaw of each layer.
    return abft.Options(check=check, on_fault=on_fault)


def _is_tbe(module: nn.Module) -> bool:
    return TBE in sys.modules and type(module).__module__ == TBE


def protect(
    model: nn.Module,
    on_fault: OnFault = "raise",
    *,
    check: Check = "default",
    float_tables: bool = False,
    inplace: bool = False,
) -> nn.Module:
    """A copy of ``model`` that gives the same results, and checks its quantized layers and tables.

    Those of ``torch.ao``, torchao, TorchRec and FBGEMM are covered, and with ``float_tables`` also
    float Embedding and EmbeddingBag modules. The result of TorchRec's ``InteractionArch`` is
    verified. With ``inplace``, ``model`` itself is changed.

    A fault raises `abft.SoftError`; with ``on_fault="recover"``, only if it outlasts three retries.
    A warning lists the layers that are left unprotected.
    """
    from ._quantized import replacement

    options, found = _options(check, on_fault), modules(model)
    reasons, tied = _read_directly(found), dict[int, abft.EmbeddingBag]()

    def twin(name: str, module: nn.Module) -> Any:
        if _torchao.is_torchao(module):
            return _torchao.replacement(module, options)
        return replacement(name, module, options, tied)

    def lend(name: str, module: nn.Module) -> LentModule | None:
        if _is_tbe(module):
            from . import _tbe

            _tbe.convert(module, name, options)
        elif float_tables and _floats.is_float_table(module):
            _floats.convert(module, name, options)
        else:
            return None
        return module if isinstance(module, LentModule) else None

    def advice(module: nn.Module) -> str | None:
        if _floats.is_float_table(module):
            return "float_tables=True checks float tables as they are"
        return "abft.torch.quantize covers float Linear layers" if _is_float_layer(module) else None

    model = _replaced(model, [it for it in found if it[0] not in reasons], twin, reasons, inplace)
    found = modules(model)
    inside = wrapped(found)
    for path, module in found:
        if InteractionArch.accepts(module) and id(module) not in inside:
            InteractionArch.convert(module, path or type(module).__name__, options)
    if lent := _each(found, lend, reasons):
        watch(model, [module for _, module in lent])
    _warn(model, reasons, advice)
    return model


def quantize(
    model: nn.Module,
    on_fault: OnFault = "raise",
    *,
    check: Check = "default",
    bits: int = 8,
    per_row: bool = False,
    embeddings: bool = False,
    inplace: bool = False,
) -> nn.Module:
    """A copy of a float ``model`` with its Linear and EmbeddingBag modules quantized and checked.

    Weights get a scale for each output, and tables ``bits`` for each value. Activations are
    quantized on each call: with ``per_row``, so that no result depends on the rest of its batch.

    With ``embeddings``, Embedding modules are quantized too, and all tables give the type of their
    weights, not always float32. With ``inplace``, ``model`` itself is changed.
    """
    options, found = _options(check, on_fault), modules(model)
    registered = {id(module) for module in model.modules()}
    reasons = {path: "it is not registered" for path, it in found if id(it) not in registered}
    reasons.update(_read_directly(found))
    tied: dict[int, abft.EmbeddingBag] = {}

    def wanted(module: nn.Module) -> bool:
        return _floats.is_float_table(module) and (embeddings or type(module) is nn.EmbeddingBag)

    def twin(_: str, module: Any) -> Any:
        if _is_float_layer(module):
            return _quantize.layer(module, per_row, options)
        if not wanted(module):
            return None
        if (key := id(module.weight)) not in tied:
            tied[key] = _quantize.table(module.weight, bits, options)
        table: Embedding | EmbeddingBag
        if type(module) is nn.Embedding:
            table = Embedding(tied[key])
        else:
            table = EmbeddingBag(
                tied[key],
                mode="mean" if module.mode == "mean" else "sum",
                include_last_offset=module.include_last_offset,
                padding_idx=module.padding_idx,
            )
        table._dtype = module.weight.dtype if embeddings else None
        return table

    def advice(module: nn.Module) -> str | None:
        if _floats.is_float_table(module):
            return "embeddings=True quantizes Embedding modules too"
        packed = _is_tbe(module) or _torchao.is_torchao(module) or hasattr(module, "_packed_params")
        return "abft.torch.protect covers modules that are quantized already" if packed else None

    if bits not in (8, 4, 2) and any(wanted(module) for _, module in found):
        raise ValueError(f"bits is {bits}, not 8, 4 or 2")
    model = _replaced(model, [it for it in found if it[0] not in reasons], twin, reasons, inplace)
    _warn(model, reasons, advice)
    return model
