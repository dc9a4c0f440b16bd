"""From a model to a protected one."""

import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import fx, nn

import abft
from abft._operator import Check, OnFault

from .._core.walk import Modules, modules, own_tensors
from .._export import pt2e
from .._memory.guard import refuse_corrupted
from .._memory.keeper import watch
from .._modules.floats.interaction_arch import InteractionArch, wrapped
from .._modules.floats.parameters import guard_others
from .._modules.tables.module import LentModule
from . import replace
from .adapters import adapters_for, plain
from .adapters.job import Job
from .warning import warning

Reasons = dict[str, str]


def _adapt(found: Modules, job: Job, packs: bool, reasons: Reasons) -> replace.Twins:
    """Runs the adapters of one sort. A module that is refused gets a reason, and stops no other."""
    inside, twins = wrapped(found), []
    for path, module in found:
        name = path or type(module).__name__
        for adapter in adapters_for(module, job):
            # A checked parameter works in any code, and the interaction gives its own warning.
            is_open = adapter.keyword == "floats" or InteractionArch.accepts(module)
            if "forward" in vars(module) and not is_open:
                reasons.setdefault(path, "its forward was replaced")
            if adapter.packs != packs or path in reasons or id(module) in inside:
                continue
            try:
                if (twin := adapter.convert(module, name, job)) is not None:
                    twin.op.name = twin.op.name or name  # type: ignore[union-attr]
                    twins.append((module, twin))
            except (ValueError, IndexError) as error:
                if "cannot allocate" in str(error):
                    raise
                reasons[path] = str(error)
    return twins


def _read_directly(found: Modules) -> Reasons:
    """The layers whose parent reads their weights instead of calling them."""
    parents = (module for _, module in found if type(module) is nn.TransformerEncoderLayer)
    children = {id(child) for parent in parents for child in parent.children()}
    layers = (path for path, it in found if id(it) in children and type(it) is nn.Linear)
    return dict.fromkeys(layers, "its parent does not always call it")


def _in_fused_modules(found: Modules) -> Iterator[tuple[str, nn.Module]]:
    """A checked parameter would turn off PyTorch's fused attention, and so change its bits."""
    fused = nn.MultiheadAttention, nn.TransformerEncoderLayer
    inner = {id(it) for _, module in found if isinstance(module, fused) for it in module.modules()}
    return ((path, module) for path, module in found if id(module) in inner)


def _convert(found: Modules, job: Job, inplace: bool, reasons: Reasons) -> nn.Module:
    model = found[0][1]
    reasons.update({} if "attention" in job.keywords else _read_directly(found))
    # A module may be tied to a table that is protected already.
    refuse_corrupted(own_tensors(it) for _, it in found if not isinstance(it, LentModule))
    # Twins are made first, so that the weights which they replace are not copied.
    twins = _adapt(found, job, True, reasons)
    if inplace:
        replace.in_place(twins)
    else:
        model = replace.copied(found, twins)
    found = modules(model) if twins or not inplace else found
    for path, module in _in_fused_modules(found) if "floats" in job.keywords else ():
        job.left.update(id(it) for it in module.parameters(recurse=False))
        if isinstance(module, nn.Linear | nn.MultiheadAttention):
            reasons[path] = "PyTorch's fused attention reads its weights"
    _adapt(found, job, False, reasons)
    for path, module in found if "floats" in job.keywords and not job.is_lowered else ():
        guard_others(module, path or type(module).__name__, job.options)
    watch(found := modules(model) if job.keywords & {"cross_nets", "attention"} else found)
    for note in dict.fromkeys(job.notes):
        warnings.warn(note, stacklevel=3)
    if message := warning(found, reasons, job):
        warnings.warn(message, stacklevel=3)
    return model


def _job(function: str, check: Check, on_fault: OnFault, **flags: bool) -> Job:
    abft.backend()  # A bad ABFT_BACKEND must raise, and not pass for a flaw of each layer.
    keywords = {name for name, is_set in flags.items() if is_set}
    return Job(function, keywords, abft.Options(check=check, on_fault=on_fault))


def protect(
    model: nn.Module,
    on_fault: OnFault = "raise",
    *,
    check: Check = "default",
    float_tables: bool = False,
    floats: bool = False,
    inplace: bool = False,
) -> nn.Module:
    """A copy of ``model`` that gives the same results, and checks its quantized layers and tables.

    Those of ``torch.ao``, torchao, TorchRec and FBGEMM are covered, and with ``float_tables`` also
    float Embedding and EmbeddingBag modules. The result of TorchRec's ``InteractionArch`` is
    verified. With ``inplace``, ``model`` itself is changed.

    ``floats`` covers float tables too, and verifies each product with a float parameter, in any
    code. Writing such a parameter in place is then a fault, until `refresh`.

    A fault raises `abft.SoftError`; with ``on_fault="recover"``, only if it outlasts three retries.
    A warning lists the layers that are left unprotected.
    """
    job = _job("protect", check, on_fault, float_tables=float_tables or floats, floats=floats)
    return _convert(modules(model), job, inplace, {})


def quantize(
    model: nn.Module,
    on_fault: OnFault = "raise",
    *,
    check: Check = "default",
    bits: int = 8,
    per_row: bool = False,
    embeddings: bool = False,
    cross_nets: bool = False,
    attention: bool = False,
    inplace: bool = False,
) -> nn.Module:
    """A copy of a float ``model`` with its Linear and EmbeddingBag modules quantized and checked.

    Weights get a scale for each output, and tables ``bits`` for each value. Activations are
    quantized on each call: with ``per_row``, so that no result depends on the rest of its batch.

    With ``embeddings``, Embedding modules are quantized too, and all tables give the type of their
    weights, not always float32. With ``cross_nets``, so are the kernels of TorchRec's cross
    networks, and with ``attention`` the layers inside ``nn.MultiheadAttention`` and
    ``nn.TransformerEncoderLayer``. With ``inplace``, ``model`` itself is changed.
    """
    flags = {"embeddings": embeddings, "cross_nets": cross_nets, "attention": attention}
    job = _job("quantize", check, on_fault, **flags)
    job.bits, job.per_row, found = bits, per_row, modules(model)
    tables = (plain.is_table(it) and any(adapters_for(it, job)) for _, it in found)
    if bits not in (8, 4, 2) and any(tables):
        raise ValueError(f"bits is {bits}, not 8, 4 or 2")
    registered = {id(module) for module in model.modules()}
    reasons = {path: "it is not registered" for path, it in found if id(it) not in registered}
    return _convert(found, job, inplace, reasons)


def lower(
    graph: fx.GraphModule,
    on_fault: OnFault = "raise",
    *,
    check: Check = "default",
    inplace: bool = False,
) -> fx.GraphModule:
    """A copy of the result of ``convert_pt2e``, whose quantized layers run on checked kernels.

    A layer takes in the ReLU and the quantization that follow it, and passes on plain uint8 codes.
    Its product is exact, where the graph's own is a float one that rounds. Tables and float layers
    are protected as by ``protect(floats=True)``. A warning names what is left as it is.
    """
    if not isinstance(graph, fx.GraphModule):
        raise TypeError(f"expected the GraphModule of convert_pt2e, not {type(graph).__name__}")
    job = _job("protect", check, on_fault, float_tables=True, floats=True)
    lowered: Any = graph if inplace else replace.copied(modules(graph), [])
    with torch.no_grad():
        reasons = pt2e.convert(lowered, job)
    job.notes += [f"abft left the node {node} as it is: {why}" for node, why in reasons.items()]
    job.left.update(pt2e.other_parameters(lowered))
    job.is_lowered = True
    _convert(modules(lowered), job, True, {})
    return lowered  # type: ignore[no-any-return]
