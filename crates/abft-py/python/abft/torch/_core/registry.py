"""The live objects that graphs refer to. A graph holds only numbers and tensors, so it has a key.

A *handle* is a tensor of such a key. Its storage holds its *target*, so a graph keeps that alive.
"""

import secrets
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._patches import on_package_constants

OBJECTS: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()
# Inductor would make a constant of up to 8 values anew in each call.
_LENGTH = 9
_loads = 0
"""How often packages have got new constants."""


class _Memory(np.ndarray[Any, Any]):
    """That of a handle. It also lasts in a graph that has made another storage of it."""

    target: object


def register(value: object) -> str:
    """A key that no other process has."""
    OBJECTS[key := str(secrets.randbits(63))] = value
    return key


def handle_of(target: object) -> Tensor:
    memory = np.empty(_LENGTH, np.int64).view(_Memory)
    memory[:], memory.target = int(register(memory)), target
    anchored(handle := torch.from_numpy(memory), lambda: target)
    return handle


def target_of(handle: Tensor) -> Any:
    """`None` for a copy that has not been called yet."""
    return vars(handle.untyped_storage()).get("_abft_target")


def anchored(handle: Tensor, restore: Callable[[], object]) -> Any:
    """The target of a handle. A copy of a handle, as in a loaded graph, gets one of its own."""
    found = vars(handle.untyped_storage())
    if (target := found.get("_abft_target")) is None:
        target = found.setdefault("_abft_target", restore())
    return target


def original_of(handle: Tensor) -> Any:
    """The target of a handle, or of the one that it is a copy of."""
    if (target := target_of(handle)) is not None:
        return target
    if (memory := OBJECTS.get(str(handle.tolist()[0]))) is None:
        raise RuntimeError(
            "this graph calls a protected module that is not in this process: only a graph from "
            "torch.export carries abft's weights, so export the model, or save the model itself"
        )
    return memory.target


def carried(handle: Tensor, stored: list[Tensor], restore: Callable[[list[Tensor]], Any]) -> Any:
    """The target of an operator's handle, and the tensors to give it. It may be the first call of
    an AOTInductor package, or the first after ``load_constants``."""
    found = vars(handle.untyped_storage())
    loads, copies = found.get("_abft_package", (_loads, {}))
    if "_abft_target" not in found or loads != _loads:
        # A package writes each small constant into a buffer that it then uses for other things.
        small = (at for at, it in enumerate(stored) if it.ndim < 2 and 0 < it.numel() < _LENGTH)
        copies = {at: stored[at].detach().clone() for at in small}
        target = restore([copies.get(at, it) for at, it in enumerate(stored)])
        for hold in getattr(target, "holds", ()) if _loads else ():
            hold.own and hold.own.region.begin_edit()
        found.update(_abft_target=target, _abft_package=(_loads, copies))
    for at, copy in copies.items():
        copy.data.copy_(stored[at].detach())
        stored[at] = copy
    return found["_abft_target"], stored


@on_package_constants
def _count_load() -> None:
    global _loads
    _loads += 1
