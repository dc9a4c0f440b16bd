"""A graph of ``abft-model`` as data. ``graph/spec.rs`` there defines its nodes and their fields.

Shapes are those of one request. No weight is copied until the whole graph is known to be good.
"""

import json
import math
import struct
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Shape = tuple[int, ...]

MAX_RANK, MAX_VALUES, MAX_NAME = 4, 1 << 24, 240
_MOVES = ("reshape", "expand", "transpose", "slice", "take", "concat")
_LOGIC = ("minimum", "maximum", "equal")


class Refused(Exception):
    """Says why an operator cannot be translated."""


@dataclass(eq=False)
class Input:
    name: str
    kind: Any
    slot: int
    """The position of its tensor among those of a call."""


@dataclass(eq=False)
class Part:
    """A layer, a table or a constant."""

    name: str
    kind: dict[str, Any]
    key: Hashable
    """It stands for the weights."""
    make: Callable[[], object]
    """Gives its weights: `Rows`, or what ``Model.assemble`` takes."""
    is_native_table: bool = False
    """Such a one gets its checksums straight from the model's rows, and is made only once."""


@dataclass
class Rows:
    """Those of a float table, where they lie."""

    values: NDArray[Any]
    is_bfloat: bool


@dataclass(eq=False)
class Node:
    name: str
    op: str
    fields: dict[str, Any]
    shape: Shape
    holds: str
    """``"floats"``, ``"ids"`` or ``"codes"``."""
    is_given: bool
    """Whether each of its values is one of an input."""


def bits_of(value: float) -> int:
    with np.errstate(over="ignore"):
        bits: int = struct.unpack("=I", np.float32(value).tobytes())[0]
    return bits


def references(value: Any) -> Iterator[Any]:
    if isinstance(value, Node | Part | Input):
        yield value
    elif isinstance(value, dict | list | tuple):
        for each in value.values() if isinstance(value, dict) else value:
            yield from references(each)


def _is_truth(ids: Node) -> bool:
    """Whether they are known to be 0 or 1."""
    if ids.op == "id_constant":
        return set(ids.fields["values"]) <= {0, 1}
    function = ids.fields.get("function")
    passes_on = ids.op in _MOVES or function in _LOGIC
    return function in ("less", "equal") or (
        passes_on and all(map(_is_truth, references(ids.fields)))
    )


def _repeats(ids: Node) -> bool:
    """Whether they are copies of fewer ids, or are computed from such."""
    operands = [it for it in references(ids.fields) if isinstance(it, Node) and it.shape]
    is_broadcast = ids.op == "combine_ids" and any(it.shape != ids.shape for it in operands)
    return is_broadcast or ids.op == "expand" or any(map(_repeats, operands))


def _shortened(name: str) -> str:
    """Its end, which says most."""
    return name.encode()[-MAX_NAME:].decode(errors="ignore")


class Draft:
    """Asking twice for the same node, part or input gives the same one."""

    def __init__(self, max_length: int = 0) -> None:
        """With a ``max_length``, its nodes are merged from valid ones, and their sizes may vary."""
        self.min_length, self.max_length = 0, max_length
        self.step = ""
        """The name of the nodes that are added now."""
        self._known: dict[Hashable, Any] = {}

    def _once(self, key: Hashable, make: Callable[[], Any]) -> Any:
        if key not in self._known:
            self._known[key] = make()
        return self._known[key]

    def node(self, op: str, own: Shape, holds: str = "floats", /, **fields: Any) -> Node:
        if not self.max_length and (len(own) > MAX_RANK or not 0 < math.prod(own) <= MAX_VALUES):
            limits = f"1 to {MAX_VALUES} values along up to {MAX_RANK} axes"
            raise Refused(f"a request has the shape {list(own)} here, and may have {limits}")
        moves = op in _MOVES and all(it.is_given for it in references(fields))
        made = Node(_shortened(self.step), op, fields, own, holds, moves or op == "input")
        return self._once((op, json.dumps(fields, default=id)), lambda: made)  # type: ignore[no-any-return]

    def input(self, name: str, kind: Any, slot: int) -> Input:
        key = "input", slot, json.dumps(kind, default=id)
        return self._once(key, lambda: Input(name, kind, slot))  # type: ignore[no-any-return]

    def part(self, key: Hashable, name: str, kind: Any, make: Callable[[], object]) -> Part:
        return self._once(("part", key), lambda: Part(_shortened(name), kind, key, make))  # type: ignore[no-any-return]

    def adopt(self, part: Part) -> Part:
        """Takes in a part of another draft."""
        return self._once(("part", part.key), lambda: part)  # type: ignore[no-any-return]

    def constant(self, name: str, values: NDArray[Any]) -> Node:
        """Of float32 or of int64."""
        values = values.squeeze().copy()
        shape = values.shape if values.ndim <= MAX_RANK else (values.size,)
        if values.dtype == np.int64:
            return self.node(
                "id_constant", shape, "ids", values=values.ravel().tolist(), shape=shape
            )
        if not shape:
            return self.node("scalar", (), bits=bits_of(values.item()))
        kind = {"constant": {"shape": shape}}
        part = self.part((name, shape, values.tobytes()), name, kind, lambda: values)
        return self.node("constant", shape, part=part)

    def reshape(self, x: Node, shape: Shape) -> Node:
        x = x.fields["x"] if x.op == "reshape" else x
        return x if x.shape == shape else self.node("reshape", shape, x.holds, x=x, shape=shape)

    def to_floats(self, ids: Node) -> Node:
        """Each id that is converted has a formula of its own, which is slow for a mask of all
        pairs of tokens. So ids are converted before they are broadcast, wherever that is exact."""
        if ids.op == "id_constant":
            values = np.array(ids.fields["values"], np.float32).reshape(ids.shape)
            return self.reshape(self.constant(f"{ids.name}.constant", values), ids.shape)
        if ids.op in ("reshape", "expand", "transpose"):
            return self.node(
                ids.op, ids.shape, **{**ids.fields, "x": self.to_floats(ids.fields["x"])}
            )
        if ids.op == "combine_ids" and _repeats(ids):
            function, *operands = (ids.fields[it] for it in ("function", "a", "b"))
            if function in _LOGIC and all(map(_is_truth, operands)):
                a, b = map(self.to_floats, operands)
                return self.node("binary", ids.shape, function=function, a=a, b=b)
        return self.node("to_floats", ids.shape, ids=ids)

    def finish(self, outputs: dict[str, Node]) -> tuple[dict[str, Any], list[Input], list[Part]]:
        """The graph of all that ``outputs`` depend on, with its inputs and its parts in order."""
        used, stack = set(), list[Any](outputs.values())
        while stack:
            if (item := stack.pop()) not in used:
                used.add(item)
                stack += references(item.fields if isinstance(item, Node) else item.kind)
        kept = [it for it in self._known.values() if it in used]
        inputs = [it for it in kept if isinstance(it, Input)]
        parts, nodes = (
            [it for it in kept if isinstance(it, Part)],
            [it for it in kept if isinstance(it, Node)],
        )
        # Offsets and weights come after the ids that they refer to.
        inputs.sort(key=lambda it: (any(references(it.kind)), it.slot))
        for named in inputs, parts:
            _make_distinct(named)
        graph = {
            "inputs": [{"name": it.name, "kind": it.kind} for it in inputs],
            "parts": [{"name": it.name, "kind": it.kind} for it in parts],
            "nodes": [{"name": it.name, "op": {it.op: it.fields}} for it in nodes],
            "outputs": [{"name": name, "node": node} for name, node in outputs.items()],
            "min_length": self.min_length,
            "max_length": self.max_length,
        }
        positions = {it: at for each in (inputs, parts, nodes) for at, it in enumerate(each)}
        return json.loads(json.dumps(graph, default=positions.get)), inputs, parts


def _make_distinct(named: list[Any]) -> None:
    """The second of one name becomes ``name#2``."""
    counts: dict[str, int] = {}
    for each in named:
        count = counts[each.name] = counts.get(each.name, 0) + 1
        each.name += f"#{count}" * (count > 1)
