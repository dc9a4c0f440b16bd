"""PyTorch's many ways to multiply by a weight, each as a set of matrix products."""

import itertools
import json
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

Labels = Sequence[Any]

# For each function, the kind of its call, and the names of its two factors and its addend.
_FUNCTIONS = {
    "linear": ("linear", "input", "weight", "bias"),
    "matmul": ("matmul", "input", "other"),
    "linalg_matmul": ("matmul", "input", "other"),
    "__matmul__": ("matmul", "input", "other"),
    "__rmatmul__": ("matmul", "other", "input"),
    "mm": ("mm", "input", "mat2"),
    "bmm": ("bmm", "input", "mat2"),
    "mv": ("mv", "input", "vec"),
    "dot": ("dot", "input", "tensor"),
    "inner": ("inner", "input", "other"),
    "addmm": ("addmm", "mat1", "mat2", "input"),
    "addmv": ("addmv", "mat", "vec", "input"),
    "baddbmm": ("baddbmm", "batch1", "batch2", "input"),
    "tensordot": ("tensordot", "a", "b"),
}
NAMES = {*_FUNCTIONS, *"einsum addbmm addmm_ addmv_ baddbmm_ bilinear linalg_multi_dot".split()}
"""All products, also those that `call_of` cannot describe."""


class Call(NamedTuple):
    kind: str
    """The name of a function. That of ``einsum`` and ``tensordot`` is followed by its settings."""
    first: Any
    second: Any
    addend: Any

    def run(self) -> Tensor:
        name, _, settings = self.kind.partition(" ")
        if name == "linear":
            return nn.functional.linear(self.first, self.second, self.addend)
        if name == "einsum":
            return torch.einsum(settings, self.first, self.second)
        if name == "tensordot":
            return torch.tensordot(self.first, self.second, json.loads(settings))  # type: ignore[no-any-return]
        function: Callable[..., Tensor] = getattr(torch, name)
        if self.addend is None:
            return function(self.first, self.second)
        return function(self.addend, self.first, self.second)

    def multiply_adds(self, result: Tensor) -> int:
        first, _, out = _labels(self.kind, (self.first.ndim, self.second.ndim))
        sizes = zip(first, self.first.shape, strict=True)
        return result.numel() * math.prod(size for label, size in sizes if label not in out)


def call_of(name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Call | None:
    """`None` if it scales its terms, writes to ``out``, or has more than two factors."""
    if name == "einsum":
        operands = args[1] if len(args) == 2 and isinstance(args[1], list | tuple) else args[1:]
        if len(operands) != 2 or not isinstance(args[0], str):
            return None
        return Call(f"einsum {args[0]}", operands[0], operands[1], None)
    if name not in _FUNCTIONS:
        return None
    kind, *roles = _FUNCTIONS[name]
    order = sorted(roles, key=lambda role: role != "input")
    given = {**{order[at]: it for at, it in enumerate(args[: len(order)])}, **kwargs}
    first, second, addend = [given.pop(role, None) for role in roles] + [None] * (3 - len(roles))
    if kind == "tensordot":
        dims = given.pop("dims", list(args[2:]) if len(args) == 4 else 2)
        if isinstance(dims, Tensor):
            return None
        kind += f" {dims if isinstance(dims, int) else [list(it) for it in dims]}"
    elif len(args) > len(order):
        return None
    defaults = {"out": None, "alpha": 1, "beta": 1}
    odd = (isinstance(it, Tensor) or it != defaults.get(key, ...) for key, it in given.items())
    return None if any(odd) else Call(kind, first, second, addend)


def _einsum_labels(equation: str, ranks: tuple[int, int]) -> tuple[Labels, Labels, Labels]:
    inputs, arrow, output = equation.replace(" ", "").partition("->")
    terms = inputs.split(",")
    spare = [rank - len(it.replace("...", "")) for it, rank in zip(terms, ranks, strict=True)]
    if not arrow:
        single = (it for it in inputs if it.isalpha() and inputs.count(it) == 1)
        output = "..." + "".join(sorted(single))

    def spelled(term: str, count: int) -> Labels:
        before, dots, after = term.partition("...")
        return [*before, *(range(-count, 0) if dots else ()), *after]

    return spelled(terms[0], spare[0]), spelled(terms[1], spare[1]), spelled(output, max(spare))


def _labels(kind: str, ranks: tuple[int, int]) -> tuple[Labels, Labels, Labels]:
    """A name for each dimension of the two factors and of the result, as in ``einsum``."""
    name, _, settings = kind.partition(" ")
    if name == "einsum":
        return _einsum_labels(settings, ranks)
    if name not in ("linear", "inner", "tensordot"):
        rows, columns = "m" * (ranks[0] > 1), "n" * (ranks[1] > 1)
        return _einsum_labels(f"...{rows}k,...k{columns}->...{rows}{columns}", ranks)
    first, second = list(range(ranks[0])), list(range(ranks[0], sum(ranks)))
    dims = json.loads(settings) if settings else [[-1], [-1]] if min(ranks) else 0
    pairs = (range(-dims, 0), range(dims)) if isinstance(dims, int) else dims
    for at, other in zip(*pairs, strict=True):
        second[other] = first[at]
    return first, second, [it for it in first + second if (it in first) != (it in second)]


def _arranged(tensor: Tensor, labels: Labels, order: Labels) -> Tensor:
    moved = tensor.detach().permute([labels.index(it) for it in order if it in labels])
    return moved[tuple(slice(None) if it in labels else None for it in order)]


class Plan:
    """How a call is made of products ``[m, k] × [k, n]``, one for each matrix in the weight.

    It raises `ValueError` if the call is not.
    """

    def __init__(self, kind: str, weight: Tensor, is_first: bool, other_rank: int) -> None:
        ranks = (weight.ndim, other_rank) if is_first else (other_rank, weight.ndim)
        first, second, self._out = _labels(kind, ranks)
        own, self._other = (first, second) if is_first else (second, first)
        summed = {*own, *self._other} - {*self._out}
        has_diagonal = any(len({*it}) < len(it) for it in (first, second))
        if has_diagonal or summed - ({*first} & {*second}):
            raise ValueError("it takes a diagonal, or sums over one factor alone")
        size, step = (dict(zip(own, it, strict=True)) for it in (weight.shape, weight.stride()))
        inner = sorted(summed, key=lambda it: (size[it] > 1, -step[it]))
        long = [it for it in inner if size[it] > 1]
        kept = [it for it in self._out if size.get(it, 1) > 1]
        columns = sorted((it for it in kept if it not in self._other), key=step.__getitem__)[:1]
        self._each = [it for it in kept if it not in columns]
        rows = [it for it in self._out if it not in kept]
        self._inputs, self._outputs = self._each + rows + inner, self._each + rows + columns
        self._counts, self._inner = [size[it] for it in self._each], [size[it] for it in inner]
        self.n, self.k = math.prod(size[it] for it in columns), math.prod(self._inner)
        n_step, k_step = (step[it[-1]] if it else None for it in (columns, long))
        if any(step[a] != step[b] * size[b] for a, b in itertools.pairwise(long)):
            raise ValueError(f"the weight has strides {weight.stride()}")
        if k_step in (None, 1) and (n_step is None or n_step >= self.k):
            self.shape = self.n, self.k, False, n_step or self.k
        elif n_step in (None, 1) and k_step is not None and k_step >= self.n:
            self.shape = self.n, self.k, True, k_step
        else:
            raise ValueError(f"the weight has strides {weight.stride()}")
        steps = [step[it] for it in self._each]
        self.offsets = [sum(map(int.__mul__, at, steps)) for at in self._places()]
        """Of each matrix, in values from the start of the weight."""
        inputs = [it for it in self._inputs if it in self._other]
        is_in_order = (inputs, self._outputs) == (list(self._other), list(self._out))
        self.is_direct = not self._each and len(inner) == 1 and is_in_order
        """Whether the other factor and the result are rows as they are, if they are contiguous."""
        self.has_columns = bool(columns)

    def _places(self) -> Iterator[tuple[int, ...]]:
        return itertools.product(*map(range, self._counts))

    def split(self, other: Tensor, result: Tensor, addend: Tensor | None) -> Iterator[list[Any]]:
        """For each matrix its contiguous inputs, outputs and addend."""
        inputs = _arranged(other, self._other, self._inputs)
        if list(inputs.shape[inputs.ndim - len(self._inner) :]) != self._inner:
            raise ValueError("a dimension that it sums over is broadcast")
        inputs = inputs.expand([*self._counts, *inputs.shape[len(self._counts) :]])
        added = [] if addend is None else [addend.expand(result.shape)]
        parts = [inputs, *(_arranged(it, self._out, self._outputs) for it in (result, *added))]
        for at in self._places():
            yield [*(part[at].contiguous() for part in parts), None][:3]
