"""All that abft changes in PyTorch. Other files say when, and with what."""

import functools
import inspect
import os
import threading
import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import nn
from torch.export import ExportedProgram, UnflattenedModule

from . import _torch_private as private

_listeners: dict[Callable[..., Any], None] = {}


def swap_class(value: Any, kind: type) -> None:
    """Makes a module or a parameter a checked one, so that every reference to it stays right."""
    value.__class__ = kind


def shadow(module: nn.Module, name: str, value: object) -> None:
    """Replaces ``_parameters`` or a method in one module. A graph has a class to itself, and could
    not be pickled with a reference to itself, so there the class gets the method."""
    if callable(value) and isinstance(module, torch.fx.GraphModule):
        setattr(type(module), name, value)
    else:
        vars(module)[name] = value


def at_fork(**handlers: Callable[[], object]) -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(**handlers)


def _registering(entries: str, module: nn.Module, name: str, tensor: Any) -> Any:
    for listener in () if torch.compiler.is_dynamo_compiling() else list(_listeners):
        tensor = listener(module, entries, name, tensor)
    return tensor


def on_registration(listener: Callable[[nn.Module, str, str, Any], Any]) -> None:
    """From now on, ``listener`` hears of each parameter or buffer that any module gets. It takes
    the module, ``"_parameters"`` or ``"_buffers"``, the name and the tensor, and gives a tensor."""
    if not _listeners:
        hooks, partial = nn.modules.module, functools.partial
        hooks.register_module_parameter_registration_hook(partial(_registering, "_parameters"))
        hooks.register_module_buffer_registration_hook(partial(_registering, "_buffers"))
    _listeners[listener] = None


def _wrap(owner: type, name: str, around: Callable[..., Any]) -> None:
    """``around`` gets the original method, and then the arguments."""
    method = getattr(owner, name)
    setattr(owner, name, functools.wraps(method)(lambda *it, **kw: around(method, *it, **kw)))


def on_export(before: Callable[[dict[str, Any]], None], after: Callable[[Any], Any]) -> None:
    """``before`` can edit the arguments of each new ``ExportedProgram``, and ``after`` gets each
    module that is made of one. PyTorch has no hook for either moment."""

    def init(method: Any, /, *args: Any, **kwargs: Any) -> None:
        before(parts := inspect.signature(method).bind(*args, **kwargs).arguments)
        method(**parts)

    _wrap(ExportedProgram, "__init__", init)
    _wrap(ExportedProgram, "module", lambda method, *it, **kw: after(method(*it, **kw)))
    _wrap(UnflattenedModule, "__init__", lambda m, *it, **kw: (m(*it, **kw), after(it[0]))[0])


@functools.cache
def let_parameters_take(kind: type[torch.Tensor]) -> None:
    """``nn.Parameter`` refuses a tensor whose class does not outlast ``detach``, as ours do not."""

    def new(method: Any, cls: type, /, data: Any = None, *args: Any, **kwargs: Any) -> Any:
        return method(cls, data.detach() if isinstance(data, kind) else data, *args, **kwargs)

    _wrap(nn.Parameter, "__new__", new)


def on_package_constants(after: Callable[[], object]) -> None:
    """``after`` is called when an AOTInductor package has got new constants.

    The calls of a package also take turns from now on. It waits for its runner while it holds the
    GIL, which our operators in the call before it need to go on.
    """
    turns = weakref.WeakKeyDictionary[Any, Any]()

    def in_turn(method: Any, loader: Any, /, *args: Any, **kwargs: Any) -> Any:
        with turns.setdefault(loader, threading.RLock()):
            return method(loader, *args, **kwargs)

    for name in "run", "boxed_run":
        _wrap(private.PackageLoader, name, in_turn)
    for name in "load_constants", "update_constant_buffer":
        _wrap(private.PackageLoader, name, lambda *it, **kw: (in_turn(*it, **kw), after())[0])
