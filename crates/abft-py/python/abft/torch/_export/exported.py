"""The module of an exported program, whose operators of ours carry their own weights."""

import contextlib
import importlib
import json
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.export.graph_signature import InputKind

from .. import _torch_private as private
from .._core.holder import Holder
from .._core.registry import target_of
from .._memory.extent import Extent
from .._memory.guard import LOCK, Guard, memory_of
from .._modules.floats.weight import Weight
from .._modules.tables import batched_call as batched_call
from .._patches import on_export
from .carriers import Carried, Carrier
from .following import after_loading, follow, has_values, target_for
from .uses import Use, get, source_of, uses_of

# `lower` leaves PT2E's operators around what it does not take, and a loaded graph needs them.
with contextlib.suppress(ImportError):
    importlib.import_module(private.PT2E_OPERATORS)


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
                private.swap_contents(buffer, view)


def _is_in(buffer: Tensor, tables: list[Any]) -> bool:
    own = Extent.by_index(buffer)
    shapes = (it[1:4:2] for it in tables if it[0] <= own.start < it[0] + it[3])
    return [own.rows, own.stride] in shapes


def _starts_with(storage: Any, start: Any) -> bool:
    whole, part, step = memory_of(storage), memory_of(start), 1 << 22
    whole = whole[: len(part)]
    pairs = ((whole[at : at + step], part[at : at + step]) for at in range(0, len(part), step))
    return all(np.array_equal(*pair) for pair in pairs)


def _attach(module: nn.Module) -> nn.Module:
    uses = uses_of(module)
    with LOCK, private.no_subclasses():
        if not uses or not all(has_values(module, use) for use in uses):
            return module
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
    return module


def holders(module: nn.Module) -> list[Holder]:
    """Of what the operators of a graph carry."""
    found, uses = [], uses_of(module)
    if any(use.is_float for use in uses):
        read = {Guard.find(get(module, path)) for use in uses for path in use.weights} - {None}
        if left := [path for path, it in module.named_parameters() if Guard.find(it) not in read]:
            advice = "Scrub the model that it was exported from, or use abft.torch.freeze"
            warnings.warn(f"abft cannot scrub {left[:4]} in a graph. {advice}", stacklevel=2)
    for use in {it.handle: it for it in uses}.values():
        with LOCK, private.no_subclasses():
            target, file = target_for(module, use), get(module, use.stored[0])
        found.append(target if use.weights else Carried(target, file, use.settings))
    return found


def _settle(parts: dict[str, Any]) -> None:
    """A new program gets the words of ``data`` that was assigned since the last call."""
    with LOCK, private.no_subclasses():
        for tensor in (*parts["state_dict"].values(), *(parts.get("constants") or {}).values()):
            if type(tensor) is Tensor and private.has_storage(tensor):
                if isinstance(target := target_of(tensor), Weight | Carrier):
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
    with private.no_subclasses():
        shared = {it.untyped_storage()._cdata for it in state.values() if private.has_storage(it)}
    for spec in parts["graph_signature"].input_specs:
        tensor = constants.get(spec.target, state.get(spec.target))
        if spec.arg.name in rows and tensor is not None:
            if tensor.untyped_storage()._cdata in shared:
                spec.kind, spec.persistent, state[spec.target] = InputKind.BUFFER, True, tensor
                constants.pop(spec.target, None)
    parts.update(state_dict=state, constants=constants)


def _prepare(parts: dict[str, Any]) -> None:
    _settle(parts)
    _share_rows(parts)


on_export(_prepare, _attach)  # Programs without our operators are left as they are.
