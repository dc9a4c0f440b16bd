"""Finds the modules and the tensors of a model, wherever it keeps them."""

import logging
import types
from collections import deque
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, fx, nn

from .tensors import is_sharded, is_wrapper

Modules = list[tuple[str, nn.Module]]

# Where TorchRec keeps its tables from before they were packed or sharded. No call reads these.
UNUSED = ("_table_name_to_quantized_weights", "_sharding_type_device_group_to_sharding_infos")

_NOT_DATA = {*vars(nn.Module()), *UNUSED, "_load_from_state_dict", "_handle", "_target", "_key"}
_OPAQUE = (type, types.ModuleType, types.FunctionType, logging.Logger, fx.Graph, fx.Node, str)
_FOUND = (nn.Module, Tensor, np.ndarray, torch.ScriptObject)


def _within(path: str, value: Any, seen: set[int]) -> Iterator[tuple[str, Any]]:
    """The modules, tensors, arrays and packed objects in containers and in plain objects."""
    stack = [(path, value)]
    while stack:
        path, value = stack.pop()
        items: Any = ()
        if isinstance(value, _OPAQUE) or value is None:
            continue
        if isinstance(value, _FOUND):
            yield path, value
        elif id(value) in seen:
            continue
        elif isinstance(value, dict | types.MappingProxyType):
            items = value.items()
        elif isinstance(value, list | tuple | set | frozenset | deque):
            items = enumerate(value)
        elif isinstance(attributes := getattr(value, "__dict__", None), Mapping):
            items = attributes.items()
        else:
            slots = getattr(type(value), "__slots__", ())
            items = [(name, getattr(value, name, None)) for name in slots]
        seen.add(id(value))
        inner = [(key, it) for key, it in items if not isinstance(it, int | float | str)]
        stack += [(f"{path}.{key}", it) for key, it in reversed(inner)]


def own_tensors(module: nn.Module) -> list[tuple[str, Tensor]]:
    """Its parameters and buffers, without those of its children."""
    entries = (*module._parameters.items(), *module._buffers.items())
    return [(name, tensor) for name, tensor in entries if tensor is not None]


def _scripted(module: Any) -> Iterator[tuple[str, Any]]:
    """The attributes and the constants that the code of a TorchScript module reads."""
    graph = getattr(module, "graph", None) if module._c._has_method("forward") else None
    if hasattr(module, "_packed_params"):
        yield "_packed_params", module._packed_params
    for node in graph.findAllNodes("prim::GetAttr") if graph else ():
        if module._c.hasattr(name := node.s("name")) and name not in module._modules:
            yield name, module._c.getattr(name)
    for node in graph.findAllNodes("prim::Constant") if graph else ():
        if node.hasAttribute("value") and node.kindOf("value") in ("t", "ival"):
            yield "constant", node.output().toIValue()


def holdings(module: nn.Module) -> Iterator[tuple[str, Any]]:
    """All that `_within` finds in a module, other than its registered children."""
    attributes = [(name, it) for name, it in vars(module).items() if name not in _NOT_DATA]
    if isinstance(module, torch.jit.ScriptModule):
        attributes = list(_scripted(module))
    elif isinstance(module, fx.GraphModule):
        attributes = [(name, it) for name, it in attributes if name != "meta"]
    seen: set[int] = set()
    for name, value in (*own_tensors(module), *attributes):
        yield from _within(name, value, seen)


def modules(model: nn.Module) -> Modules:
    """Each module once: the registered ones as in ``named_modules``, and then the others."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"expected a torch.nn.Module, not {type(model).__name__}")
    found: Modules = []
    seen: set[int] = set()

    def add(path: str, module: nn.Module) -> None:
        # A recursive closure is a cycle, which would keep the model until the collector runs.
        stack: list[tuple[str, Any]] = [(path, module)]
        while stack:
            path, child = stack.pop()
            if child is not None and id(child) not in seen:
                seen.add(id(child))
                found.append((path, child))
                inner = reversed(list(child._modules.items()))
                stack += [(f"{path}.{name}" if path else name, it) for name, it in inner]

    add("", model)
    for path, module in found:  # It grows on the way.
        for name, value in holdings(module):
            if isinstance(value, nn.Module):
                add(f"{path}.{name}" if path else name, value)
    return found


def plain_tensors(value: object) -> Iterator[Tensor]:
    """The tensors that really hold the bytes of ``value``, which may be a wrapper or a shard."""
    for _, found in _within("", value, set()):
        if not isinstance(found, Tensor):
            continue
        if is_sharded(found):
            yield from plain_tensors(vars(found)["_local_shards"])
        elif is_wrapper(type(found)):
            yield from plain_tensors([it for it in vars(found).values() if it is not found])
        elif nn.parameter.is_lazy(found):
            continue
        elif found.layout == torch.strided:
            yield found
        else:
            yield found.to_dense() if found.is_mkldnn else found.to_sparse().coalesce().values()
