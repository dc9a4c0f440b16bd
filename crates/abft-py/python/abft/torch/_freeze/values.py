"""What stands for a tensor while a graph is translated.

A tensor that does not depend on the requests is a real one. Any other is a `Value`: it has the
shape and the type that the model sees, and a node for what one request has of it.
"""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

import abft

from .. import _torch_private as private
from .._core.tensors import array, untraced
from .draft import MAX_RANK, Draft, Node, Refused, Shape, bits_of

FREE_BATCH = 16_777_259
"""Stands for a batch size that is free. It is a prime above every size that a request may have, so
a size that follows from it is known at sight."""

EXACT = 1 << 24
"""Floats hold whole numbers up to this."""

MIXES = "it mixes the requests of a batch"

Makers = dict[abft.EmbeddingBag, Callable[[], object]]


@dataclass
class Context:
    """One translation."""

    batch: int
    names: dict[int, str]
    """The path of each of the model's tensors, by the address of its storage."""
    makers: Makers
    """For tables that need no copy or have no rows yet, what gives their native half."""
    draft: Draft = field(default_factory=Draft)
    module: str = ""
    """The path of the module whose operator is being translated."""
    dequantized: dict[int, tuple[Any, ...]] = field(default_factory=dict)
    """By the id of a weight that was dequantized: itself, its codes, scale and zero point."""

    def is_size(self, number: object) -> bool:
        """Whether it follows from a free batch size. Offsets have one entry more than bags."""
        is_large = self.batch == FREE_BATCH and type(number) is int and number >= FREE_BATCH
        return is_large and number % FREE_BATCH <= 1  # type: ignore[operator]

    def name_of(self, tensor: Any, kind: str) -> str:
        """That of the model's tensor which it is a view of, or else one after the module."""
        address = tensor.untyped_storage().data_ptr() if isinstance(tensor, Tensor) else 0
        return self.names.get(address) or f"{self.module}.{kind}".lstrip(".")


_CURRENT: ContextVar[Context] = ContextVar("translation")
context = _CURRENT.get


@contextlib.contextmanager
def translating(new: Context) -> Iterator[None]:
    token = _CURRENT.set(new)
    try:
        yield
    finally:
        _CURRENT.reset(token)


class Grid(NamedTuple):
    """The floats that uint8 codes from ``low`` to ``high`` stand for."""

    scale: float
    zero_point: int
    low: int = 0
    high: int = 255

    def spec(self) -> dict[str, Any]:
        limits = self.low, self.high
        return {"scale_bits": bits_of(self.scale), "zero_point": self.zero_point, "limits": limits}


class Symbol(Tensor):
    """A tensor without values."""

    @staticmethod
    def __new__(cls, shape: Sequence[int], dtype: torch.dtype, **attributes: Any) -> Any:
        made = private.make_wrapper(cls, shape, dtype=dtype, device=torch.device("cpu"))
        vars(made).update(attributes)
        return made

    @classmethod
    def __torch_dispatch__(cls, func: Any, *_: Any, **__: Any) -> Any:  # type: ignore[override]
        raise Refused(f"it passes the requests to {func} in a way that cannot be followed")

    def __repr__(self) -> str:  # type: ignore[override]
        return f"{type(self).__name__}({list(self.shape)}, {self.dtype})"


class Place(NamedTuple):
    """Where the batch is in a shape. The axis may hold more, as after ``view(-1, width)``: it then
    runs over ``before`` blocks, each block over the requests, and each request over the rest."""

    axis: int
    before: int = 1


class Value(Symbol):
    """Truth values are 0 and 1. They and whole numbers may be held as ids or as floats."""

    node: Node
    """It has the values of one request in order, in any shape."""
    own: Shape
    """The shape that the tensor has at a batch of one."""
    place: Place
    bound: float = math.inf
    """No whole number of it is greater in size."""
    is_place: bool = False
    """Whether those are never negative, as places along an axis are."""
    grid: Grid | None = None
    """If all its values are on one."""
    is_coded: bool = False
    """Whether the model sees it as a quantized tensor. Its node is dequantized all the same."""
    shares_memory: bool = False
    """Whether it may be a view or have one, which a write to it would also change."""
    observed: Any = None
    """If it was quantized by the range of its batch: its codes, its scale and its zero point."""

    @staticmethod
    def of(
        node: Node, own: Sequence[int], place: Place, dtype: torch.dtype, **rest: Any
    ) -> "Value":
        shape = resized(own, place.axis, own[place.axis] * context().batch)
        rest = {**rest, "bound": 1} if dtype is torch.bool else rest
        return Value(shape, dtype, node=node, own=tuple(own), place=place, **rest)  # type: ignore[no-any-return]

    def moved(self, node: Node, own: Sequence[int], place: Place) -> "Value":
        """Some of the same numbers."""
        traits = {it: getattr(self, it) for it in ("bound", "is_place", "grid", "is_coded")}
        return Value.of(node, own, place, self.dtype, **traits)

    def computed(self, node: Node, dtype: torch.dtype = torch.float32, **rest: Any) -> "Value":
        """Other numbers in the same shape."""
        return Value.of(node, self.own, self.place, dtype, **rest)

    def dim_within(self, dim: int) -> int:
        """``dim`` counted from the start. It must not be that of the batch."""
        if dim % self.ndim == self.place.axis:
            raise Refused(MIXES)
        return dim % self.ndim


class Jagged(Symbol):
    """An input that only a bag can read: ``"ids"``, their ``"weights"``, or what divides them."""

    role: str
    label: str
    slot: int
    features: int = 1
    feature: int | None = None
    """If it has the offsets of only one of those."""


class Counting(Symbol):
    """0, ``step``, 2·``step`` and so on, as far as the batch size says."""

    step: int


def resized(shape: Sequence[int], axis: int, *sizes: int) -> Shape:
    return (*shape[:axis], *sizes, *shape[axis + 1 :])


def without_values(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    """For a shape that has a 0. It is a constant, also if it has the batch size."""
    with untraced():
        return torch.empty(shape, dtype=dtype, device="cpu")


def squeezed(shape: Sequence[int]) -> Shape:
    return tuple(size for size in shape if size != 1)


def along(node: Node, own: Shape, dim: int) -> tuple[Node, int]:
    """``node`` in as few axes as keep its strides, and which of them is ``dim`` of ``own``."""
    outer, inner = squeezed(own[:dim]), squeezed(own[dim + 1 :])
    if len(outer) + len(inner) >= MAX_RANK:
        outer, inner = squeezed([math.prod(outer)]), squeezed([math.prod(inner)])
    return context().draft.reshape(node, (*outer, own[dim], *inner)), len(outer)


def in_few_axes(shapes: Sequence[Shape], most: int = MAX_RANK) -> list[Shape]:
    """Shapes of one rank that broadcast, without the axes that all have one value along."""
    axes = [sizes for sizes in zip(*shapes, strict=True) if max(sizes) > 1]
    for at in range(len(axes) - 1, 0, -1):
        if len(axes) > most and [it > 1 for it in axes[at]] == [it > 1 for it in axes[at - 1]]:
            axes[at - 1 : at + 1] = [
                tuple(map(math.prod, zip(*axes[at - 1 : at + 1], strict=True)))
            ]
    return [tuple(sizes[which] for sizes in axes) for which in range(len(shapes))]


def bound_of(operand: Any) -> float:
    if isinstance(operand, Value):
        return operand.bound
    return max(map(abs, torch.as_tensor(operand).flatten().tolist()), default=0)


def node_of(operand: Any, holds: str) -> Node:
    """That of a value, a constant or a number."""
    now = context()
    if isinstance(operand, Value):
        is_converted = operand.node.holds != holds
        return now.draft.to_floats(operand.node) if is_converted else operand.node
    if now.is_size(operand):
        raise Refused("it computes with the batch size")
    with untraced():
        dtype = torch.int64 if holds == "ids" else torch.float32
        values = array(torch.as_tensor(operand, dtype=dtype, device="cpu").detach())
        return now.draft.constant(now.name_of(operand, "constant"), values)


def holding(operands: Sequence[Any], dtype: torch.dtype) -> str:
    """What the nodes of operands must hold for an exact computation in ``dtype``."""
    values = [it for it in operands if isinstance(it, Value)]
    if dtype.is_floating_point or dtype.is_complex:
        return "floats"
    if all(it.node.holds == "ids" for it in values):
        return "ids"
    require_exact(max(map(bound_of, operands)))
    return "floats"


def require_exact(bound: float) -> None:
    if bound > EXACT:
        raise Refused("it mixes ids with whole numbers that come from floats or from sums")


def require_floats(dtype: torch.dtype, *operands: Any) -> None:
    if any(isinstance(it, Value) and it.is_coded for it in operands):
        raise Refused("it computes on a quantized tensor")
    if (dtype.is_floating_point or dtype.is_complex) and dtype is not torch.float32:
        raise Refused(f"it computes in {dtype}, and a frozen model in torch.float32")


def for_one_request(constant: Tensor, place: Place) -> Tensor:
    """A constant that was made for the whole batch of a program whose batch size is fixed."""
    axis, batch = place.axis, context().batch
    blocks = constant.unflatten(axis, (place.before, batch, -1))
    first = blocks.narrow(axis + 1, 0, 1)
    if not torch.equal(blocks, first.expand_as(blocks)):
        raise Refused("it treats the requests of a batch differently")
    own: Tensor = first.flatten(axis, axis + 2)
    return own


def aligned(operands: Sequence[Any]) -> tuple[list[Any], list[Shape], Place]:
    """Operands that broadcast, with their shapes for one request in one rank, and their place."""
    shapes = [tuple(getattr(it, "shape", ())) for it in operands]
    rank = max(map(len, shapes))
    shapes = [(1,) * (rank - len(it)) + it for it in shapes]
    values = [it for it in operands if isinstance(it, Value)]
    if not values:
        raise Refused("it computes with the batch size")
    places = {Place(it.place.axis + rank - it.ndim, it.place.before) for it in values}
    place, size = places.pop(), values[0].shape[values[0].place.axis]
    if places or any(it[place.axis] not in (1, size) for it in shapes):
        raise Refused(MIXES)
    found, owns = [], []
    for operand, shape in zip(operands, shapes, strict=True):
        if isinstance(operand, Value):
            shape = (1,) * (rank - operand.ndim) + operand.own
        elif shape[place.axis] > 1:
            shape = (operand := for_one_request(operand.reshape(shape), place)).shape
        found.append(operand)
        owns.append(tuple(shape))
    return found, owns, place


def joint(shapes: Sequence[Shape]) -> Shape:
    """The shape that some of one rank broadcast to."""
    return tuple(map(max, zip(*shapes, strict=True)))
