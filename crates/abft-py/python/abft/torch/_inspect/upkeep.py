"""Scrubbing a model, and telling it about writes."""

from torch import nn

from abft._operator import raise_all

from .._core.holder import Holder
from .._core.walk import modules
from .._export.following import follow
from .._memory.guard import LOCK
from .._memory.keeper import watch
from .._memory.writes import Writes
from .holders import distinct, holders_in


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
