"""Scrubbing a model, and telling it about writes."""

from torch import nn

from ..._operator import raise_all
from .._borrowed.guard import LOCK
from .._borrowed.hold import trust
from .._borrowed.keeper import watch
from .._borrowed.module import LentModule
from .._owned.module import ProtectedModule
from .._verified.holders import faults_of, weights_of
from .._walk import modules
from . import exported
from .following import follow


def verify(model: nn.Module) -> None:
    """Scrubs all protected weights of ``model``.

    If any are corrupted, it raises the first `abft.SoftError`, with the rest in its ``others``.
    """
    faults, seen = [], set[int]()
    for _, module in modules(model):
        if (
            isinstance(module, ProtectedModule)
            and id(target := vars(module).get("_target")) not in seen
        ):
            seen.add(id(target))
            faults += module._faults()
        faults += exported.faults(module)
        weights = [it for it in weights_of(module) if id(it) not in seen]
        seen.update(map(id, weights))
        if not isinstance(module, LentModule):
            faults += faults_of(weights)
    watch(model)
    raise_all(faults)


def refresh(model: nn.Module) -> None:
    """Takes the weights that stay in PyTorch's tensors as they are now, after you wrote to them."""
    with LOCK:
        holds = []
        for _, module in modules(model):
            if isinstance(module, LentModule):
                module._target.settle()
                holds += module._target.holds
            follow(module)
            holds += exported.holds(module)
            for weight in weights_of(module):
                weight.settle()
                holds.append(weight.hold)
        trust(holds)
    watch(model)
