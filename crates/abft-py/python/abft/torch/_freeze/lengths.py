"""One graph for all lengths of a sequence, from its translations at a few.

Every size must be ``a * length + b`` in all of them, and every constant the start of that of the
greatest length. ``graph/length.rs`` of ``abft-model`` says how a graph holds such sizes.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from abft._model import LENGTH

from .assemble import checksum
from .draft import Draft, Input, Node, Part, Refused, Shape, references

MAX_LENGTH = 4096
LEAST = 4
"""Below this, a size of 1 could change the form of a graph."""

Alike = tuple[Any, ...]
"""What stands at one place of each translation."""


def require_valid(most: object) -> None:
    if type(most) is not int or not LEAST + 2 <= most <= MAX_LENGTH:
        raise ValueError(
            f"max_length is {most!r}, expected an int from {LEAST + 2} to {MAX_LENGTH}"
        )


def samples(least: int, most: int, others: Sequence[int]) -> list[int]:
    """Both ends, and neighbours, which show a size that is capped and one that is rounded."""
    least = max(least, LEAST)
    return sorted(
        {most, most - 1, max(most * 3 // 8, least), least + 1, least, *others}, reverse=True
    )


class Merger:
    def __init__(self, lengths: Sequence[int]) -> None:
        """``lengths`` starts with the greatest."""
        self.draft, self._lengths = Draft(max_length=lengths[0]), lengths
        self._merged: dict[Alike, Node] = {}

    def merge(self, nodes: Alike) -> Node:
        """The node that is each of ``nodes`` at its length."""
        stack = [nodes]
        while stack:
            own = stack[-1]
            self.draft.step = own[0].name
            operands = [
                [it for it in references(each.fields) if isinstance(it, Node)] for each in own
            ]
            if len({(it.op, len(found)) for it, found in zip(own, operands, strict=True)}) > 1:
                raise self._refusal("its operators")
            if waiting := [it for it in zip(*operands, strict=True) if it not in self._merged]:
                stack += reversed(waiting)
            elif stack.pop() not in self._merged:
                self._merged[own] = self._node(own)
        return self._merged[nodes]

    def _refusal(self, what: str) -> Refused:
        return Refused(
            f"at {self.draft.step}, {what} depend on the length: freeze it without max_length"
        )

    def size(self, sizes: Sequence[int]) -> int:
        times = sizes[0] - sizes[1]
        rest = sizes[0] - times * self._lengths[0]
        if times < 0 or list(sizes) != [times * it + rest for it in self._lengths]:
            raise self._refusal("sizes that are no multiples of it")
        return times * LENGTH + rest

    def _field(self, values: Alike, is_size: bool) -> Any:
        first = values[0]
        if isinstance(first, Node):
            return self._merged[values]
        if isinstance(first, Input):
            kind = self._field(tuple(it.kind for it in values), True)
            return self.draft.input(first.name, kind, first.slot)
        if isinstance(first, Part):
            if len({it.key for it in values}) > 1 and len(set(map(checksum, values))) > 1:
                raise self._refusal("its weights")
            return self.draft.adopt(first)
        if isinstance(first, dict):
            return {key: self._field(tuple(it[key] for it in values), is_size) for key in first}
        if isinstance(first, list | tuple) and len(set(map(len, values))) == 1:
            return tuple(self._field(it, is_size) for it in zip(*values, strict=True))
        if all(it == first for it in values):
            return first
        if is_size and type(first) is int:
            return self.size(values)
        raise self._refusal("its settings or the places that it picks")

    def _node(self, nodes: Alike) -> Node:
        first, shape = nodes[0], self._field(tuple(it.shape for it in nodes), True)
        if first.op in ("constant", "id_constant", "scalar"):
            return self._constant([_values(it) for it in nodes], first, shape)
        fields = {
            key: self._field(
                tuple(it.fields[key] for it in nodes), key in ("shape", "start", "end", "indices")
            )
            for key in first.fields
        }
        return self.draft.node(first.op, shape, first.holds, **fields)

    def _constant(self, arrays: list[Any], first: Node, shape: Shape) -> Node:
        draft, longest = self.draft, arrays[0]
        if all(longest[tuple(map(slice, it.shape))].tobytes() == it.tobytes() for it in arrays):
            name = first.fields["part"].name if first.op == "constant" else first.name
            node = draft.reshape(draft.constant(name, longest), longest.shape)
            for axis in (at for at, size in enumerate(shape) if size != longest.shape[at]):
                own = (*shape[: axis + 1], *longest.shape[axis + 1 :])
                node = draft.node(
                    "slice", own, node.holds, x=node, axis=axis, start=0, end=shape[axis]
                )
            return node
        if math.prod(shape) > 1 or not all(
            float(it.item()).is_integer() and it.item() > 0 for it in arrays
        ):
            raise self._refusal("the values of a constant")
        # It is a size itself, as in a mean: the last of the positions up to it.
        size = self.size([int(it.item()) for it in arrays])
        node = draft.node("positions", (size + 1,), "ids", count=size + 1)
        node = draft.node("slice", (1,), "ids", x=node, axis=0, start=size, end=size + 1)
        node = draft.reshape(node, shape)
        return node if first.holds == "ids" else draft.to_floats(node)


def _values(constant: Node) -> Any:
    if constant.op == "scalar":
        return np.array(constant.fields["bits"], np.uint32).view(np.float32)
    if constant.op == "id_constant":
        return np.array(constant.fields["values"], np.int64).reshape(constant.shape)
    return constant.fields["part"].make()
