"""Watches each module that saves or loads guarded memory, also one that is not protected."""

import contextlib
import functools
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import fx, nn

from .._walk import modules, own_tensors, plain_tensors
from . import states
from .guard import LOCK, Guard
from .writes import observed

_loads = 0
"""How many loads the thread that holds `LOCK` is in."""


def _is_sharded(holder: nn.Module) -> bool:
    """A sharded module of TorchRec's keeps its entries outside its buffers."""
    return "_table_name_to_sharded_tensor" in vars(holder)


def _keys(holder: nn.Module, state: dict[str, Any], prefix: str) -> list[str]:
    if _is_sharded(holder):
        return [key for key in state if key.startswith(prefix)]
    return [prefix + name for name, _ in own_tensors(holder) if prefix + name in state]


@contextlib.contextmanager
def loading(state: dict[str, Any], prefix: str) -> Iterator[None]:
    global _loads
    with LOCK:
        states.take_in(value for key, value in state.items() if key.startswith(prefix))
        _loads += 1
        try:
            with observed() if _loads == 1 else contextlib.nullcontext():
                yield
        finally:
            _loads -= 1


def after_saving(holder: nn.Module, state: dict[str, Any], prefix: str, _: object) -> None:
    with LOCK:
        # TorchRec loads by writing into a state of its own.
        if not _loads and not torch.compiler.is_compiling():
            keys = _keys(holder, state, prefix)
            states.refuse_corrupted(state[key] for key in keys)
            own = {id(tensor) for _, tensor in own_tensors(holder)}  # From `keep_vars`.
            state.update({k: states.hand_out(state[k]) for k in keys if id(state[k]) not in own})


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
        with loading(state, prefix):
            type(holder)._load_from_state_dict(holder, state, prefix, *rest)

    def before_saving(self, holder: nn.Module, *_: object) -> None:
        """A hook in the pickles of format 2, which lack `after_saving`."""
        keep(holder)


def load_graph(holder: nn.Module, state: dict[str, Any], prefix: str, *rest: Any) -> None:
    with loading(state, prefix):
        nn.Module._load_from_state_dict(holder, state, prefix, *rest)


def keep(holder: Any) -> None:
    if after_saving not in holder._state_dict_hooks.values():
        holder._register_state_dict_hook(after_saving)
    if getattr(type(holder), "_watches_loads", False):
        return
    if isinstance(holder, fx.GraphModule):
        # It has a class to itself, and could not be pickled with a reference to itself.
        type(holder)._load_from_state_dict = load_graph  # type: ignore[assignment]
    else:
        vars(holder)["_load_from_state_dict"] = Keeper(holder)


def _is_guarded(value: object) -> bool:
    return any(map(Guard.find, plain_tensors(value)))


def watch(model: nn.Module) -> None:
    found = [module for _, module in modules(model)]
    has_guards = any(getattr(type(module), "_watches_loads", False) for module in found)
    for holder in found:
        if (has_guards and _is_sharded(holder)) or _is_guarded(own_tensors(holder)):
            keep(holder)


def _registering(holder: nn.Module, _: str, tensor: object) -> None:
    if not torch.compiler.is_dynamo_compiling() and Guard.find(getattr(tensor, "elem", tensor)):
        keep(holder)


@functools.cache
def watch_later_ties() -> None:
    """From now on, a module is watched once it gets a guarded parameter or buffer."""
    nn.modules.module.register_module_parameter_registration_hook(_registering)
    nn.modules.module.register_module_buffer_registration_hook(_registering)
