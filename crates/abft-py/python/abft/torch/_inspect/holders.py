"""Finds all that holds checksums in a model, to scrub it or to tell it about writes."""

import dataclasses
from typing import Any

from torch import nn

import abft
from abft._operator import raise_all

from .._core.holder import Holder
from .._core.walk import Modules, modules
from .._export import exported
from .._export.following import follow
from .._memory.guard import LOCK
from .._memory.keeper import watch
from .._memory.writes import Writes
from .._modules.base import ProtectedModule
from .._modules.floats.interaction_arch import InteractionArch
from .._modules.floats.parameters import parameter_holders
from .._modules.frozen.module import Frozen


def own_holders(module: Any) -> list[Holder]:
    """Those of a protected module, and of its float parameters."""
    own = (
        module._holders() if isinstance(module, ProtectedModule | InteractionArch | Frozen) else []
    )
    return list(dict.fromkeys([*own, *parameter_holders(module)]))


def holders_of(module: nn.Module) -> list[Holder]:
    """Also those of a graph. It follows nothing, since a ``functional_call`` may be under way."""
    return own_holders(module) + exported.holders(module)


def holders_in(found: Modules) -> list[Holder]:
    return [holder for _, module in found for holder in holders_of(module)]


def distinct(holders: list[Holder]) -> list[Holder]:
    """What several modules share comes once, under the first of them."""
    first: dict[object, Holder] = {}
    return [it for it in dict.fromkeys(holders) if first.setdefault(it.key, it) is it]


def stats_of(module: nn.Module) -> abft.Stats | None:
    each = [dataclasses.astuple(counts) for it in own_holders(module) if (counts := it.stats)]
    return abft.Stats(*map(sum, zip(*each, strict=True))) if each else None


def _settled(model: nn.Module) -> list[Holder]:
    """The holders of a model, once they have caught up with all that was assigned to it."""
    for _, module in (found := modules(model)):
        follow(module)
    for holder in (holders := holders_in(found)):
        holder.settle()
    watch(found)
    return holders


def verify(model: nn.Module) -> None:
    """Scrubs all protected weights of ``model``.

    If any are corrupted, it raises the first `abft.SoftError`, with the rest in its ``others``.
    """
    raise_all([fault for holder in distinct(_settled(model)) for fault in holder.faults()])


def refresh(model: nn.Module) -> None:
    """Takes the weights that stay in PyTorch's tensors as they are now, after you wrote to them."""
    with LOCK:
        writes = Writes()
        for holder in _settled(model):
            holder.refresh(writes)
        writes.finish()
