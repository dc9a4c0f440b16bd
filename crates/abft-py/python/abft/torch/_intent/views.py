"""Guess 3: a view of guarded memory that was written in place, and then assigned, is meant.

Its version counter must count no other writes. So each guard keeps *witnesses*: empty tensors that
share the counters of the tensors which modules have had.
"""

import weakref

from torch import Tensor

from .. import _torch_private as private
from .._core.tensors import set_version
from .._memory.extent import Extent
from .._memory.guard import Guard
from .._memory.writes import Writes
from .checkpoints import is_handed_out, take_in

_WITNESSING = weakref.WeakSet[Guard]()
"""Every guard that has witnesses."""


def is_witnessed(guard: Guard, tensor: Tensor) -> bool:
    """Whether it shares its version counter with a tensor that a module has had."""
    version = tensor._version
    alike = [it for it in guard.witnesses if it._version == version]
    set_version(tensor, version + 1)
    is_shared = any(it._version != version for it in alike)
    set_version(tensor, version)
    return is_shared


def welcome(guard: Guard, tensor: Tensor, is_assigned: bool) -> None:
    """A module's first tensor is not trusted: unpickling raises a version counter too."""
    if is_handed_out(tensor):
        take_in([tensor])
    elif not tensor.is_inference() and not is_witnessed(guard, tensor):
        is_written = is_assigned and tensor._version and guard.regions(True)
        if is_written and (extent := Extent.of(tensor)):
            # One that a module has had in other memory counts the writes to that.
            if not any(is_witnessed(it, tensor) for it in list(_WITNESSING)):
                (writes := Writes()).trust(guard, extent)
                writes.finish()
        with private.inference_mode(False):
            witness = tensor.detach()
            witness.data = tensor.new_empty(0)
        guard.witnesses.append(witness)
        _WITNESSING.add(guard)
