"""The attributes that the module of an exported program passes to our operators."""

import json
from collections.abc import Iterator
from operator import attrgetter
from typing import Any, NamedTuple

from torch import Tensor, fx, nn


class Use(NamedTuple):
    """The attributes that one handle goes with."""

    handle: str
    stored: tuple[str, ...]
    """Its weights, and then their check words if those lie apart."""
    settings: str
    is_float: bool

    @property
    def weights(self) -> tuple[str, ...]:
        """Those that have check words beside them. Packed weights have theirs inside."""
        return self.stored[: len(self.stored) // 2]

    @property
    def is_batched(self) -> bool:
        """Whether its first tensor has the rows of a TBE."""
        return "tables" in json.loads(self.settings)


def source_of(node: Any) -> Any:
    """The node whose tensor this one only passes on."""
    passing = "lift_fresh", "detach", "alias"
    while node.op == "call_function" and node.target.__name__.startswith(passing):
        node = node.args[0]
    return node


def _attribute(node: Any) -> str | None:
    return node.target if (node := source_of(node)).op == "get_attr" else None


def uses_of(module: nn.Module) -> Iterator[Use]:
    for node in module.graph.nodes if isinstance(module, fx.GraphModule) else ():
        if getattr(node.target, "namespace", None) != "abft":
            continue
        names = [it.name for it in node.target._schema.arguments]
        if "settings" in names:
            handle, *stored, settings = node.args[: names.index("settings") + 1]
            paths: Any = [
                _attribute(it) for it in (handle, *(stored if "words" in names else stored[0]))
            ]
            if all(paths):
                yield Use(paths[0], tuple(paths[1:]), settings, "words" in names)


def get(module: nn.Module, path: str) -> Any:
    return attrgetter(path)(module)


def put(module: nn.Module, path: str, tensor: Tensor) -> None:
    owner, _, name = path.rpartition(".")
    setattr(module.get_submodule(owner), name, tensor)
