"""From a model and an example to an exported graph whose batch size is free."""

import re
import warnings
from dataclasses import dataclass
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

_TRACED_BATCH = 7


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


def export(twins: Twins, call: Call) -> Trace:
    roles, results = _roles(twins, call), list[Any]()
    flat, tensors = (
        Flat(twins.make(), call, results.append),
        examples(call.leaves, roles, _TRACED_BATCH),
    )
    with tracing(flat), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The tensor attributes? .* assigned during export")
        sizes = [{0: Dim.AUTO}] * len(roles)
        program = torch.export.export(flat, (tensors,), dynamic_shapes=(sizes,), strict=False)
    _require_any_batch(graph := program.module(), roles)
    (tree, classes), shapes = results[-1], _shapes_of_one(twins, call, roles)
    return Trace(graph, program, "model.", roles, FREE_BATCH, tree, classes, shapes)


def _roles(twins: Twins, call: Call) -> list[Role]:
    tensors = list(call.leaves.tensors)
    for at, role in enumerate(roles_of(call.tree, call.leaves, [], ())):
        if role.kind == "lengths":  # A trace has offsets in their place.
            tensors[at] = tensors[at].new_empty(len(tensors[at]) + 1)
    found = rehearse(Flat(twins.make(), call), tensors)
    batch_of(call.leaves, roles := roles_of(call.tree, call.leaves, found.lookups, found.read))
    return roles


def _shapes_of_one(twins: Twins, call: Call, roles: list[Role]) -> list[Any]:
    """An export assumes several requests. For one, ``squeeze()`` also drops the batch's axis."""

    def with_batch(size: int) -> Rehearsal:
        return rehearse(Flat(twins.make(), call), examples(call.leaves, roles, size))

    try:
        one = with_batch(1)
    except TraceFailed:
        return []  # The model itself cannot score one request.
    if one.functions != with_batch(_TRACED_BATCH).functions:
        raise Refused("it computes otherwise for one request than for several")
    return one.shapes


def _require_any_batch(graph: fx.GraphModule, roles: list[Role]) -> None:
    """PyTorch cannot prove even that two halves make a whole, so its assumptions are tried: on the
    small sizes, and around each number that they mention."""
    sizes = [it.meta["val"].shape[0] for it in graph.graph.find_nodes(op="placeholder")]
    if any(isinstance(it, int) or it.node.expr.is_number for it in sizes):
        raise Refused(
            "its trace holds for only one batch size or number of ids. A loop over them has that "
            "effect, and so has len(x), where x.shape[0] has not"
        )
    code, hold = private.assumptions(sizes)
    mentioned = {int(it) + step for it in re.findall(r"\d+", code) for step in (-1, 0, 1)}
    for batch in sorted({*range(2, 1026), *(it for it in mentioned if 2 <= it <= 1 << 20)}):
        if not hold([role.rows(batch) or batch + 3 for role in roles]):
            raise Refused(f"its control flow depends on the batch size, and differs at {batch}")
