"""Watches each module that saves or loads guarded memory, also one that is not protected."""

import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import fx, nn

from .. import _torch_private as private
from .._core.walk import Modules, own_tensors, plain_tensors
from .._intent.checkpoints import hand_out
from .._intent.loads import is_loading, load
from .._memory.guard import LOCK, Guard
from .._patches import shadow
from .guard import refuse_corrupted


def _is_sharded(holder: nn.Module) -> bool:
    """A sharded module of TorchRec's keeps its entries outside its buffers."""
    return "_table_name_to_sharded_tensor" in vars(holder)


def _keys(holder: nn.Module, state: dict[str, Any], prefix: str) -> list[str]:
    if _is_sharded(holder):
        return [key for key in state if key.startswith(prefix)]
    return [prefix + name for name, _ in own_tensors(holder) if prefix + name in state]


def after_saving(holder: nn.Module, state: dict[str, Any], prefix: str, _: object) -> None:
    with LOCK:
        # TorchRec loads by writing into a state of its own.
        if not is_loading() and not torch.compiler.is_compiling():
            keys = _keys(holder, state, prefix)
            refuse_corrupted(state[key] for key in keys)
            own = {id(tensor) for _, tensor in own_tensors(holder)}  # From `keep_vars`.
            state.update({k: hand_out(state[k]) for k in keys if id(state[k]) not in own})


after_saving.__module__ = "abft.torch._lent"


class Keeper:
    """Takes the place of a module's ``_load_from_state_dict``. TorchRec's runs no hooks."""

    __module__ = "abft.torch._lent"

    def __init__(self, holder: Any) -> None:
        # A cycle would keep the weights until the collector runs. But TorchRec makes shallow
        # copies of its sharded modules, which then load through the original.
        is_stock = type(holder)._load_from_state_dict is nn.Module._load_from_state_dict
        self._holder: Callable[[], Any] = weakref.ref(holder) if is_stock else lambda: holder

    def __getstate__(self) -> dict[str, Any]:
        return {"holder": self._holder()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._holder = lambda: None
        if state["holder"] is not None:
            Keeper.__init__(self, state["holder"])

    def __call__(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        if (holder := self._holder()) is None:
            raise RuntimeError(
                f"{prefix[:-1] or 'the model'} is a shallow copy of a module that is gone: call "
                "abft.torch.verify(model) before loading"
            )
        load(type(holder)._load_from_state_dict, holder, state, prefix, *rest)

    def before_saving(self, holder: nn.Module, *_: object) -> None:
        """A hook in the pickles of format 2, which lack `after_saving`."""
        keep(holder)


def load_graph(*arguments: Any) -> None:
    load(nn.Module._load_from_state_dict, *arguments)


def watching(method: Any) -> Any:
    """Marks a ``_load_from_state_dict`` that watches its writes itself."""
    method.watches = True
    return method


def _watches(holder: nn.Module) -> bool:
    return hasattr(type(holder)._load_from_state_dict, "watches")


def keep(holder: Any) -> None:
    if after_saving not in holder._state_dict_hooks.values():
        holder._register_state_dict_hook(after_saving)
    if not _watches(holder):
        is_graph = isinstance(holder, fx.GraphModule)
        shadow(holder, "_load_from_state_dict", load_graph if is_graph else Keeper(holder))


def watch(found: Modules) -> None:
    has_guards = any(_watches(module) for _, module in found)
    for _, holder in found:
        is_guarded = any(map(Guard.find, plain_tensors(own_tensors(holder))))
        if is_guarded or (has_guards and _is_sharded(holder)):
            keep(holder)


def watch_a_tie(holder: nn.Module, entries: str, name: str, tensor: Any) -> Any:
    """Watches a module once it gets a guarded parameter or buffer."""
    with private.no_overrides():  # The tensor is most likely none of ours.
        is_guarded = tensor is not None and Guard.find(vars(tensor).get("elem", tensor))
    if is_guarded:
        keep(holder)
    return tensor
