"""Keeps the handles and check words of an exported module in step with its weights.

A handle and its words go with one tensor object, which a program shares with its modules. So all of
them follow a load in place, or new ``data``. A module that is assigned another tensor gets its own.
"""

import weakref
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, fx, nn
from torch.utils.weak import WeakIdKeyDictionary

from .. import _torch_private as private
from .._core.kernel import restored
from .._core.registry import anchored, handle_of
from .._core.tensors import has_bytes
from .._core.walk import modules
from .._intent.loads import observed
from .._memory.guard import LOCK, Guard, refuse_corrupted
from .._memory.keeper import load_graph, watch, watching
from .._modules.floats.traced import new_weight
from .._modules.tables.lender import Lender
from .._patches import on_registration, shadow
from .carriers import Carrier
from .uses import Use, get, put, uses_of

_READERS = WeakIdKeyDictionary()
"""For each module that holds weights, the graphs that read them."""


def has_values(module: nn.Module, use: Use) -> bool:
    return all(has_bytes(get(module, path)) for path in (use.handle, *use.stored))


def _new_target(use: Use, stored: list[Tensor]) -> Any:
    """Weights that come without their words are trusted."""
    if use.is_float:
        return new_weight(use.settings, *stored)
    return restored(use.settings, stored)


def target_for(module: nn.Module, use: Use) -> Any:
    """That of the handle, which gets one if it is a copy."""
    stored = [get(module, it) for it in use.stored]
    found = anchored(get(module, use.handle), lambda: _new_target(use, stored))
    if isinstance(found, Lender):
        found.settle()  # Or new `data` of the model would meet the old words.
        found = Carrier(use.settings, stored, found)
        put(module, use.handle, handle_of(found))
    return found


def _follow(module: nn.Module, uses: Iterable[Use]) -> None:
    for use in uses:
        if not (use.weights and has_values(module, use)):
            continue
        target, weights = target_for(module, use), [get(module, it) for it in use.weights]
        if target.owns(weights):
            target.settle()
        else:
            target = target.successor(weights)
            put(module, use.handle, handle_of(target))
        for path, hold in zip(use.stored[len(weights) :], target.holds, strict=True):
            if hold.own and get(module, path) is not (words := hold.words_for_a_graph()):
                put(module, path, words)


def _views(module: nn.Module) -> list[str]:
    """The buffers that only lie in the rows of a TBE, as TorchRec's tables do."""
    paths = {path for use in uses_of(module) for path in use.weights}
    rows = (use.stored[0] for use in uses_of(module) if use.is_batched)
    guards = {Guard.find(get(module, it)) for it in rows} - {None}
    named = module.named_buffers(remove_duplicate=False)
    return [path for path, it in named if path not in paths and Guard.find(it) in guards]


def follow(module: nn.Module) -> None:
    """Takes the tensors that a graph has now for its own, and watches for others."""
    if not (uses := [it for it in uses_of(module) if it.weights]):
        return
    with LOCK, private.no_subclasses():
        _follow(module, uses)
        paths = [path for use in uses for path in use.weights] + _views(module)
        for holder in (module.get_submodule(it.rpartition(".")[0]) for it in paths):
            _READERS.setdefault(holder, weakref.WeakSet()).add(module)
        on_registration(_assigning)
        for name, method in _METHODS.items() if isinstance(module, fx.GraphModule) else ():
            shadow(module, name, method)
    watch(modules(module))


def _deep_copy(module: fx.GraphModule, memo: dict[int, Any]) -> fx.GraphModule:
    """A copy that waited for its first call would match its words with whatever that is given."""
    follow(module)
    follow(made := fx.GraphModule.__deepcopy__(module, memo))
    return made


def _shallow_copy(module: fx.GraphModule) -> fx.GraphModule:
    follow(made := fx.GraphModule.__copy__(module))
    return made


def _apply(module: nn.Module, *arguments: Any, **keywords: Any) -> nn.Module:
    """A cast may round a flip into a value that nothing tells from a good one."""
    follow(module)
    with LOCK, private.no_subclasses():
        refuse_corrupted(get(module, path) for use in uses_of(module) for path in use.weights)
    nn.Module._apply(module, *arguments, **keywords)
    follow(module)
    return module


def _save(module: nn.Module, *arguments: Any) -> None:
    if not torch.compiler.is_compiling():
        follow(module)
    nn.Module._save_to_state_dict(module, *arguments)


def _load(module: nn.Module, *arguments: Any) -> None:
    follow(module)
    load_graph(module, *arguments)


_METHODS = {
    "__deepcopy__": _deep_copy,
    "__copy__": _shallow_copy,
    "_apply": _apply,
    "_save_to_state_dict": _save,
    "_load_from_state_dict": watching(_load),
}


def _assigning(holder: nn.Module, entries: str, name: str, tensor: Any) -> Any:
    """``functional_call`` does not come here, and that tells its weights from assigned ones."""
    if not (readers := _READERS.get(holder)):
        return tensor
    held = vars(holder)[entries]
    with LOCK, private.no_subclasses():
        for module in list(readers) if has_bytes(tensor) else ():
            paths = (path for path, it in module.named_modules(None, "", False) if it is holder)
            assigned = {f"{path}.{name}" if path else name for path in paths}
            if uses := [it for it in uses_of(module) if assigned & set(it.weights)]:
                held[name] = tensor  # PyTorch does so only after its hooks.
                _follow(module, uses)
            elif Guard.find(held.get(name)) and assigned & set(_views(module)):
                # The graph would not read another tensor.
                return observed(lambda: held[name].copy_(tensor), [tensor])
    return tensor


def after_loading(module: nn.Module, _: object) -> None:
    follow(module)


after_loading.__module__ = "abft.torch._exported"
