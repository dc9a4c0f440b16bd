"""Finds all that holds checksums in a model."""

import dataclasses
from typing import Any

from torch import nn

import abft

from .._core.holder import Holder
from .._core.walk import Modules
from .._export import exported
from .._modules.base import ProtectedModule
from .._modules.floats.interaction_arch import InteractionArch
from .._modules.floats.parameters import parameter_holders


def own_holders(module: Any) -> list[Holder]:
    """Those of a protected module, and of its float parameters."""
    own = module._holders() if isinstance(module, ProtectedModule | InteractionArch) else []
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
