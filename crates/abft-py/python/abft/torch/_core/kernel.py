"""How checked calls appear to PyTorch's tracers and compilers.

Each is an operator ``torch.ops.abft.*``, whose first argument is a handle: a tensor that stands for
the module, and holds what was built from its weights. An operator whose name ends in ``_of`` also
gets the weights, their check words and the module's settings, so it works in any process. Those
names and schemas are a stored format. A call that nothing traces goes around the dispatcher.
"""

import json
from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

import torch
from torch import Tensor, fx, nn
from torch.compiler import is_dynamo_compiling, is_exporting

import abft

from .. import _torch_private as private
from .registry import OBJECTS, carried, original_of
from .tensors import untraced

LIBRARY = torch.library.Library("abft", "DEF")

Run = Callable[..., Tensor]
Function = TypeVar("Function", bound=Callable[..., Any])


def is_recorded(first: Tensor, second: Tensor) -> bool:
    """Whether something traces or transforms this call, and so must see a registered operator."""
    return (
        is_dynamo_compiling()
        or type(first) is not Tensor
        or type(second) is not Tensor
        or private.has_function_mode()
        or private.dispatch_modes() > 0
        or private.jit_trace() is not None
        or private.has_transform()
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


def constant(function: Function) -> Function:
    """As ``torch.compiler.assume_constant_result``, which would import the compiler."""
    vars(function)["_dynamo_marked_constant"] = True
    return function


@constant
def _settings(key: str) -> str:
    """The compiler can run a function of ours while it traces, but only on plain values."""
    with untraced():
        module = OBJECTS[key]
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
    with private.no_subclasses():
        if not settings:  # It is a compiled graph, which stays in this process.
            return original_of(handle).given(stored, settings)
        target, stored = carried(handle, stored, lambda own: restored(settings, own))
        return target.given(stored, settings)


def define(name: str, arguments: str, run: Any, fake: Any, *tags: torch.Tag) -> Any:
    LIBRARY.define(f"{name}({arguments}) -> Tensor", tags=tags)
    LIBRARY.impl(name, run, "CompositeExplicitAutograd")
    torch.library.register_fake(f"abft::{name}", fake, lib=LIBRARY)
    return getattr(torch.ops.abft, name.partition(".")[0]).default


class Kernel:
    """Registers ``run(target, *inputs, *settings)`` under ``name``, with ``fake`` for its shape."""

    def __init__(self, name: str, arguments: str, run: Run, fake: Run) -> None:
        def in_a_graph(*it: Any) -> Tensor:
            return run(_given(*it[:3]), *it[3:])

        def in_process(handle: Tensor, *it: Any) -> Tensor:
            return run(original_of(handle), *it)

        stored = "Tensor handle, Tensor[] stored, str settings"
        self.op = define(name, f"Tensor handle, {arguments}", in_process, lambda *it: fake(*it[1:]))
        self.run, of = run, f"{name}_of"
        self.carried = define(of, f"{stored}, {arguments}", in_a_graph, lambda *it: fake(*it[3:]))

    def recorded(self, module: Any, *arguments: object) -> Tensor:
        travels = is_exporting() and module._travels
        if not (travels or module._is_given_tensors):
            return self.op(module._handle, *arguments)  # type: ignore[no-any-return]
        settings = _settings(module._key) if travels else ""
        return self.carried(module._handle, module._stored(travels), settings, *arguments)  # type: ignore[no-any-return]

    def __call__(self, module: Any, inputs: tuple[Any, ...], *settings: object) -> Tensor:
        """``inputs`` are the arguments of the ``forward`` of ``module``."""
        first = inputs[0]
        if not is_recorded(first, first):
            return self.run(module._target, *inputs, *settings)
        if not is_dynamo_compiling():
            if isinstance(first, fx.Proxy):
                return leaf(first.tracer, module, inputs)  # type: ignore[no-any-return]
            if not isinstance(first, Tensor):
                raise TypeError(f"expected a tensor, not {type(first).__name__}")
        detached = [x.detach() if isinstance(x, Tensor) and x.requires_grad else x for x in inputs]
        return self.recorded(module, *detached, *settings)
