"""The attributes that the module of an exported program passes to our operators."""

import json
from collections.abc import Iterator
from operator import attrgetter
from typing import Any, NamedTuple, TypeGuard

from torch import Tensor, fx, nn
from torch.export.unflatten import InterpreterModule, UnflattenedModule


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
    passing = "lift_fresh", "detach", "alias", "view"
    while node.op == "call_function" and node.target.__name__.startswith(passing):
        node = node.args[0]
    return node


def _uses(module: Any, prefix: str, paths: dict[fx.Node, str | None]) -> Iterator[Use]:
    """``module`` is at ``prefix``, and ``paths`` has the attributes that it is given."""

    def path_of(node: Any) -> str | None:
        node = source_of(node) if isinstance(node, fx.Node) else None
        return prefix + node.target if node and node.op == "get_attr" else paths.get(node)

    for node in module.graph.nodes:
        space, given = getattr(node.target, "namespace", None), list[Any]()
        if space == "higher_order" or node.op == "call_module":
            # The first is `no_grad`, `autocast`, `cond` or a loop. Its operands come last.
            fx.node.map_aggregate(node.args, given.append)
            nodes = [it for it in given if getattr(it, "op", 0) == "get_attr"] if space else [node]
            for path in (it.target for it in nodes):
                graph = getattr(module, path, None) if space else get(module, path)
                if is_graph(graph):
                    inputs = graph.graph.find_nodes(op="placeholder")[::-1]
                    inner = dict(zip(inputs, map(path_of, given[::-1]), strict=False))
                    yield from _uses(graph, f"{prefix}{path}.", inner)
        names = [it.name for it in node.target._schema.arguments] if space == "abft" else []
        if "settings" in names:
            handle, *stored, settings = node.args[: names.index("settings") + 1]
            stored = stored if "words" in names else stored[0]
            found: Any = [path_of(it) for it in (handle, *stored)]
            if all(found):
                yield Use(found[0], tuple(found[1:]), settings, "words" in names)


def is_graph(module: object) -> TypeGuard[Any]:
    """Also a part of the result of ``torch.export.unflatten``."""
    return isinstance(module, fx.GraphModule | InterpreterModule | UnflattenedModule)


def uses_of(module: nn.Module) -> list[Use]:
    return list(dict.fromkeys(_uses(module, "", {}))) if is_graph(module) else []


def get(module: nn.Module, path: str) -> Any:
    return attrgetter(path)(module)


def put(module: nn.Module, path: str, tensor: Tensor) -> None:
    owner, _, name = path.rpartition(".")
    setattr(module.get_submodule(owner), name, tensor)
