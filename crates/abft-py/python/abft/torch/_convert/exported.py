"""The module of an exported program, whose operators of ours carry their own weights."""

import contextlib
import functools
import inspect
import json
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, fx, nn
from torch.export.graph_signature import InputKind

import abft

from .._borrowed import batched_call as batched_call  # A loaded graph needs its operator.
from .._borrowed import carried as borrowed
from .._borrowed.extent import Extent
from .._borrowed.guard import LOCK, memory_of
from .._borrowed.hold import Hold
from .._owned import carried as owned
from .._runtime import graph
from .._verified.holders import faults_of
from .._verified.weight import Weight
from .following import after_loading, follow, has_values, target_for
from .uses import Use, get, source_of, uses_of

# `lower` leaves PT2E's operators around what it does not take, and a loaded graph needs them.
with contextlib.suppress(ImportError):
    import torch.ao.quantization.fx._decomposed


def _rejoin(module: nn.Module, uses: list[Use]) -> None:
    """TorchRec can have float16 views of the scales in a TBE's rows, and a file has those apart.

    Loading into them would do nothing, and they would double the memory.
    """
    for use in uses:
        tables, host = json.loads(use.settings).get("tables", ()), get(module, use.stored[0])
        rows, is_start = host.untyped_storage(), dict[int, bool]()
        for buffer in module.buffers() if tables else ():
            if type(buffer) is not Tensor or buffer.ndim != 2 or not _is_in(buffer, tables):
                continue
            if (key := (own := buffer.untyped_storage()).data_ptr()) not in is_start:
                is_start[key] = key != rows.data_ptr() and _starts_with(rows, own)
            if is_start[key]:
                empty = torch.empty(0, dtype=buffer.dtype, device="cpu")
                view = empty.set_(rows, buffer.storage_offset(), buffer.shape, buffer.stride())
                # Assigning `data` would leave the old storage to the base of the buffer.
                torch._C._swap_tensor_impl(buffer, view)


def _is_in(buffer: Tensor, tables: list[Any]) -> bool:
    own = Extent.by_index(buffer)
    shapes = (it[1:4:2] for it in tables if it[0] <= own.start < it[0] + it[3])
    return [own.rows, own.stride] in shapes


def _starts_with(storage: Any, start: Any) -> bool:
    whole, part, step = memory_of(storage), memory_of(start), 1 << 22
    whole = whole[: len(part)]
    pairs = ((whole[at : at + step], part[at : at + step]) for at in range(0, len(part), step))
    return all(np.array_equal(*pair) for pair in pairs)


def attach(module: fx.GraphModule) -> None:
    uses = list(dict.fromkeys(uses_of(module)))
    with LOCK, torch._C.DisableTorchFunctionSubclass():
        if not uses or not all(has_values(module, use) for use in uses):
            return
        _rejoin(module, uses)
        for use in uses:
            if use.is_batched:  # See `_share_rows`.
                owner, _, name = use.stored[0].rpartition(".")
                module.get_submodule(owner)._non_persistent_buffers_set.add(name)
            for owner, _, name in (it.rpartition(".") for it in use.weights):
                # PyTorch tells when a buffer is assigned, and not when a constant is.
                if name in vars(holder := module.get_submodule(owner)):
                    holder.register_buffer(name, vars(holder).pop(name), persistent=False)
            target_for(module, use)
        follow(module)
    module.register_load_state_dict_post_hook(after_loading)


def faults(module: nn.Module) -> list[abft.SoftError]:
    """Scrubs what the operators of a graph carry."""
    follow(module)
    found = []
    with torch._C.DisableTorchFunctionSubclass():
        for use in {it.handle: it for it in uses_of(module)}.values():
            target, stored = target_for(module, use), [get(module, it) for it in use.stored]
            if isinstance(target, Weight):
                found += faults_of([target])
            elif isinstance(target, borrowed.Carrier):
                lender = target.given(stored)
                if any(hold.count is not None for hold in lender.holds):
                    lender.sync()  # Words that do not fit check nothing, and this raises for them.
                found += lender.faults()
            else:
                carrier = (
                    target if isinstance(target, owned.Carrier) else owned.Carrier(use.settings)
                )
                found += carrier.faults(stored)
    return found


def holds(module: nn.Module) -> list[Hold]:
    """It follows nothing, since another thread may be in a ``functional_call``."""
    with torch._C.DisableTorchFunctionSubclass():
        targets = [target_for(module, use) for use in uses_of(module) if use.weights]
    return [hold for it in targets for hold in it.holds]


def slots(module: nn.Module) -> list[Callable[[], Any]]:
    """For each packed operator of a graph, a function that gives its slot as it is now."""

    def slot(use: Use) -> Any:
        return target_for(module, use).given([get(module, use.stored[0])], use.settings)

    return [functools.partial(slot, it) for it in uses_of(module) if not it.weights]


def _settle(parts: dict[str, Any]) -> None:
    """A new program gets the words of ``data`` that was assigned since the last call."""
    with LOCK, torch._C.DisableTorchFunctionSubclass():
        for tensor in (*parts["state_dict"].values(), *(parts.get("constants") or {}).values()):
            if type(tensor) is Tensor and torch._C._has_storage(tensor):
                if isinstance(target := graph.target_of(tensor), Weight | borrowed.Carrier):
                    target.settle()


def _share_rows(parts: dict[str, Any]) -> None:
    """Makes a TBE's rows a buffer of a new program, if TorchRec's buffers are views of them.

    A file keeps buffers and constants apart. It would hold the rows twice, and a load into the
    views of the loaded program would change nothing.
    """
    operator = torch.ops.abft.table_batched_of.default
    calls = parts["graph"].find_nodes(op="call_function", target=operator)
    if not (rows := {source_of(call.args[1][0]).name for call in calls}):
        return
    state, constants = dict(parts["state_dict"]), dict(parts.get("constants") or {})
    with torch._C.DisableTorchFunctionSubclass():
        shared = {it.untyped_storage()._cdata for it in state.values() if torch._C._has_storage(it)}
    for spec in parts["graph_signature"].input_specs:
        tensor = constants.get(spec.target, state.get(spec.target))
        if spec.arg.name in rows and tensor is not None:
            if tensor.untyped_storage()._cdata in shared:
                spec.kind, spec.persistent, state[spec.target] = InputKind.BUFFER, True, tensor
                constants.pop(spec.target, None)
    parts.update(state_dict=state, constants=constants)


# PyTorch has no hook for either moment. Programs without our operators are left as they are.
_PROGRAM: Any = torch.export.ExportedProgram
_init, _module = _PROGRAM.__init__, _PROGRAM.module


@functools.wraps(_init)
def _init_sharing(*args: Any, **kwargs: Any) -> None:
    parts = inspect.signature(_init).bind(*args, **kwargs).arguments
    _settle(parts)
    _share_rows(parts)
    _init(**parts)


@functools.wraps(_module)
def _module_attached(*args: Any, **kwargs: Any) -> Any:
    attach(made := _module(*args, **kwargs))
    return made


_PROGRAM.__init__, _PROGRAM.module = _init_sharing, _module_attached
