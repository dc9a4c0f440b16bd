"""Puts twins in the place of modules, with all that a user has added to those."""

import copy
import functools
from collections.abc import Callable, Container
from typing import Any

from torch import Tensor, nn

from .. import _torch_private as private
from .._core.registry import register
from .._core.tensors import is_sharded
from .._core.walk import UNUSED, Modules, holdings, own_tensors
from .._modules.floats.checked import Checked
from .._patches import swap_class

Twins = list[tuple[nn.Module, nn.Module]]

HOOKS = ("_forward_hooks", "_forward_pre_hooks")
HOOK_FLAGS = (*(f"{it}_with_kwargs" for it in HOOKS), "_forward_hooks_always_called")
# What the operator of a twin stands for.
WEIGHTS = ("weight", "bias", "_packed_params")


def _inherit(
    module: nn.Module, twin: nn.Module, take: Callable[[Any], Any], rebind: Callable[[Any], Any]
) -> None:
    own = vars(twin)
    for name, value in vars(module).items():
        if name not in own and not hasattr(type(twin), name):
            own[name] = take(value)
    for kind in ("_parameters", "_buffers", "_modules"):
        entries = vars(module)[kind].items()
        own[kind].update({name: take(it) for name, it in entries if name not in WEIGHTS})
    for name, it in own_tensors(module):
        if name in WEIGHTS and type(it) in (nn.Parameter, Checked):
            extra = {key: take(value) for key, value in vars(it).items() if key != "_abft"}
            own.update({f"_attributes_of_{name}": extra} if extra else {})
    for kind in HOOKS:
        own[kind] = copy.copy(vars(module)[kind])
        own[kind].update({key: rebind(hook) for key, hook in vars(module)[kind].items()})
    for kind in (*HOOK_FLAGS, "_non_persistent_buffers_set", "training"):
        own[kind] = copy.copy(vars(module)[kind])


def in_place(twins: Twins) -> None:
    """Each module becomes its twin, so that every reference to it stays right."""
    for module, twin in twins:
        _inherit(module, twin, lambda value: value, lambda hook: hook)
        # The handles of hooks refer to these dictionaries.
        hooks = {kind: vars(module)[kind] for kind in (*HOOKS, *HOOK_FLAGS)}
        vars(module).clear()
        vars(module).update(vars(twin), **hooks)
        swap_class(module, type(twin))
        vars(module)["_key"] = register(module)


def _sharded_copy(tensor: Any, memo: dict[int, Any]) -> Any:
    """deepcopy refuses the sharded tensors of TorchRec, which have no process group."""
    return private.sharded(*copy.deepcopy((tensor.local_shards(), tensor.metadata()), memo))


def _rebound(hook: Any, parts: Container[int], take: Callable[[Any], Any]) -> Any:
    """A hook that belongs to the model acts on the copy. Any other is shared."""
    if isinstance(hook, functools.partial):
        func, *args = (_rebound(it, parts, take) for it in (hook.func, *hook.args))
        keywords = {key: _rebound(it, parts, take) for key, it in hook.keywords.items()}
        return functools.partial(func, *args, **keywords)
    return take(hook) if id(getattr(hook, "__self__", hook)) in parts else hook


def copied(found: Modules, twins: Twins) -> nn.Module:
    # Seeding the memo of deepcopy keeps shared modules shared, and copies no replaced weights.
    memo: dict[int, Any] = {id(module): twin for module, twin in twins}
    parts = {id(module): module for _, module in found}
    parameters = [it for _, module in found for _, it in own_tensors(module) if vars(it)]
    for module in parts.values():
        memo.update({id(it): it for name, it in vars(module).items() if name in UNUSED})
        for _, tensor in holdings(module):
            if not isinstance(tensor, Tensor) or id(tensor) in memo:
                continue
            if is_sharded(tensor):
                memo[id(tensor)] = _sharded_copy(tensor, memo)
            elif not tensor.is_leaf:
                memo[id(tensor)] = tensor.detach().clone()  # deepcopy refuses these.
            elif type(tensor).__module__ == "torchrec.tensor_types":
                # deepcopy would make a second, passing copy of the rows under this view.
                memo[id(tensor)] = type(tensor)(copy.deepcopy(vars(tensor)["elem"], memo))

    def take(value: Any) -> Any:
        try:
            return copy.deepcopy(value, memo)
        except TypeError:
            return value

    try:
        result = copy.deepcopy(found[0][1], memo)
    except (TypeError, RuntimeError) as error:
        raise type(error)(f"the model cannot be copied ({error}): pass inplace=True") from error
    for parameter in parameters:  # deepcopy drops their attributes.
        own = vars(memo.get(id(parameter), parameter))
        own.update({key: take(it) for key, it in vars(parameter).items() if key not in own})
    for module, twin in twins:
        _inherit(module, twin, take, lambda hook: _rebound(hook, parts, take))
    return result
