"""Guess 2: a write into a tensor of a ``state_dict`` is a checkpoint on its way in.

A distributed checkpoint is read into such tensors, which are then loaded into themselves. Those
writes are deliberate, and a flipped bit is not. So each tensor is handed out with a version
counter of its own that starts at `_BASE`: only a write through PyTorch raises that.
"""

import copy
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _torch_private as private
from .._core.tensors import is_plain, is_sharded, set_version, untraced, version_of
from .._core.walk import plain_tensors
from .._memory.extent import Extent, Rows
from .._memory.guard import Guard
from .._memory.writes import Writes

_BASE = 0x5A00_0000
# The widest part of a row that is copied: a scale and a bias.
_SMALL = 8


def is_handed_out(tensor: Tensor) -> bool:
    return version_of(tensor) >= _BASE


def _layers(tensor: Tensor) -> list[Tensor]:
    """A wrapper, such as TorchRec's for 4-bit codes, counts writes apart from what it wraps."""
    return [tensor] if is_plain(tensor) else [tensor, *plain_tensors(tensor)]


def was_filled(tensor: Tensor) -> bool:
    return any(version_of(it) > _BASE for it in _layers(tensor))


class Mark:
    """What a guard knows about a tensor that was handed out."""

    def __init__(self, guard: Guard, extent: Extent) -> None:
        self.extent = extent
        is_small = extent.rows > 1 and extent.size <= _SMALL
        self.copy = extent.view(guard.memory).copy() if is_small else None
        """Its verified bytes. If only a part of a row is filled, they tell the rest from a flip."""

    def renewed(self, guard: Guard, starts: Rows, sizes: Rows) -> None:
        if self.copy is not None:
            rows = self.extent.meeting(starts, sizes)
            self.copy[rows] = self.extent.view(guard.memory)[rows]

    def replaced(self, tensor: Tensor, extent: Extent) -> None:
        """Earlier writes through ``tensor`` vouch for nothing once they have been dealt with."""
        if extent.contains(self.extent):
            _reset(tensor)


def _reset(tensor: Tensor) -> None:
    for layer in _layers(tensor):
        set_version(layer, _BASE)


def _place(tensor: Tensor) -> tuple[Guard, Extent] | None:
    match list(plain_tensors(tensor)):
        case [inner] if (guard := Guard.find(inner)) and (extent := Extent.of(inner)):
            return (guard, extent) if extent.rows else None
    return None


def _alias(tensor: Tensor) -> Tensor:
    if not is_plain(tensor):
        return type(tensor)(_alias(vars(tensor)["elem"]))
    with untraced():
        empty = torch.empty(0, dtype=tensor.dtype, device="cpu")
        place = tensor.storage_offset(), tensor.shape, tensor.stride()
        return empty.set_(tensor.untyped_storage(), *place)


def hand_out(value: Any) -> Any:
    """``value``, with a marked view in the place of each guarded tensor."""
    if type(value) is list:
        return [hand_out(item) for item in value]
    if not isinstance(value, Tensor):
        return value
    if is_sharded(value):
        shards = [copy.copy(shard) for shard in vars(value)["_local_shards"]]
        for shard in shards:
            shard.tensor = hand_out(shard.tensor)
        # Its own constructors would talk to the other ranks.
        with untraced():
            twin = private.make_wrapper(type(value), value.shape, dtype=value.dtype)
        vars(twin).update(vars(value), _local_shards=shards)
        return twin
    if (place := _place(value)) is None or not (is_plain(value) or "elem" in vars(value)):
        return value
    with private.inference_mode(False):
        alias = _alias(value)
    _reset(alias)
    place[0].hand_out(alias, Mark(*place))
    return alias


def _tensors(value: Any) -> Iterable[Tensor]:
    if type(value) is list:
        return [tensor for item in value for tensor in _tensors(item)]
    if isinstance(value, Tensor) and is_sharded(value):
        return [shard.tensor for shard in vars(value)["_local_shards"]]
    return [value] if isinstance(value, Tensor) else []


def take_in(values: Iterable[object]) -> None:
    """Renews the rows that were filled through these tensors since they were handed out."""
    filled = [it for it in _tensors(list(values)) if was_filled(it)]
    places = dict.fromkeys(place for it in filled if (place := _place(it)))
    copies = {
        (guard, mark.extent): mark.copy
        for guard, extent in places
        for region, index, _ in guard.spans(extent, True)
        for _, mark in guard.marks(region.spans[index].extent)
        if mark.copy is not None
    }
    writes = Writes()
    # The small parts are put back for a moment, to see whether the rest of each row is intact.
    views = {place: place[1].view(place[0].memory) for place in places if place in copies}
    new = {place: view.copy() for place, view in views.items()}
    for place, view in views.items():
        view[:] = copies[place]
    try:
        for place in places:
            writes.trust(*place)
    finally:
        for place, view in views.items():
            view[:] = new[place]
    for (guard, extent), old in copies.items():
        if (guard, extent) not in places:
            changed = np.flatnonzero((extent.view(guard.memory) != old).any(1))
            writes.vouch(guard, extent, changed)
    writes.finish()
    for tensor in filled:
        if is_handed_out(tensor):
            _reset(tensor)
