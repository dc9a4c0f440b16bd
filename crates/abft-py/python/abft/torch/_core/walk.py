"""Finds the modules and the tensors of a model, wherever it keeps them."""

import itertools
import logging
import types
from collections import deque
from collections.abc import Iterator
from inspect import ismemberdescriptor
from typing import Any

import numpy as np
import torch
from torch import Tensor, fx, nn
from torch.utils.weak import WeakIdKeyDictionary

from .tensors import is_sharded, is_wrapper

Modules = list[tuple[str, nn.Module]]

# Where TorchRec keeps its tables from before they were packed or sharded. No call reads these.
UNUSED = ("_table_name_to_quantized_weights", "_sharding_type_device_group_to_sharding_infos")

_NOT_DATA = {*vars(nn.Module()), *UNUSED, "_load_from_state_dict", "_handle", "_target", "_key"}
_OPAQUE: tuple[type, ...] = (type, types.ModuleType, types.FunctionType, logging.Logger)
_OPAQUE += (fx.Graph, fx.Node, str, int, float, types.NoneType)
_FOUND = (nn.Module, Tensor, np.ndarray, torch.ScriptObject)

_CONTAINERS: tuple[Any, ...] = (dict, types.MappingProxyType, list, tuple, set, frozenset, deque)
_GLANCE = 32

_HIDING = WeakIdKeyDictionary()
"""For each module, the attributes in which modules that are not registered have been found."""


def _entries(value: Any, most: int | None) -> list[tuple[Any, Any]]:
    """Of a container or a plain object. It runs no code of theirs, and other threads may write."""
    kind = type(value)
    if (base := next((it for it in _CONTAINERS if issubclass(kind, it)), None)) is None:
        try:
            return _entries(object.__getattribute__(value, "__dict__"), most)
        except AttributeError:
            own = vars(kind).items() if "__slots__" in vars(kind) else ()
            return [(at, getattr(value, at, None)) for at, it in own if ismemberdescriptor(it)]
    # One call reads it all, and makes no pairs, which could start the collector and another thread.
    views = (base.keys(value), base.values(value)) if hasattr(base, "keys") else ()
    each = map(iter if views else base.__iter__, views or [value])
    found = list(itertools.chain.from_iterable(map(itertools.islice, each, [most] * 2)))
    return list(zip(found, found[len(found) // 2 :], strict=False) if views else enumerate(found))


def _within(path: str, value: Any, most: int | None = None) -> Iterator[tuple[str, Any]]:
    """The modules, tensors, arrays and packed objects in containers and in plain objects. It opens
    at ``most`` so many of those, and reads so many entries of each."""
    stack, seen = [(path, value)], dict[int, Any]()
    while stack:
        path, value = stack.pop()
        if issubclass(type(value), _FOUND):
            yield path, value
        elif not issubclass(type(value), _OPAQUE) and id(value) not in seen and len(seen) != most:
            seen[id(value)] = value
            inner = [it for it in _entries(value, most) if not issubclass(type(it[1]), _OPAQUE)]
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


def _attributes(module: nn.Module) -> list[tuple[str, Any]]:
    if isinstance(module, torch.jit.ScriptModule):
        return list(_scripted(module))
    skipped = _NOT_DATA | {"meta"} if isinstance(module, fx.GraphModule) else _NOT_DATA
    return [(name, it) for name, it in _entries(vars(module), None) if name not in skipped]


def holdings(module: nn.Module) -> Iterator[tuple[str, Any]]:
    """All that `_within` finds in a module, other than its registered children."""
    for name, value in (*own_tensors(module), *_attributes(module)):
        yield from _within(name, value)


def modules(model: nn.Module, quick: bool = False) -> Modules:
    """Each module once: the registered ones as in ``named_modules``, and then the others.

    A ``quick`` walk is for use beside calls. It searches only the attributes that are known to
    hold modules, and takes a glance at the others, such as a cache, to notice a new one.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"expected a torch.nn.Module, not {type(model).__name__}")
    found: dict[int, tuple[str, nn.Module]] = {}
    queue: deque[tuple[str, Any]] = deque([("", model)])
    while queue:
        stack, new = [queue.popleft()], []
        while stack:
            path, module = stack.pop()
            if module is not None and id(module) not in found:
                new.append(found.setdefault(id(module), (path, module)))
                children = reversed(list(module._modules.items()))
                stack += [(f"{path}.{name}" if path else name, it) for name, it in children]
        for path, module in new:
            for name, value in _attributes(module):
                most = _GLANCE if quick and name not in _HIDING.get(module, ()) else None
                for inner, it in _within(f"{path}.{name}" if path else name, value, most):
                    if isinstance(it, nn.Module):
                        _HIDING.setdefault(module, set()).add(name)
                        queue.append((inner, it))
    return list(found.values())


def plain_tensors(value: object) -> Iterator[Tensor]:
    """The tensors that really hold the bytes of ``value``, which may be a wrapper or a shard."""
    for _, found in _within("", value):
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
