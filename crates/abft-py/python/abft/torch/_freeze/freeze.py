"""`freeze`, from the model to its graph and weights."""

import dataclasses
import json
import math
from collections.abc import Mapping
from typing import Any, NoReturn

import torch
from torch import Tensor, nn
from torch.export import ExportedProgram

import abft
from abft import _native
from abft._operator import Check, OnFault, native_options

from .. import _torch_private as private
from .._core.tensors import has_bytes, untraced
from .._core.walk import Modules, holdings, modules, own_tensors
from .._inspect.holders import holders_in, verify
from .._memory.guard import refuse_corrupted
from . import exported, inputs
from .draft import Node, Refused
from .frozen import Frozen
from .signature import Leaves, builder, pruned
from .trace import Call, Trace, TraceFailed, export
from .translate import Interpreter, Refusal
from .twins import Twins
from .values import CURRENT, Context, Value, context, resized

_SHOWN = 20
"""The most modules that are listed for one operator."""


def _refuse(name: str, refusals: list[Refusal]) -> NoReturn:
    places: dict[tuple[str, str], dict[str, None]] = {}
    for operator, module, reason in refusals:
        places.setdefault((operator, reason), {})[module or name] = None
    lines = [f"abft cannot freeze {name}:"]
    for (operator, reason), found in places.items():
        more = f" and {len(found) - _SHOWN} more" * (len(found) > _SHOWN)
        where = f"{operator} in {', '.join(list(found)[:_SHOWN])}{more}: " * bool(operator)
        lines.append(f"- {where}{reason}")
    advice = "Freeze a part of the model that does without these, or check its layers and tables with abft.torch.protect."
    raise ValueError("\n".join([*lines, advice]))


def _verify(found: Modules) -> None:
    if holders_in(found):
        verify(found[0][1])
    refuse_corrupted(own_tensors(module) for _, module in found)


def _names(found: Modules) -> dict[int, str]:
    names: dict[int, str] = {}
    with private.no_subclasses():
        for path, module in found:
            for name, value in holdings(module):
                if has_bytes(value):
                    names.setdefault(value.untyped_storage().data_ptr(), f"{path}.{name}".lstrip("."))
    return names


def _output(name: str, value: Any, shape_of_one: Any) -> tuple[Node, dict[str, Any]]:
    """Its node with the batch first, and how a call gets the model's own shape back."""
    if not isinstance(value, Value):
        raise Refused(f"{name} does not have values for each request")
    if value.dtype is not torch.float32 or value.is_coded:
        kind = "quantized" if value.is_coded else value.dtype
        raise Refused(f"{name} is {kind}, but a frozen model gives torch.float32")
    axis, is_shared = value.place.axis, value.own[value.place.axis] > 1
    if is_shared and (value.place.before > 1 or axis):
        raise Refused(f"{name} does not have its requests one after another along an axis")
    how: dict[str, Any] = {"axis": axis} if axis else {"joined": True} if is_shared else {}
    if shape_of_one not in (None, list(value.own)) and math.prod(shape_of_one) == math.prod(value.own):
        how["shape_of_one"] = shape_of_one
    context().draft.step = name
    return context().draft.reshape(value.node, value.own if is_shared else resized(value.own, axis)), how


def _results(trace: Trace, call: Call) -> tuple[Interpreter, Any]:
    """What the model returns for symbols."""
    symbols = [inputs.symbol(call.leaves, role, at) for at, role in enumerate(trace.roles)]
    interpreter = Interpreter(trace.root)
    if trace.results is not None:
        values = interpreter.run(trace.graph, symbols)
        return interpreter, interpreter.refusals or builder(trace.results, trace.classes)(values)
    values = interpreter.run(trace.graph, private.tree_leaves(call.arguments(symbols)))
    return interpreter, interpreter.refusals or private.tree_unflatten(values, exported.specs_of(trace.graph)[1])


def _build(name: str, trace: Trace, call: Call, options: abft.Options) -> Frozen:
    interpreter, results = _results(trace, call)
    if interpreter.was_overwritten and trace.program is not None:
        # PyTorch knows exactly which tensors share memory, and can write the graph without that.
        pure = trace.program.run_decompositions({}).module()
        interpreter, results = _results(dataclasses.replace(trace, graph=pure), call)
    if interpreter.refusals:
        _refuse(name, interpreter.refusals)
    leaves, nodes, outputs = Leaves(), {}, []
    tree = leaves.describe(results, "output" * isinstance(results, Tensor | list) or "output" * (type(results) is tuple))
    for at, (label, value) in enumerate(zip(leaves.names, leaves.tensors, strict=True)):
        nodes[label], how = _output(label, value, (trace.shapes_of_one[at:] or [None])[0])
        outputs.append(how)
    graph, used, parts = context().draft.finish(nodes)
    note = {
        "parameters": dataclasses.asdict(call.parameters),
        "arguments": pruned(call.tree, {it.slot for it in used}),
        "inputs": [[it.slot, str(call.leaves.tensors[it.slot].dtype).removeprefix("torch.")] for it in used],
        "results": tree,
        "outputs": outputs,
    }
    text = json.dumps({**graph, "note": json.dumps({"torch": note})}, separators=(",", ":"))
    with untraced(), torch.no_grad():
        native = _native.Model.assemble(text, [it.make() for it in parts], native_options(options))
    return Frozen(abft.Model.__new__(abft.Model)._adopt(native, options), leaves.classes)


def _trace(model: Any, program: ExportedProgram | None, twins: Twins, example: Any) -> tuple[Trace, Call]:
    if exported.is_exported(model):
        call = Call.of(model.forward, *exported.example_of(model))
        return exported.adopt(twins.make(), program, call), call  # type: ignore[arg-type]
    if all(it is None for it in example):
        raise TypeError("freeze needs example arguments for a model that is not exported yet")
    args, kwargs = example
    call = Call.of(model.forward, args or (), kwargs or {})
    return export(twins, call), call


def freeze(
    model: nn.Module | ExportedProgram,
    args: Any = None,
    kwargs: Mapping[str, Any] | None = None,
    *,
    on_fault: OnFault = "raise",
    check: Check = "default",
) -> Frozen:
    """A module that computes what ``model`` does, natively, and checks every step of it.

    ``args`` is a tuple of example arguments, or the only one, and ``kwargs`` has those with
    keywords. Their batch size and the lengths of their bags do not matter. A model that is exported
    already needs none. The weights are copied, after those that have checksums are verified.

    A `ValueError` lists each operator that cannot be checked, with its module.
    """
    native_options(options := abft.Options(check=check, on_fault=on_fault))
    program = model if isinstance(model, ExportedProgram) else None
    found = modules(module := model.module() if isinstance(model, ExportedProgram) else model)
    name = "the program" if program else type(module).__name__
    if module.training and not exported.is_exported(module):
        raise ValueError(f"abft cannot freeze {name} in training mode: call its eval() first")
    _verify(found)
    twins = Twins(found)
    if twins.refusals:
        _refuse(name, twins.refusals)
    token = None
    try:
        trace, call = _trace(module, program, twins, (args if args is None or type(args) is tuple else (args,), kwargs))
        token = CURRENT.set(Context(trace.batch, _names(found), twins.makers))
        frozen = _build(name, trace, call, options)
    except TraceFailed as error:
        _refuse(name, [error.refusal])
    except Refused as error:
        _refuse(name, [Refusal("", "", str(error))])
    finally:
        if token is not None:
            CURRENT.reset(token)
    _verify(found)  # Or a flip during the copy would have a new checksum.
    return frozen
