"""Calls a model for shapes alone, to learn what an export must be told or cannot tell."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .. import _torch_private as private
from .draft import Refused
from .example import Flat, tracing
from .inputs import Lookup
from .operators import by_position

# A model may well use other such functions for one request than for several.
_ONLY_SHAPES = re.compile(
    r"__get.*|__len__|size|dim|numel|(un)?squeeze_?|view|reshape|flatten|contiguous|expand"
)
PASSING = re.compile(
    r"to|_to_copy|clone|detach|alias|slice|(_unsafe_)?view|reshape|contiguous|flatten"
)
"""The operators after which an input is still taken for that input."""

Source = Callable[[Any], tuple[int | None, int]]
"""Gives an argument's position among the inputs, if it is one, and its length."""


def lookup_of(func: Any, args: Any, kwargs: Any, source: Source) -> Lookup | None:
    """If ``func`` pools bags by offsets."""
    names = [it.name for it in func._schema.arguments]
    given = dict(zip(names, by_position(func, args, kwargs)[0], strict=False))
    if "indices" not in given or given.get("offsets") is None:
        return None
    ids, (offsets, count) = source(given["indices"])[0], source(given["offsets"])
    weights = source(given.get("per_sample_weights", given.get("weights")))[0]
    bags = count - given.get("include_last_offset", True)
    return Lookup(ids, offsets, weights, bags, given.get("features", 1))


class _Functions(TorchFunctionMode):
    """Lists the functions that compute something."""

    def __init__(self) -> None:
        super().__init__()
        self.names: list[str] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not _ONLY_SHAPES.fullmatch(name := getattr(func, "__name__", "")):
            self.names.append(name)
        return func(*args, **kwargs or {})


class _Readers(private.Mode):
    """Follows the inputs. ``target`` has the position of each, and of its views, by their ids."""

    def __init__(self, tensors: list[Tensor]) -> None:
        super().__init__({id(it): (at, it) for at, it in enumerate(tensors)})
        self.lookups: list[Lookup] = []
        self.read: set[int] = set()

    def _source(self, tensor: Any) -> tuple[int | None, int]:
        return self.target.get(id(tensor), [None])[0], 0 if tensor is None else len(tensor)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        written = kwargs.get("out", args[0]) if func._schema.is_mutable else None
        if isinstance(written, Tensor) and not isinstance(written, private.FakeTensor):
            raise Refused("it writes to its own tensors, as in training mode or with max_norm")
        operands = map(id, private.tree_leaves((args, kwargs)))
        self.read.update(self.target[it][0] for it in operands if it in self.target)
        result = func(*args, **kwargs)
        if PASSING.fullmatch(func._opname) and id(args[0]) in self.target:
            self.target[id(result)] = self.target[id(args[0])][0], result
        elif lookup := lookup_of(func, args, kwargs, self._source):
            self.lookups.append(lookup)
        return result


class Rehearsal(NamedTuple):
    lookups: list[Lookup]
    read: set[int]
    """The positions of the inputs that some operator has read."""
    functions: list[str]
    shapes: list[list[int]]
    """Those of the results, with -1 for a size that only the values of a mask tell."""


def rehearse(flat: Flat, tensors: list[Tensor]) -> Rehearsal:
    with tracing(flat), private.fake_mode():
        fakes = [torch.empty(it.shape, dtype=it.dtype, device="cpu") for it in tensors]
        readers, functions = _Readers(fakes), _Functions()
        with readers, functions:
            results = flat(fakes)
    shapes = [[size if isinstance(size, int) else -1 for size in it.shape] for it in results]
    return Rehearsal(readers.lookups, readers.read, functions.names, shapes)
