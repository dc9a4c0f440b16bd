"""Graphs that are exported already: an ``ExportedProgram``, its module, and those of PT2E."""

from typing import Any

from torch import Tensor, fx
from torch.export import ExportedProgram

from .. import _torch_private as private
from .._modules.frozen.signature import subtrees
from .draft import Refused
from .example import Call
from .inputs import Lookup, batch_of, roles_of
from .rehearsal import PASSING, lookup_of
from .trace import Trace
from .translate import needed_nodes
from .values import FREE_BATCH


def is_exported(module: object) -> bool:
    return isinstance(module, fx.GraphModule) and hasattr(module.graph._codegen, "pytree_info")


def _hint(size: Any) -> int:
    """The size that the example had."""
    return size if isinstance(size, int) else size.node.hint or 2


def example_of(graph: fx.GraphModule) -> tuple[Any, Any]:
    """The ``args`` and ``kwargs`` that it was exported with, as tensors without values."""
    inputs = [it.meta.get("val") for it in graph.graph.find_nodes(op="placeholder")]

    def blank(fake: Tensor) -> Tensor:
        return Tensor().new_empty([_hint(it) for it in fake.shape], dtype=fake.dtype, device="meta")

    args, kwargs = private.tree_unflatten(
        private.tree_map_only(Tensor, blank, inputs), specs_of(graph)[0]
    )
    return args, kwargs


def specs_of(graph: Any) -> tuple[Any, Any]:
    info = graph.graph._codegen.pytree_info
    return info.in_spec, info.out_spec


def _lookups(graph: fx.GraphModule, positions: dict[fx.Node, int]) -> list[Lookup]:
    def source(node: Any) -> tuple[int | None, int]:
        fake = getattr(node, "meta", {}).get("val")
        while isinstance(node, fx.Node) and PASSING.fullmatch(getattr(node.target, "_opname", "")):
            node = node.args[0]
        return positions.get(node), 0 if fake is None else _hint(fake.shape[0])

    calls = (it for it in graph.graph.nodes if hasattr(it.target, "_schema"))
    found = [lookup_of(it.target, it.args, it.kwargs, source) for it in calls]
    # A protected bag of a lowered graph is a module.
    for node in graph.graph.find_nodes(op="call_module"):
        bag: Any = graph.get_submodule(str(node.target))
        if hasattr(bag, "include_last_offset"):
            (ids, _), (offsets, count), (weights, _) = map(source, (*node.args, None, None)[:3])
            found.append(Lookup(ids, offsets, weights, count - bag.include_last_offset, 1))
    return [it for it in found if it]


def adopt(graph: Any, program: ExportedProgram | None, call: Call, frees_length: bool) -> Trace:
    """``call`` is that of `example_of`. A batch size that is fixed becomes free, if every operator
    treats all requests alike."""
    if any("keyed" in it for it in subtrees(call.tree)):
        raise Refused("it was exported with a KeyedJaggedTensor: freeze the model itself")
    nodes = [
        it
        for it in graph.graph.find_nodes(op="placeholder")
        if isinstance(it.meta.get("val"), Tensor)
    ]
    positions = {it: at for at, it in enumerate(nodes)}
    read = {positions.get(it, -1) for it in needed_nodes(graph.graph)}
    roles = roles_of(call.tree, call.leaves, _lookups(graph, positions), read)
    batch, is_free = batch_of(call.leaves, roles), set()
    for node, name, role in zip(nodes, call.leaves.names, roles, strict=True):
        first, *others = node.meta["val"].shape
        if not frees_length and not all(isinstance(it, int) for it in others):
            raise Refused(f"{name} has the shape {[first, *others]}: give freeze a max_length")
        is_free |= set() if role.rows(1) is None else {not isinstance(first, int)}
    if len(is_free) > 1:
        raise Refused("the batch size is free in some of its inputs, and fixed in others")
    batch = FREE_BATCH if is_free.pop() else batch
    return Trace(graph, program, "", roles, batch, None, {}, lambda _: [])
