"""From a model and an example to an exported graph whose batch size is free."""

import re
import traceback
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, fx, nn
from torch.export import Dim, ExportedProgram
from torch.overrides import TorchFunctionMode

from abft._faults import SoftError

from .. import _torch_private as private
from .draft import Refused
from .inputs import Lookup, Role, batch_of, examples, roles_of
from .operators import by_position
from .signature import Leaves, Parameters, Tree, builder
from .stand_ins import QuantizedAsFloats
from .translate import Refusal
from .twins import Twins
from .values import FREE_BATCH

_TRACED_BATCH = 7
# A model may well use other such functions for one request than for several.
_ONLY_SHAPES = re.compile(r"__get.*|__len__|size|dim|numel|(un)?squeeze_?|view|reshape|flatten|contiguous|expand")
_PASSING = re.compile(r"_to_copy|clone|detach|alias|slice|view|_unsafe_view")


@dataclass
class Call:
    """The example."""

    parameters: Parameters
    tree: Tree
    leaves: Leaves
    by_position: int
    """The number of its arguments that have no keyword."""
    keywords: list[str]

    @staticmethod
    def of(forward: Any, args: Any, kwargs: Any) -> "Call":
        parameters, leaves = Parameters.of(forward, len(args)), Leaves()
        tree = leaves.describe(parameters.bind(args, kwargs), "")
        return Call(parameters, tree, leaves, len(args), list(kwargs))

    def arguments(self, tensors: Any) -> tuple[list[Any], dict[str, Any]]:
        """Its ``args`` and ``kwargs``, with other tensors."""
        given = builder(self.tree, self.leaves.classes)(tensors)
        args = [given[it] for it in self.parameters.positional[: self.by_position]]
        return args, {it: given[it] for it in self.keywords}


@dataclass
class Trace:
    """A graph on flat lists of tensors, and what is needed to translate it."""

    graph: fx.GraphModule
    program: ExportedProgram | None
    root: str
    """What comes before the paths of the model's modules."""
    roles: list[Role]
    batch: int
    results: Tree | None
    classes: dict[str, type]
    shapes_of_one: list[Any]
    """Those of the results for one request, if they are known."""


class TraceFailed(Exception):
    def __init__(self, refusal: Refusal) -> None:
        self.refusal = refusal


class _Flat(nn.Module):
    """Calls a model with tensors in a list, and gives its tensors in a list."""

    def __init__(self, model: nn.Module, call: Call) -> None:
        super().__init__()
        self.model = model
        # An export undoes what a module assigns to itself, and does not look into a function.
        found: list[Any] = []
        self.call, self.found, self.note = lambda: call, lambda: found[-1], found.append

    def forward(self, tensors: list[Tensor]) -> list[Tensor]:
        (args, kwargs), leaves = self.call().arguments(tensors), Leaves()
        with QuantizedAsFloats():
            result = self.model(*args, **kwargs)
        self.note((leaves.describe(result, ""), leaves.classes))
        return leaves.tensors


class _Functions(TorchFunctionMode):
    """Lists the functions that compute something."""

    def __init__(self) -> None:
        super().__init__()
        self.names: list[str] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not _ONLY_SHAPES.fullmatch(name := getattr(func, "__name__", "")):
            self.names.append(name)
        return func(*args, **kwargs or {})


def lookup_of(func: Any, args: Any, kwargs: Any, source: Any) -> Lookup | None:
    """If ``func`` pools bags. ``source`` gives an argument's position among the inputs, and its length."""
    names = [it.name for it in func._schema.arguments]
    if "indices" not in names or "offsets" not in names:
        return None
    given = dict(zip(names, by_position(func, args, kwargs)[0], strict=False))
    if given["offsets"] is None:
        return None
    weights = given.get("per_sample_weights", given.get("weights"))
    (ids, _), (offsets, count), (weights, _) = map(source, (given["indices"], given["offsets"], weights))
    return Lookup(ids, offsets, weights, count - given.get("include_last_offset", True), given.get("features", 1))


class _Lookups(private.Mode):
    """Notes which inputs reach a bag. ``target`` has the position of each, and of its views."""

    def __init__(self, tensors: list[Tensor]) -> None:
        super().__init__({id(it): (at, it) for at, it in enumerate(tensors)})
        self.found: list[Lookup] = []

    def _source(self, tensor: Tensor | None) -> tuple[int | None, int]:
        return self.target.get(id(tensor), [None])[0], 0 if tensor is None else len(tensor)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        if _PASSING.fullmatch(func.overloadpacket.__name__) and id(args[0]) in self.target:
            self.target[id(result)] = self.target[id(args[0])][0], result
        elif lookup := lookup_of(func, args, kwargs or {}, self._source):
            self.found.append(lookup)
        return result


def _failure(error: Exception, twin: nn.Module) -> TraceFailed:
    """Names the innermost module and line of the model that ``error`` has passed through."""
    paths, module, line = {id(it): path for path, it in twin.named_modules()}, "", "its code"
    libraries = tuple(str(Path(it).parent) + "/" for it in (torch.__file__, private.__file__))
    for frame, number in traceback.walk_tb(error.__traceback__):
        module = paths.get(id(frame.f_locals.get("self")), module)
        if not frame.f_code.co_filename.startswith(libraries):
            line = f"{Path(frame.f_code.co_filename).name}:{number}"
    kind, reason = type(error).__name__, str(error).strip().partition("\n")[0]
    if "DataDependent" in kind or "DynamicOutputShape" in kind:
        reason = "its control flow or a shape depends on data"
    elif "Constraints violated" in reason:
        reason = "it works for only some batch sizes, or its control flow depends on the batch size"
    elif not isinstance(error, Refused):
        reason = f"tracing it raised {kind}: {reason}"
    return TraceFailed(Refusal(line, module, reason))


def _rehearse(twins: Twins, call: Call, tensors: list[Tensor]) -> tuple[list[Lookup], list[str], list[Any]]:
    """Calls the model for shapes alone. It gives its lookups, its functions and its results' shapes."""
    flat = _Flat(twins.make(), call)
    try:
        with torch.inference_mode(False), torch.no_grad(), private.fake_mode():
            fakes = [torch.empty(it.shape, dtype=it.dtype, device="cpu") for it in tensors]
            with _Lookups(fakes) as lookups, _Functions() as functions:
                results = flat(fakes)
    except (SoftError, MemoryError):
        raise
    except Exception as error:
        raise _failure(error, flat.model) from error
    return lookups.found, functions.names, [list(it.shape) for it in results]


def _as_traced(call: Call) -> list[Tensor]:
    """The example's tensors, with offsets in the place of the lengths of keyed features."""
    roles, tensors = roles_of(call.tree, call.leaves, []), call.leaves.tensors
    return [it.new_empty(len(it) + 1) if role.kind == "lengths" else it for it, role in zip(tensors, roles, strict=True)]


def export(twins: Twins, call: Call) -> Trace:
    roles = roles_of(call.tree, call.leaves, _rehearse(twins, call, _as_traced(call))[0])
    batch_of(call.leaves, roles)
    flat, batch = _Flat(twins.make(), call), Dim("batch")
    sizes = [{0: Dim.AUTO if role.rows(1) is None else role.rows(batch)} for role in roles]
    try:
        with torch.inference_mode(False), torch.no_grad(), torch.autocast("cpu", enabled=False), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The tensor attributes? .* assigned during export")
            tensors = examples(call.leaves, roles, _TRACED_BATCH)
            program = torch.export.export(flat, (tensors,), dynamic_shapes=(sizes,), strict=False)
    except (SoftError, MemoryError):
        raise
    except Exception as error:
        raise _failure(error, flat.model) from error
    return Trace(program.module(), program, "model.", roles, FREE_BATCH, *flat.found(), _shapes_of_one(twins, call, roles))


def _shapes_of_one(twins: Twins, call: Call, roles: list[Role]) -> list[Any]:
    """An export assumes several requests. For one, ``squeeze()`` also drops the batch's axis."""
    try:
        _, functions, shapes = _rehearse(twins, call, examples(call.leaves, roles, 1))
    except TraceFailed:
        return []  # The model itself cannot score one request.
    if functions != _rehearse(twins, call, examples(call.leaves, roles, _TRACED_BATCH))[1]:
        raise Refused("it computes otherwise for one request than for several")
    return shapes
