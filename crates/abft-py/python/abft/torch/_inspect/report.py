"""What is checked in a model, and what is not."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

import abft

from .._convert.adapters.plain import has_float_weights
from .._core.walk import Modules, holdings, modules, plain_tensors
from .._modules.floats.checked import Checked
from .._modules.floats.interaction_arch import wrapped
from .._modules.tables.module import LentModule
from .holders import own_holders, stats_of

# Children in which torch.ao keeps the weights of their parent.
_PACKING = re.compile(r"(^|\.)(_packed_params|_all_weight_values)(\..*)?$")
# A vector of wide integers or flags below this size is taken for indices or bookkeeping.
_BOOKKEEPING = 1 << 16


class Census(NamedTuple):
    left: dict[str, nn.Module]
    """The modules that hold unchecked weights."""
    checked: int
    unchecked: int

    @property
    def share(self) -> float:
        return self.checked / (self.checked + self.unchecked) if self.checked else 0.0


def _packed_size(packed: Any) -> int:
    """The bytes of the tensors in one of PyTorch's packed objects."""
    if not packed._has_method("__getstate__"):
        return 0
    state, size = [packed.__getstate__()], 0
    for value in state:  # It grows on the way.
        if isinstance(value, list | tuple):
            state += value
        elif isinstance(value, torch.ScriptObject):
            size += _packed_size(value)
        elif isinstance(value, Tensor):
            size += value.untyped_storage().nbytes()
    return size


def _is_weight(tensor: Tensor) -> bool:
    if isinstance(tensor, nn.Parameter):
        return tensor.numel() > 0
    indices = tensor.dtype in (torch.int64, torch.bool, torch.int32 if tensor.ndim < 2 else None)
    return tensor.numel() * tensor.element_size() >= _BOOKKEEPING if indices else tensor.numel() > 1


def _weights(module: nn.Module) -> Iterator[tuple[str, object, int, object]]:
    """The name of each weight, a key for its memory, the size of that, and the weight."""
    for name, value in holdings(module):
        if isinstance(value, torch.ScriptObject):
            if size := _packed_size(value):
                yield name, ("packed", id(value)), size, value
        elif isinstance(value, np.ndarray):
            if value.size > 1 and (value.dtype != np.int64 or value.nbytes >= _BOOKKEEPING):
                yield name, ("array", id(value)), value.nbytes, value
        elif isinstance(value, Tensor):
            if nn.parameter.is_lazy(value):
                yield name, ("lazy", id(value)), 0, value
            for tensor in filter(_is_weight, plain_tensors(value)):
                storage = tensor.untyped_storage()
                yield name, storage._cdata, storage.nbytes(), tensor


def census(every: Modules) -> Census:
    inside = wrapped(every)
    found = {path: module for path, module in every if id(module) not in inside}
    checked: dict[object, int] = {}
    unchecked: dict[object, int] = {}
    # TorchRec's modules hold views of these only to save and to load them.
    batched = set()
    left, alive = set(), []
    # Such a module may be tied to a checked parameter, but nothing verifies what it computes.
    closed = {path for path, it in found.items() if it._parameters and not has_float_weights(it)}
    for path, module in found.items():
        for key, size, is_checked in filter(None, (it.memory() for it in own_holders(module))):
            (checked if is_checked else unchecked)[key] = size
            if not is_checked:
                left.add(path)
        if isinstance(memory := vars(module).get("weights_host"), Tensor):
            batched.add(memory.untyped_storage()._cdata)
    for path, module in found.items():
        is_tbe, lent = "weights_host" in vars(module), isinstance(module, LentModule)
        of_torchrec = type(module) is nn.Module or type(module).__module__.startswith("torchrec.")
        only_saves = of_torchrec and not is_tbe
        for name, key, size, weight in () if is_tbe and lent else _weights(module):
            alive.append(weight)  # Or its key could be used again.
            if type(weight) is Checked and weight._abft.weight.is_checked and path not in closed:
                checked[key] = size
            elif not ((lent and name == "weight") or (key in batched and only_saves)):
                unchecked[key] = size
                owner = _PACKING.sub("", path)
                left.add(owner if owner in found else path)
    covered = sum(size for key, size in checked.items() if key not in unchecked)
    holders = {path: module for path, module in found.items() if path in left}
    return Census(holders, covered, sum(unchecked.values()))


def kind_of(module: nn.Module) -> str:
    return f"{type(module).__module__}.{type(module).__name__}"


def unprotected(model: nn.Module) -> dict[str, str]:
    """The names and types of the modules that hold weights with no check.

    Weights are parameters, buffers, tensors, arrays and packed objects, also in lists and other
    objects. A module that is not registered has a name such as ``bags._emb_modules.0``.
    """
    return {name: kind_of(module) for name, module in census(modules(model)).left.items()}


def coverage(model: nn.Module) -> float:
    """The share of the bytes of weights that is checked, from 0 to 1.

    It says little about how safe a call is, since tables have most bytes and layers do most of the
    work: see `audit`. A packed weight is checked when its module is called, and not when other
    code reads its ``weight``.
    """
    return census(modules(model)).share


def stats(model: nn.Module) -> dict[str, abft.Stats]:
    """The counts of checks, faults and recoveries of each protected module, by name."""
    return {name: found for name, module in modules(model) if (found := stats_of(module))}
