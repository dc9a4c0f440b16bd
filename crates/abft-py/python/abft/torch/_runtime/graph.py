"""How checked calls appear to PyTorch's tracers and compilers.

Each is an operator ``torch.ops.abft.*``, whose first argument is a handle: a tensor that stands for
the module, and holds what was built from its weights. An operator whose name ends in ``_of`` also
gets the weights, their check words and the module's settings, so it works in any process. Those
names and schemas are a stored format. A call that nothing traces goes around the dispatcher.
"""

import json
import secrets
import weakref
from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

import numpy as np
import torch
from torch import Tensor, fx, nn
from torch._C import (
    _are_functorch_transforms_active,
    _get_tracing_state,
    _is_torch_function_mode_enabled,
    _len_torch_dispatch_stack,
)
from torch.compiler import is_dynamo_compiling, is_exporting

import abft

LIBRARY = torch.library.Library("abft", "DEF")

Target = TypeVar("Target")
Function = TypeVar("Function", bound=Callable[..., Any])


class _Number(np.ndarray[Any, Any]):
    """The memory of a handle. Through it, a graph that has the handle keeps the target alive."""

    target: object


_NUMBERS: weakref.WeakValueDictionary[int, _Number] = weakref.WeakValueDictionary()
# Inductor would make a constant of up to 8 values anew in each call.
_LENGTH = 9


def handle_of(target: object) -> Tensor:
    key = secrets.randbits(63)
    _NUMBERS[key] = number = np.full(_LENGTH, key, np.int64).view(_Number)
    number.target = target
    handle = torch.from_numpy(number)
    vars(handle.untyped_storage())["_abft_target"] = target
    return handle


def target_of(handle: Tensor) -> Any:
    """`None` for a copy that has not been called yet."""
    return vars(handle.untyped_storage()).get("_abft_target")


def anchored(handle: Tensor, restore: Callable[[], Target]) -> Target:
    """The target of a handle. A copy of a handle, as in a loaded graph, gets one of its own."""
    found = vars(handle.untyped_storage())
    if (target := found.get("_abft_target")) is None:
        target = found.setdefault("_abft_target", restore())
    return target  # type: ignore[no-any-return]


def _original(handle: Tensor) -> Any:
    if (target := target_of(handle)) is not None:
        return target
    if (number := _NUMBERS.get(handle.tolist()[0])) is None:
        raise RuntimeError(
            "this graph calls a protected module that is not in this process: only a graph from "
            "torch.export carries abft's weights, so export the model, or save the model itself"
        )
    return number.target


def _target(handle: Tensor) -> object:
    return getattr(target := _original(handle), "lender", target)


def is_recorded(first: Tensor, second: Tensor) -> bool:
    """Whether something traces or transforms this call, and so must see a registered operator."""
    return (
        is_dynamo_compiling()
        or type(first) is not Tensor
        or type(second) is not Tensor
        or _is_torch_function_mode_enabled()
        or _len_torch_dispatch_stack() > 0
        or _get_tracing_state() is not None
        or _are_functorch_transforms_active()
    )


def leaf(tracer: Any, module: nn.Module, inputs: tuple[Any, ...]) -> Any:
    """A call of ``module`` in a symbolic trace, whose result then holds the module itself."""
    paths = (path for path, other in tracer.root.named_modules() if other is module)
    if not (path := next(paths, "")):
        # It is the root, or in a plain list. The tracer keeps its constants in the same way.
        path = f"_abft_{id(module)}"
        vars(tracer.root)[path] = module
    # The module's hooks have been traced already, so the graph calls `forward`.
    owner = tracer.create_proxy("get_attr", path, (), {})
    return tracer.create_proxy("call_method", "forward", (owner, *inputs), {})


def refuse_scripting(*_: object) -> NoReturn:
    """The ``__prepare_scriptable__`` of every protected module."""
    raise RuntimeError("abft's modules cannot be scripted: use torch.compile or torch.export")


refuse_scripting.__module__ = "abft.torch._layers"


def options_as_saved(options: abft.Options) -> dict[str, Any]:
    """The next process chooses its own backend."""
    return {key: value for key, value in vars(options).items() if key != "backend"}


def options_from(saved: dict[str, Any]) -> abft.Options:
    return abft.Options(**saved)


def constant(function: Function) -> Function:
    """As ``torch.compiler.assume_constant_result``, which would import the compiler."""
    vars(function)["_dynamo_marked_constant"] = True
    return function


_MODULES: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


def register(module: nn.Module) -> int:
    """The compiler can run a function of ours while it traces, but only on plain values."""
    _MODULES[id(module)] = module
    return id(module)


@constant
def _settings(key: int) -> str:
    with torch._C._DisableTorchDispatch(), torch._C.DisableTorchFunction():
        module = _MODULES[key]
        module._target.before_export()
        return json.dumps(module._graph_settings())


CARRIERS: dict[str, Callable[[str, list[Tensor]], Any]] = {}
"""Each kind of target that a graph can carry, under a key that only its own settings have."""


def restored(settings: str, stored: list[Tensor]) -> Any:
    """A target for the settings and the tensors of a graph."""
    keys = CARRIERS.keys() & json.loads(settings)
    if len(keys) != 1:
        raise ValueError(f"this version of abft does not know the settings {settings}")
    return CARRIERS[keys.pop()](settings, stored)


def _given(handle: Tensor, stored: list[Tensor], settings: str) -> Any:
    with torch._C.DisableTorchFunctionSubclass():
        if (target := target_of(handle)) is None:
            # Without settings it is a copy in a compiled graph, and stays in this process.
            target = anchored(
                handle, lambda: restored(settings, stored) if settings else _original(handle)
            )
        return target.given(stored, settings)


class Kernel:
    """Registers ``run(target, *inputs, *settings)`` under ``name``, with ``fake`` for its shape."""

    def __init__(
        self, name: str, arguments: str, run: Callable[..., Tensor], fake: Callable[..., Tensor]
    ) -> None:
        LIBRARY.define(f"{name}(Tensor handle, {arguments}) -> Tensor")
        LIBRARY.impl(
            name, lambda handle, *args: run(_target(handle), *args), "CompositeExplicitAutograd"
        )
        torch.library.register_fake(f"abft::{name}", lambda _, *args: fake(*args), lib=LIBRARY)
        carried = f"{name}_of"
        LIBRARY.define(
            f"{carried}(Tensor handle, Tensor[] stored, str settings, {arguments}) -> Tensor"
        )
        LIBRARY.impl(
            carried,
            lambda handle, stored, settings, *args: run(_given(handle, stored, settings), *args),
            "CompositeExplicitAutograd",
        )
        torch.library.register_fake(f"abft::{carried}", lambda *args: fake(*args[3:]), lib=LIBRARY)
        self.run, self.op = run, getattr(torch.ops.abft, name).default
        self.carried = getattr(torch.ops.abft, carried).default

    def recorded(self, module: Any, *arguments: object) -> Tensor:
        travels = is_exporting()
        if not (travels or module._is_given_tensors):
            return self.op(module._handle, *arguments)  # type: ignore[no-any-return]
        settings = _settings(module._key) if travels else ""
        return self.carried(module._handle, module._stored(travels), settings, *arguments)  # type: ignore[no-any-return]

    def direct(self, module: Any, inputs: tuple[Any, ...], settings: tuple[Any, ...]) -> Tensor:
        return self.run(module._target, *inputs, *settings)

    def __call__(self, module: Any, inputs: tuple[Any, ...], *settings: object) -> Tensor:
        """``inputs`` are the arguments of the ``forward`` of ``module``."""
        first = inputs[0]
        if not is_recorded(first, first):
            return self.direct(module, inputs, settings)
        if not is_dynamo_compiling():
            if isinstance(first, fx.Proxy):
                return leaf(first.tracer, module, inputs)  # type: ignore[no-any-return]
            if not isinstance(first, Tensor):
                raise TypeError(f"expected a tensor, not {type(first).__name__}")
        detached = [x.detach() if isinstance(x, Tensor) and x.requires_grad else x for x in inputs]
        return self.recorded(module, *detached, *settings)
