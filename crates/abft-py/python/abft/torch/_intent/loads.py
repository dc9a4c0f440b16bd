"""Guess 1: what PyTorch's operators write during a load is meant."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch

from .. import _torch_private as private
from .._core.tensors import has_bytes, is_wrapper, layout_of
from .._memory.guard import LOCK, Guard
from .._memory.writes import Writes
from .checkpoints import take_in

_loads = 0
"""How many loads the thread that holds `LOCK` is in."""


_COPY = torch.ops.aten.copy_.default


class _Observer(private.DispatchMode):
    def __init__(self, writes: Writes) -> None:
        super().__init__()
        self._writes = writes

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Or the first load would import the compiler, which takes seconds."""
        return False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if not func._schema.is_mutable or torch.Tag.inplace_view in func.tags:
            return func(*args, **kwargs)
        if any(map(is_wrapper, types)):
            return NotImplemented  # The wrapper goes first, and we see what it does to its bytes.
        given = {
            **dict(zip((it.name for it in func._schema.arguments), args, strict=False)),
            **kwargs,
        }
        with contextlib.ExitStack() as stack:
            for argument in func._schema.arguments:
                target: Any = given.get(argument.name)
                if not (argument.is_write and Guard.find(target)):
                    continue
                if func is _COPY and has_bytes(args[1]) and layout_of(target) == layout_of(args[1]):
                    return target
                # Any other operator may compute from what was there, and so repairs nothing.
                reads = [it for it in given.values() if it is not target and Guard.find(it)]
                replaces = func is _COPY or (
                    argument.is_out and not any(map(torch.is_tensor, args))
                )
                stack.enter_context(self._writes.to_tensor(target, replaces, *reads[:1]))
            return func(*args, **kwargs)


@contextlib.contextmanager
def observed() -> Iterator[None]:
    """What PyTorch's operators write to guarded memory in this thread is deliberate."""
    with Writes() as writes, _Observer(writes):
        yield


@contextlib.contextmanager
def loading(state: dict[str, Any], prefix: str) -> Iterator[None]:
    global _loads
    with LOCK:
        take_in(value for key, value in state.items() if key.startswith(prefix))
        _loads += 1
        try:
            with observed() if _loads == 1 else contextlib.nullcontext():
                yield
        finally:
            _loads -= 1


def is_loading() -> bool:
    return _loads > 0
