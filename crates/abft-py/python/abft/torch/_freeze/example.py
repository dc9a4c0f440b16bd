"""The example call, and how to repeat it with other tensors."""

import contextlib
import traceback
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from abft._faults import SoftError

from .. import _torch_private as private
from .._modules.frozen.signature import Leaves, Parameters, Tree, builder
from .draft import Refused
from .features import Features
from .stand_ins import QuantizedAsFloats
from .translate import Refusal


@dataclass
class Call:
    parameters: Parameters
    tree: Tree
    leaves: Leaves
    by_position: int
    """The number of its arguments that have no keyword."""
    keywords: list[str]

    @staticmethod
    def of(forward: Any, args: Any, kwargs: Any) -> "Call":
        parameters, leaves = Parameters.of(forward, len(args)), Leaves()
        given = parameters.bind(args, kwargs)
        in_order = {it: given[it] for it in parameters.positional if it in given} | given
        tree = leaves.describe(in_order, "")
        return Call(parameters, tree, leaves, len(args), list(kwargs))

    def resized(self, axes: Collection[tuple[int, int]], length: int) -> "Call":
        """With tensors that have no values, and this length along some axes of some of them."""

        def blank(at: int, tensor: Tensor) -> Tensor:
            shape = [length if (at, axis) in axes else it for axis, it in enumerate(tensor.shape)]
            return torch.empty(shape, dtype=tensor.dtype, device="meta")

        tensors = [blank(*it) for it in enumerate(self.leaves.tensors)]
        return replace(self, leaves=replace(self.leaves, tensors=tensors))

    def arguments(self, tensors: Any) -> tuple[list[Any], dict[str, Any]]:
        """Its ``args`` and ``kwargs``, with other tensors."""
        given = builder(self.tree, {**self.leaves.classes, "keyed": Features})(tensors)
        args = [given[it] for it in self.parameters.positional[: self.by_position]]
        return args, {it: given[it] for it in self.keywords}


class Flat(nn.Module):
    """Calls a model with tensors in a list, and gives its tensors in a list."""

    def __init__(self, model: nn.Module, call: Call, tell: Callable[[Any], object] = id) -> None:
        """``tell`` gets the tree of the results, with the classes of their records."""
        super().__init__()
        self.model, self._arguments, self._tell = model, call.arguments, tell

    def forward(self, tensors: list[Tensor]) -> list[Tensor]:
        (args, kwargs), leaves = self._arguments(tensors), Leaves()
        with QuantizedAsFloats():
            result = self.model(*args, **kwargs)
        self._tell((leaves.describe(result, ""), leaves.classes))
        return leaves.tensors


class TraceFailed(Exception):
    def __init__(self, refusal: Refusal) -> None:
        self.refusal = refusal


@contextlib.contextmanager
def tracing(flat: Flat) -> Iterator[None]:
    """Sets aside the caller's modes, and turns an error into a `TraceFailed`."""
    try:
        with torch.inference_mode(False), torch.no_grad(), torch.autocast("cpu", enabled=False):
            yield
    except (SoftError, MemoryError):
        raise
    except Exception as error:
        raise TraceFailed(_refusal(error, flat.model)) from error


def _refusal(error: Exception, model: nn.Module) -> Refusal:
    """Names the innermost module and line of the model that ``error`` has passed through."""
    paths, module, line = {id(it): path for path, it in model.named_modules()}, "", "its code"
    libraries = [Path(it).parent for it in (torch.__file__, private.__file__)]
    kind, reason = type(error).__name__, str(error).strip().partition("\n")[0]
    needs_data = "DataDependent" in kind or "DynamicOutputShape" in kind
    for frame, number in traceback.walk_tb(error.__traceback__):
        file = Path(frame.f_code.co_filename)
        module = paths.get(id(frame.f_locals.get("self")), module)
        needs_data |= file.parent.name == "_higher_order_ops"  # As `torch.cond` is.
        if file.name != "contextlib.py" and not any(map(file.is_relative_to, libraries)):
            line = f"{file.name}:{number}"
    if needs_data:
        reason = "its control flow or a shape depends on data"
    elif not isinstance(error, Refused):
        reason = f"tracing it raised {kind}: {reason}"
    return Refusal(line, module, reason)
