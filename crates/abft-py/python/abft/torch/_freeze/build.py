"""From a trace to a graph of ``abft-model``."""

import dataclasses
import json
import math
from typing import Any

import torch

from .. import _torch_private as private
from .._modules.frozen.signature import Leaves, Tree, builder, pruned
from . import exported, inputs
from .assemble import Translation
from .draft import Draft, Node, Refused
from .example import Call
from .lengths import Merger
from .trace import Trace
from .translate import Interpreter, Refusal
from .values import Value, context, resized


def _interpret(trace: Trace, call: Call, graph: Any) -> tuple[Interpreter, list[Any]]:
    # Without autograd, operators reach the rules whole.
    with torch.inference_mode(), private.no_view_tracking(), torch.autocast("cpu", enabled=False):
        given = [inputs.symbol(call.leaves, role, at) for at, role in enumerate(trace.roles)]
        given = given if trace.results else private.tree_leaves(call.arguments(given))
        interpreter = Interpreter(trace.root)
        return interpreter, interpreter.run(graph, given)


def translate(trace: Trace, call: Call) -> tuple[list[Refusal], Any]:
    """All that cannot be translated, and if that is nothing, what the model returns for symbols."""
    interpreter, values = _interpret(trace, call, trace.graph)
    if interpreter.was_overwritten and trace.program is not None:
        # PyTorch knows exactly which tensors share memory, and can write the graph without that.
        interpreter, values = _interpret(trace, call, trace.program.run_decompositions({}).module())
    if interpreter.refusals:
        return interpreter.refusals, None
    if trace.results:
        return [], builder(trace.results, trace.classes)(values)
    return [], private.tree_unflatten(values, exported.specs_of(trace.graph)[1])


def _output(name: str, value: Any, shape_of_one: Any) -> tuple[Node, dict[str, Any]]:
    """Its node with the batch first, and how a call gets the model's own shape back."""
    if not isinstance(value, Value):
        raise Refused(f"{name} does not have values for each request")
    if value.dtype is not torch.float32 or value.is_coded:
        kind = "quantized" if value.is_coded else value.dtype
        raise Refused(f"{name} is {kind}, but a frozen model gives torch.float32")
    draft, own, axis = context().draft, value.own, value.place.axis
    is_joined = own[axis] > 1
    if is_joined and (value.place.before > 1 or axis):
        raise Refused(f"{name} does not have its requests one after another along an axis")
    how: dict[str, Any] = {"axis": axis} if axis else {"joined": True} if is_joined else {}
    if shape_of_one and shape_of_one.count(-1) == 1:
        rest = math.prod(own) // -math.prod(shape_of_one)
        shape_of_one = [rest if it == -1 else it for it in shape_of_one]
    if shape_of_one not in (None, list(own)) and math.prod(shape_of_one) == math.prod(own):
        how["shape_of_one"] = shape_of_one
    draft.step = name
    return draft.reshape(value.node, own if is_joined else resized(own, axis)), how


def _wraps(graph: dict[str, Any]) -> bool:
    """Whether the width of ids may matter to it."""
    steps = (it["op"].get("combine_ids") for it in graph["nodes"])
    return any(it and it["function"] in ("add", "sub", "mul") for it in steps)


@dataclasses.dataclass
class Ends:
    """The outputs of a translation."""

    draft: Draft
    nodes: dict[str, Node]
    how: list[dict[str, Any]]
    """For each, how a call gets the model's own shape back."""
    tree: Tree
    classes: dict[str, type]


def ends_of(results: Any, shapes_of_one: list[Any]) -> Ends:
    leaves, nodes, outputs = Leaves(), dict[str, Node](), []
    tree = leaves.describe(results, "output" if type(results) in (Value, list, tuple) else "")
    shapes = shapes_of_one or [None] * len(leaves.tensors)
    for name, value, shape in zip(leaves.names, leaves.tensors, shapes, strict=True):
        node, how = _output(name, value, shape)
        nodes[f"{name}#{len(nodes)}" if name in nodes else name] = node
        outputs.append(how)
    return Ends(context().draft, nodes, outputs, tree, leaves.classes)


def for_all_lengths(each: list[Ends], lengths: list[int], least: int) -> Ends:
    """``each`` has those at some lengths, from the greatest on. None may be below ``least``."""
    merger, first = Merger(lengths), each[0]
    merger.draft.min_length = least
    nodes = {name: merger.merge(tuple(it.nodes[name] for it in each)) for name in first.nodes}
    for how, other, (name, node) in zip(first.how, each[1].how, first.nodes.items(), strict=True):
        if "shape_of_one" in how:
            sizes = zip(how["shape_of_one"], other["shape_of_one"], strict=True)
            shape = [size if size == same else -1 for size, same in sizes]
            if shape.count(-1) < 2:
                how["shape_of_one"] = shape
            elif how.pop("shape_of_one") == [it for it in node.shape if it > 1]:
                how["squeezes_one"] = True
            else:
                raise Refused(f"{name} has another shape for one request than for several")
    return dataclasses.replace(first, draft=merger.draft, nodes=nodes)


def build(call: Call, ends: Ends) -> Translation:
    """The graph and the parts that the outputs depend on."""
    graph, used, parts = ends.draft.finish(ends.nodes)
    dtypes = [str(it.dtype).removeprefix("torch.") for it in call.leaves.tensors]
    note = {
        "parameters": dataclasses.asdict(call.parameters),
        "arguments": pruned(call.tree, {it.slot for it in used}),
        "inputs": [[it.slot, dtypes[it.slot]] for it in used],
        "wraps": _wraps(graph),
        "results": ends.tree,
        "outputs": ends.how,
    }
    text = json.dumps({**graph, "note": json.dumps({"torch": note})}, separators=(",", ":"))
    return Translation(text, parts, ends.classes)
