"""The module of an exported program, whose operators of ours carry their own weights."""

import functools
import inspect
import json
from collections.abc import Callable, Iterator
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, fx, nn
from torch.export.graph_signature import InputKind

import abft

from .._borrowed import batched_call as batched_call  # A loaded graph needs its operator.
from .._borrowed import carried as borrowed
from .._borrowed.extent import Extent
from .._borrowed.guard import LOCK, memory_of
from .._borrowed.keeper import watch
from .._owned import carried as owned
from .._runtime import graph
from .._verified.holders import faults_of
from .._verified.traced import new_weight
from .._verified.weight import Weight


class Use(NamedTuple):
    """The attributes that one handle goes with."""

    handle: str
    stored: tuple[str, ...]
    """Its weights, and then their check words if those lie apart."""
    settings: str
    is_float: bool


def _source(node: Any) -> Any:
    """The node whose tensor this one only passes on."""
    passing = "lift_fresh", "detach", "alias"
    while node.op == "call_function" and node.target.__name__.startswith(passing):
        node = node.args[0]
    return node


def _attribute(node: Any) -> str | None:
    return node.target if (node := _source(node)).op == "get_attr" else None


def _uses(module: fx.GraphModule) -> Iterator[Use]:
    for node in module.graph.nodes:
        if getattr(node.target, "namespace", None) != "abft":
            continue
        names = [it.name for it in node.target._schema.arguments]
        if "settings" in names:
            handle, *stored, settings = node.args[: names.index("settings") + 1]
            paths: Any = [
                _attribute(it) for it in (handle, *(stored if "words" in names else stored[0]))
            ]
            if all(paths):
                yield Use(paths[0], tuple(paths[1:]), settings, "words" in names)


def _get(module: nn.Module, path: str) -> Any:
    return attrgetter(path)(module)


def _set(module: nn.Module, path: str, tensor: Tensor) -> None:
    owner, _, name = path.rpartition(".")
    setattr(module.get_submodule(owner), name, tensor)


def _target(module: nn.Module, use: Use) -> Any:
    """Guards the module's tensors now, so that no later load or swap is taken for a fault."""
    stored, found = (
        [_get(module, it) for it in use.stored],
        graph.target_of(_get(module, use.handle)),
    )
    if isinstance(found, borrowed.Gate):
        found = borrowed.Carrier(use.settings, stored, found.lender)
        _set(module, use.handle, graph.handle_of(found))
    if use.is_float:
        found = graph.anchored(_get(module, use.handle), lambda: new_weight(use.settings, *stored))
        if grip := found.stranger(stored[0]):
            # It was assigned. The model and the program's other modules keep the old weight.
            grip.guard.users[grip] = grip.region
            found = new_weight(use.settings, stored[0])
            _set(module, use.handle, graph.handle_of(found))
            _set(module, use.stored[1], *found.words())
        return found
    return graph.anchored(_get(module, use.handle), lambda: graph.restored(use.settings, stored))


def after_loading(module: Any, result: Any) -> None:
    """Trusts the tensors that a load has assigned, or has written before anything guarded them."""
    with LOCK, torch._C.DisableTorchFunctionSubclass():
        renewed: dict[str, Any] = {}
        for use in _uses(module):
            count, target = len(use.stored) // 2, graph.target_of(_get(module, use.handle))
            tensors = [_get(module, it) for it in use.stored[:count]]
            if use.handle not in renewed:
                if target is None:
                    keys = {
                        *dict(module.named_parameters(remove_duplicate=False)),
                        *dict(module.named_buffers(remove_duplicate=False)),
                    }
                    if not (keys - set(result.missing_keys)) & set(use.stored[:count]):
                        continue
                elif (
                    not count
                    or not isinstance(target, Weight | borrowed.Carrier)
                    or target.owns(tensors)
                ):
                    continue
                made = (
                    new_weight(use.settings, tensors[0])
                    if use.is_float
                    else borrowed.Carrier(use.settings, tensors)
                )
                _set(module, use.handle, graph.handle_of(made))
                renewed[use.handle] = made
            for path, words in zip(use.stored[count:], renewed[use.handle].words(), strict=True):
                _set(module, path, words)
    watch(module)


after_loading.__module__ = "abft.torch._exported"


def _rejoin(module: nn.Module, uses: list[Use]) -> None:
    """TorchRec can have float16 views of the scales in a TBE's rows, and a file has those apart.

    Loading into them would do nothing, and they would double the memory.
    """
    for use in uses:
        tables, host = json.loads(use.settings).get("tables", ()), _get(module, use.stored[0])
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
    uses = list(dict.fromkeys(_uses(module)))
    with LOCK, torch._C.DisableTorchFunctionSubclass():
        tensors = [_get(module, path) for use in uses for path in (use.handle, *use.stored)]
        if not uses or not all(
            torch._C._has_storage(it)
            and it.is_cpu
            and type(it).__torch_dispatch__ is Tensor.__torch_dispatch__
            for it in tensors
        ):
            return
        _rejoin(module, uses)
        for use in uses:
            if "tables" in json.loads(use.settings):  # See `_share_rows`.
                owner, _, name = use.stored[0].rpartition(".")
                module.get_submodule(owner)._non_persistent_buffers_set.add(name)
            _target(module, use)
    watch(module)
    module.register_load_state_dict_post_hook(after_loading)


def faults(module: nn.Module) -> list[abft.SoftError]:
    """Scrubs what the operators of a graph carry."""
    if not isinstance(module, fx.GraphModule):
        return []
    found = []
    with torch._C.DisableTorchFunctionSubclass():
        for use in {it.handle: it for it in _uses(module)}.values():
            target, stored = _target(module, use), [_get(module, it) for it in use.stored]
            if isinstance(target, Weight):
                found += faults_of([target])
            elif isinstance(target, borrowed.Carrier):
                found += target.given(stored).faults()
            else:
                carrier = (
                    target if isinstance(target, owned.Carrier) else owned.Carrier(use.settings)
                )
                found += carrier.faults(stored)
    return found


def holds(module: nn.Module) -> list[Any]:
    """For ``refresh``."""
    uses = list(_uses(module)) if isinstance(module, fx.GraphModule) else []
    with torch._C.DisableTorchFunctionSubclass():
        targets = [_target(module, use) for use in uses]
    lent = [hold for it in targets if isinstance(it, borrowed.Carrier) for hold in it.lender.holds]
    return lent + [it.hold for it in targets if isinstance(it, Weight)]


def slots(module: nn.Module) -> list[Callable[[], Any]]:
    """For each packed operator of a graph, a function that gives its slot as it is now."""
    uses = _uses(module) if isinstance(module, fx.GraphModule) else ()

    def slot(use: Use) -> Any:
        return _target(module, use).given([_get(module, use.stored[0])], use.settings)

    return [functools.partial(slot, it) for it in uses if "kind" in json.loads(it.settings)]


def _share_rows(parts: dict[str, Any]) -> None:
    """Makes a TBE's rows a buffer of a new program, if TorchRec's buffers are views of them.

    A file keeps buffers and constants apart. It would hold the rows twice, and a load into the
    views of the loaded program would change nothing.
    """
    operator = torch.ops.abft.table_batched_of.default
    calls = parts["graph"].find_nodes(op="call_function", target=operator)
    if not (rows := {_source(call.args[1][0]).name for call in calls}):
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
    _share_rows(parts)
    _init(**parts)


@functools.wraps(_module)
def _module_attached(*args: Any, **kwargs: Any) -> Any:
    attach(made := _module(*args, **kwargs))
    return made


_PROGRAM.__init__, _PROGRAM.module = _init_sharing, _module_attached
