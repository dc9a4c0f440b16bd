"""Guess 1: what PyTorch's operators write during a load is meant."""

import contextlib
from collections.abc import Callable, Iterable
from typing import Any

import torch

from .. import _torch_private as private
from .._core.tensors import has_bytes, is_wrapper, layout_of
from .._memory.guard import LOCK, Guard
from .._memory.writes import Writes
from .checkpoints import take_in

_COPY = torch.ops.aten.copy_.default


class _Observer(private.Mode):
    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if not func._schema.is_mutable or torch.Tag.inplace_view in func.tags:
            return func(*args, **kwargs)
        if any(map(is_wrapper, types)):
            return NotImplemented  # The wrapper goes first, and we see what it does to its bytes.
        names = (it.name for it in func._schema.arguments)
        given = dict(zip(names, args, strict=False), **kwargs)
        with contextlib.ExitStack() as stack:
            for argument in func._schema.arguments:
                target: Any = given.get(argument.name)
                if not (argument.is_write and Guard.find(target)):
                    continue
                if func is _COPY and has_bytes(args[1]) and layout_of(target) == layout_of(args[1]):
                    return target
                # Any other operator may compute from what was there, and so repairs nothing.
                reads = [it for it in given.values() if it is not target and Guard.find(it)]
                is_made = argument.is_out and not any(map(torch.is_tensor, args))
                replaces = func is _COPY or is_made
                stack.enter_context(self.target.to_tensor(target, replaces, *reads[:1]))
            return func(*args, **kwargs)


def is_loading() -> bool:
    """In this thread."""
    return any(type(mode) is _Observer for mode in private.mode_stack())


def observed(work: Callable[[], Any], state: Iterable[object] = ()) -> Any:
    """Runs ``work``, which loads the tensors in ``state`` or writes guarded memory on purpose."""
    with LOCK:
        take_in(state)
        if is_loading():
            return work()
        observer = _Observer(writes := Writes())
        try:  # Ctrl-C could stop the mode's own `__exit__`, and leave all later writes trusted.
            private.push_mode(observer)
            return work()
        finally:
            private.pop_mode(None)
            writes.finish()


def load(method: Callable[..., None], module: Any, state: Any, prefix: str, *rest: Any) -> None:
    """Calls a ``_load_from_state_dict``."""
    own = (value for key, value in state.items() if key.startswith(prefix))
    observed(lambda: method(module, state, prefix, *rest), own)
