"""From a model and an example to an exported graph whose batch size is free."""

import functools
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import fx
from torch.export import Dim, ExportedProgram

from .. import _torch_private as private
from .._modules.frozen.signature import Tree
from .draft import Refused
from .example import Call, Flat, TraceFailed, tracing
from .inputs import Role, batch_of, examples, roles_of
from .rehearsal import Rehearsal, rehearse
from .twins import Twins
from .values import FREE_BATCH

_TRACED_BATCH, _OTHER_BATCH, _LARGE_BATCH = 7, 11, 65_537

Axes = set[tuple[int, int]]

ONE_BATCH = (
    "its trace holds for only one batch size or number of ids. A loop over them has that effect, "
    "and so has computing with len(x)"
)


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
    shapes_of_one: Callable[[Call], list[Any]]
    """Gives those of the results for one request, if they are known."""

    def sizes(self) -> list[Any]:
        """Of each of its tensors, as numbers or as symbols."""
        values = (it.meta.get("val") for it in self.graph.graph.find_nodes(op="placeholder"))
        return [it.shape for it in values if isinstance(it, torch.Tensor)]


def is_free(size: Any) -> bool:
    return not isinstance(size, int) and not size.node.expr.is_number


def export(twins: Twins, call: Call, frees_length: bool) -> list[Trace]:
    """One trace, or two at different batch sizes if the model reads that size into Python."""
    roles = _roles(twins, call)
    trace = _export(twins, call, roles, _TRACED_BATCH, frees_length)
    if all(is_free(it[0]) for it in trace.sizes()):
        _require_any_batch(trace)
        return [trace]
    functions = [
        _rehearse(twins, call, roles, it).functions for it in (_TRACED_BATCH, _OTHER_BATCH)
    ]
    if any(it.kind != "rows" for it in roles) or functions[0] != functions[1]:
        raise Refused(ONE_BATCH)
    # The trace has not noted what the model does with the size, so a large one is tried too.
    if _rehearse(twins, call, roles, _LARGE_BATCH).functions != functions[0]:
        raise Refused("its control flow depends on the batch size")
    other = _export(twins, call, roles, _OTHER_BATCH, frees_length)
    return [replace(trace, batch=_TRACED_BATCH), replace(other, batch=_OTHER_BATCH)]


def _export(twins: Twins, call: Call, roles: list[Role], batch: int, frees_length: bool) -> Trace:
    results, tensors = list[Any](), examples(call.leaves, roles, batch)
    sizes = [dict.fromkeys(range(it.ndim if frees_length else 1), Dim.AUTO) for it in tensors]
    with tracing(flat := Flat(twins.make(), call, results.append)), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The tensor attributes? .* assigned during export")
        program = torch.export.export(flat, (tensors,), dynamic_shapes=(sizes,), strict=False)
    shapes = functools.partial(_shapes_of_one, twins, roles, {})
    tree, classes = results[-1]
    return Trace(program.module(), program, "model.", roles, FREE_BATCH, tree, classes, shapes)


def _roles(twins: Twins, call: Call) -> list[Role]:
    tensors = list(call.leaves.tensors)
    for at, role in enumerate(roles_of(call.tree, call.leaves, [], ())):
        if role.kind == "lengths":  # A trace has offsets in their place.
            tensors[at] = tensors[at].new_empty(len(tensors[at]) + 1)
    found = rehearse(Flat(twins.make(), call), tensors)
    batch_of(call.leaves, roles := roles_of(call.tree, call.leaves, found.lookups, found.read))
    return roles


def _rehearse(twins: Twins, call: Call, roles: list[Role], batch: int) -> Rehearsal:
    return rehearse(Flat(twins.make(), call), examples(call.leaves, roles, batch))


def _shapes_of_one(twins: Twins, roles: list[Role], known: dict[Any, Any], call: Call) -> Any:
    """An export assumes several requests. For one, ``squeeze()`` also drops the batch's axis."""
    if (key := tuple(it.shape for it in call.leaves.tensors)) not in known:
        try:
            one = _rehearse(twins, call, roles, 1)
        except TraceFailed:
            return known.setdefault(key, [])  # The model itself cannot score one request.
        if one.functions != _rehearse(twins, call, roles, _TRACED_BATCH).functions:
            raise Refused("it computes otherwise for one request than for several")
        known[key] = one.shapes
    return known[key]


def _require_any_batch(trace: Trace) -> None:
    """PyTorch cannot prove even that two halves make a whole, so its assumptions are tried: on the
    small sizes, and around each number that they mention."""
    others = [it for own in trace.sizes() for it in own[1:] if is_free(it)]
    code, hold = private.assumptions([it[0] for it in trace.sizes()] + others)
    mentioned = {int(it) + step for it in re.findall(r"\d+", code) for step in (-1, 0, 1)}
    for batch in sorted({*range(2, 1026), *(it for it in mentioned if 2 <= it <= 1 << 20)}):
        firsts = [role.rows(batch) or batch + 3 for role in trace.roles]
        if not hold(firsts + [it.node.hint for it in others]):
            raise Refused(f"its control flow depends on the batch size, and differs at {batch}")


def sequence_axes(trace: Trace, call: Call, most: int) -> tuple[Axes, list[int]]:
    """The tensors and their axes that have the length, and the lengths that the trace does not hold
    for. The length is the greatest second size which the trace has left free, and any other free
    size that equals it in the example."""
    sizes = {(at, axis): it for at, own in enumerate(trace.sizes()) for axis, it in enumerate(own)}
    free = {place: it for place, it in sizes.items() if is_free(it)}
    given = {(at, axis): call.leaves.tensors[at].shape[axis] for at, axis in free if axis}
    if not (seconds := [size for (_, axis), size in given.items() if axis == 1]):
        raise Refused(
            "its trace holds only for the lengths of the example. A length of 1 has that effect, "
            "and so has a loop over it. Freeze it without max_length, or with a longer example"
        )
    axes = {place for place, size in given.items() if size == max(seconds)}
    _, hold = private.assumptions(list(free.values()))

    def holds(length: int) -> bool:
        return hold([length if at in axes else it.node.hint for at, it in free.items()])

    return axes, [it for it in range(2, most + 1) if not holds(it)]
